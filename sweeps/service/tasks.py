"""What the worker processes do. Each task is a thin call of the public API."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import sweeps
from sweeps.plots.palette import SERIES
from sweeps.service.registry import Order
from sweeps.service.results import FIGURE_NAME
from sweeps.service.worker import Progress
from sweeps.store.files import replacing

Held = Mapping[str, float]


def prepare() -> None:
    """Set up a new worker process."""
    from sweeps.sweep import compile_cache

    compile_cache.enable()


def sweep(order: Order, folder: Path, device: str, progress: Progress) -> None:
    """Run or resume a job."""
    sweeps.run(order.read(), folder, device=device, progress=progress)
    with replacing(folder / FIGURE_NAME) as draft:
        draft.write_bytes(figure(folder))


def figure(folder: Path) -> bytes:
    """The regime map as a PNG."""
    with tempfile.TemporaryDirectory() as scratch:
        sweeps.plot(folder, Path(scratch, FIGURE_NAME))
        return Path(scratch, FIGURE_NAME).read_bytes()


def trajectory(order: Order, held: Held) -> dict[str, Any]:
    """One cell in time: under noise, its first sample path."""
    simulated = sweeps.simulate(order.read(held))
    noisy = "paths" in simulated
    run = simulated["paths"].isel(path=0) if noisy else simulated["trajectory"]
    states = [
        {
            "name": str(name),
            "colour": SERIES[i % len(SERIES)],
            "values": _listed(run.sel(state=name)),
        }
        for i, name in enumerate(run["state"].values)
    ]
    return {"time": _listed(run["time"]), "states": states, "noisy": noisy}


def equilibria(order: Order, held: Held) -> list[dict[str, Any]]:
    """The equilibria of one cell."""
    return list(sweeps.equilibria(order.read(held)))


def curves(order: Order, held: Held) -> list[dict[str, Any]]:
    """The bifurcations over the one or two axes that are not held."""
    return list(sweeps.bifurcations(order.read(held)))


def _listed(values: Any) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in np.asarray(values).tolist()]
