"""`bifurcations`: continuation, joined to the sweep that knows where the cycles are."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sweeps.analysis.continuation import Bifurcations, of_equilibria, system_along
from sweeps.analysis.grids import open_grid
from sweeps.errors import InputError
from sweeps.grid import Grid, GridLike, read_grid

if TYPE_CHECKING:
    import xarray as xr


def bifurcations(
    grid: GridLike,
    *,
    set: Mapping[str, float] | None = None,
    cycles: bool = False,
    result: "xr.Dataset | None" = None,
) -> Bifurcations:
    """Locate the bifurcations within the range of one axis, or trace their curves in two.

    `grid` is what `sweeps.run` takes; only each axis's range and scale matter. `set` fixes
    parameters, swept ones too. A point has `kind` ("hopf", "fold", "transcritical" or "branch"),
    `value`, `state`, `omega` and `l1`; a curve has `kind` and `points`, with a list per axis.

    `cycles` adds the bifurcations of cycles, each with a `period`. They are followed from Hopf
    points and from the cycles that a sweep finds. `result` is that sweep, if it has been run
    already: what `sweeps.run` returned, with any other axes held by `sel`.
    """
    resolved = read_grid(grid, set=set)
    if cycles:
        check_cycles(resolved)
    elif resolved.model.forcing_period is not None and not resolved.model.events:
        raise InputError(
            f"{resolved.place}: {resolved.model.name} is forced, so it has no equilibria for "
            "bifurcations. Add --cycles (in Python, cycles=True) for those of its cycles."
        )
    resolved = open_grid(resolved, None, "bifurcations", forced=cycles)
    if not cycles:
        return of_equilibria(resolved, system_along(resolved))
    from sweeps.analysis.bifurcations.cycles import with_cycles

    return with_cycles(resolved, result)


def check_cycles(grid: Grid) -> None:
    """Refuse a model whose cycles are not the smooth periodic solutions of its equations."""
    model = grid.model
    if model.events:
        what, fix = "events", "Use `sweeps run`"
    elif model.inputs_end is not None:
        what, fix = "inputs_end", "Write it without the inputs that end"
    elif model.discrete and model.periods:
        what, fix = "discrete=True and a forcing_period", "Make one step of a whole period"
    else:
        return
    others = "" if model.periods else ", or leave out --cycles (cycles=True) for its equilibria"
    raise InputError(
        f"{grid.place}: {model.name} has {what}, and the cycles of such a model are not "
        f"continued. {fix}{others}."
    )
