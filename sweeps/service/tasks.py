"""What the worker processes do. Each task is a thin call of the library."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sweeps
from sweeps.devices import using
from sweeps.errors import InputError
from sweeps.grid import freeze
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
    with using(device):
        sweeps.run(order.read(), folder, device=device, progress=progress)
    with replacing(folder / FIGURE_NAME) as draft:
        draft.write_bytes(figure(folder))


def identity(order: Order) -> dict[str, str]:
    """What the model computes just now."""
    grid = freeze(order.read())
    return {"trace_hash": grid.trace_hash, "doubt": grid.doubt}


def figure(folder: Path) -> bytes:
    """The regime map as a PNG."""
    with tempfile.TemporaryDirectory() as scratch:
        sweeps.plot(folder, Path(scratch, FIGURE_NAME))
        return Path(scratch, FIGURE_NAME).read_bytes()


def trajectory(order: Order, held: Held) -> dict[str, Any]:
    """One cell in time: under noise, its first sample path."""
    from sweeps.simulation import preview

    run = preview(order.read(held))
    states = [
        {
            "name": str(name),
            "colour": SERIES[i % len(SERIES)],
            "values": run.sel(state=name).values.tolist(),
        }
        for i, name in enumerate(run["state"].values)
    ]
    return {"time": run["time"].values.tolist(), "states": states, "noisy": run.attrs["noisy"]}


def equilibria(order: Order, held: Held) -> list[dict[str, Any]]:
    """The equilibria of one cell."""
    grid = order.read(held)
    if grid.model.forcing_period is not None:
        raise InputError("A forced model has no equilibria.")
    return list(sweeps.equilibria(grid))


def curves(order: Order, held: Held) -> dict[str, Any]:
    """The bifurcations over the axes that are not held: curves in two parameters, points in one."""
    from sweeps.analysis.system import CONSERVED_NOTE

    grid = order.read(held)
    if grid.model.forcing_period is not None:
        raise InputError("A forced model has no equilibria, and so no curves.")
    if all(axis.initial or len(axis.values) == 1 for axis in grid.axes):
        raise InputError("Curves need an axis that sweeps a parameter.")
    # An initial value moves no bifurcation, unless it sets a total that the model conserves.
    starts = {axis.dim: float(axis.values.max()) for axis in grid.axes if axis.initial}
    found = sweeps.bifurcations(order.read({**held, **starts}))
    if starts and CONSERVED_NOTE in found.notes:
        raise InputError("This model conserves a total, so its curves need parameters as axes.")
    return {"found": list(found), "notes": found.notes}
