"""What the worker processes do. Each task is a thin call of the library."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sweeps
from sweeps.backend.devices import using
from sweeps.errors import InputError
from sweeps.formats import from_bytes
from sweeps.grid import freeze, read_grid
from sweeps.model.fingerprint import fingerprint
from sweeps.plots.palette import SERIES
from sweeps.plots.text import plain, titled
from sweeps.service import offers
from sweeps.service.limits import Limits
from sweeps.service.registry import Order
from sweeps.service.results import FIGURE_NAME
from sweeps.service.worker import Progress
from sweeps.store.describing import grid_labels
from sweeps.store.files import replacing

Held = Mapping[str, float]


def prepare() -> None:
    """Set up a new worker process."""
    from sweeps.sweep import compile_cache

    compile_cache.enable()


def quieten() -> None:
    """Set up the worker that reads model files. Their warnings go to the client."""
    warnings.simplefilter("ignore")


def describe(data: bytes, file: str, name: str) -> offers.ModelInfo:
    """Read an uploaded model file."""
    model = from_bytes(data, file)
    return offers.describe(name, model, fingerprint(model))


def resolve(name: str, order: Order, overrides: Held | None, limits: Limits) -> offers.Resolved:
    """Check a grid whose model was uploaded."""
    grid = order.read(overrides)
    limits.check(grid)
    return offers.resolved(name, grid)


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

    grid = order.read(held)
    run, labels = preview(grid), grid_labels(grid)
    states = [
        {
            "name": name,
            "title": plain(titled(name, labels)),
            "colour": SERIES[i % len(SERIES)],
            "angle": name in grid.model.angles,
            "values": run.sel(state=name).values.tolist(),
        }
        for i, name in enumerate(map(str, run["state"].values))
    ]
    clock = "iterate" if grid.model.discrete else "time"
    return {
        "time": run["time"].values.tolist(),
        "clock": f"{clock} ({plain(labels['t'])})" if labels.get("t") else clock,
        "states": states,
        "noisy": run.attrs["noisy"],
        "discrete": grid.model.discrete,
    }


def equilibria(order: Order, held: Held) -> list[dict[str, Any]]:
    """The equilibria of one cell."""
    grid = order.read(held)
    if grid.model.periods:
        raise InputError("A forced model has no equilibria.")
    return list(sweeps.equilibria(grid))


def curves(order: Order, held: Held, folder: Path) -> dict[str, Any]:
    """What `sweeps plot --curves` draws over the axes that are not held: curves, or points."""
    from sweeps.plots import borders
    from sweeps.plots.analysis.curves import KINDS
    from sweeps.plots.source import Source
    from sweeps.plots.view import choose_view
    from sweeps.steady.system import CONSERVED_NOTE

    found = order.found()
    free = read_grid({**order.spec, "model": found}, set=held).axes
    swept = [axis.dim for axis in free if not axis.initial and len(axis.values) > 1]
    if not swept:
        raise InputError("Curves need an axis that sweeps a parameter.")
    # An initial value moves no bifurcation, unless it sets a total that the model conserves.
    others = {axis.dim: float(axis.values.max()) for axis in free if axis.dim not in swept}
    result = sweeps.load(folder)
    view = choose_view(result, "regime", axes=swept, at={**held, **others}, also=borders.VARIABLES)
    traced = Source(result, view, found.model).bifurcations({})
    if any(axis.initial for axis in free) and CONSERVED_NOTE in traced.notes:
        raise InputError("This model conserves a total, so its curves need parameters as axes.")
    notes = list(traced.notes)
    if len(swept) == 2 and result.attrs.get("complete"):
        report = borders.report([borders.edges(view.data, view.axes, traced.found)], view.axes)
        notes.insert(0, plain(borders.sentences(report)[0]))
    kinds = {key: kind._asdict() for key, kind in KINDS.items()}
    return {"found": traced.found, "notes": notes, "kinds": kinds}
