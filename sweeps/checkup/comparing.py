"""Sweeping each kind of model on each back end of a machine, and comparing the results."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweeps.backend import backends, trial
from sweeps.backend.devices import Device
from sweeps.checkup.kinds import GRIDS
from sweeps.errors import AnalysisError, InputError
from sweeps.labels import Label
from sweeps.sweep.driver import run

# Rounding can alter which steps a solver takes, so two runs differ by its error. That is up to a
# hundred tolerances of the default 1e-6, relative to the largest value among the cells.
RTOL = 1e-4
CHAOS_RTOL = 0.05  # chaotic orbits part, and so do their finite averages
STANDARD_ERRORS = 5  # by which two estimates that have them may differ

_EXACT = ("attractor", "regime", "survives")
_NUMBERS = (
    "state_min",
    "state_max",
    "state_mean",
    "state_std",
    "period",
    "lyapunov",
    "growth_rate",
)


class Way(NamedTuple):
    """A back end on a kind of device."""

    backend: str
    device: str


def ways(gpu: "Device | None", trials: dict[str, str]) -> list[Way]:
    """The ways to compare. The first is on the CPU, and code that failed its trial is left out."""
    has_cpu_code = trials.get("native") == ""
    if gpu is None:
        return [Way(x, "cpu") for x in ("native", "kernel", "xla") if has_cpu_code or x == "xla"]
    on_gpu = ["kernel", "xla"] if trials["kernel"] == "" else ["xla"]
    return [Way("native" if has_cpu_code else "xla", "cpu"), *(Way(x, "gpu") for x in on_gpu)]


def run_trials(gpu: "Device | None") -> dict[str, str]:
    """Try generated code afresh. The result has the fault of each back end, or "" for none."""
    faults = {"native": trial.fault("native", again=True)} if backends.CAN_GENERATE else {}
    return faults if gpu is None else faults | {"kernel": trial.fault("kernel", gpu, again=True)}


def compare(kind: str, chosen: list[Way], say: Callable[[str], None]) -> list[dict[str, Any]]:
    """Sweep one kind twice in each way. A row has its seconds and its problems."""
    rows, reference = [], None
    for way in chosen:
        say(f"{kind}, {way.backend} on the {way.device.upper()}")
        row: dict[str, Any] = {"kind": kind, **way._asdict(), "first_seconds": None}
        row |= {"warm_seconds": None, "problems": []}
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                for key in ("first_seconds", "warm_seconds"):
                    start = time.perf_counter()
                    result = run(GRIDS[kind], device=way.device, backend=way.backend)
                    row[key] = time.perf_counter() - start
        except (AnalysisError, InputError, RuntimeError) as error:  # JAX's errors are the last
            row["problems"] = [f"it failed: {str(error).strip().splitlines()[0]}"]
        else:
            reference = result if reference is None else reference
            row["problems"] = [str(x.message) for x in caught if x.category is UserWarning]
            row["problems"] += differences(result, reference)
        rows.append(row)
    return rows


def differences(result: xr.Dataset, reference: xr.Dataset) -> list[str]:
    """How two sweeps of one grid differ in labels, survivors or numbers, as phrases."""
    found = []
    for name in (name for name in (*_EXACT, *_NUMBERS) if name in reference):
        ours, theirs = result[name], reference[name]
        same = (ours == theirs) | ours.isnull() & theirs.isnull()
        if name in _NUMBERS:
            rtol = xr.where(reference["attractor"] == Label.CHAOS, CHAOS_RTOL, RTOL)
            allowed = rtol * abs(theirs.where(np.isfinite(theirs), 0)).max()
            if (error := reference.get(f"{name}_error")) is not None:
                allowed = allowed + STANDARD_ERRORS * error.fillna(0)
            same = same | (abs(ours - theirs) <= allowed)
        if wrong := int((~same).sum()):
            found.append(f"{name} differs in {wrong} of {same.size} values")
    return found
