"""`bifurcations`: continuation, joined to the sweep that knows where the cycles are."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sweeps.analysis.continuation import Bifurcations, of_equilibria, system_along
from sweeps.analysis.grids import GridLike, open_grid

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
    resolved = open_grid(grid, set, "bifurcations without --cycles", forced=cycles)
    if not cycles:
        return of_equilibria(resolved, system_along(resolved))
    from sweeps.borders.cycles import with_cycles

    return with_cycles(resolved, result)
