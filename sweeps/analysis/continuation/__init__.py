"""Bifurcations of equilibria: points along one axis, or curves in two."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sweeps.analysis.continuation.branches import Branch, describe, drawn, follow_branches
from sweeps.analysis.continuation.curves import follow_curves
from sweeps.analysis.continuation.seeds import Borders
from sweeps.analysis.findings import CycleBranch, Findings
from sweeps.errors import InputError
from sweeps.grid import Grid
from sweeps.grid.ranges import fix_hint, swept_axes
from sweeps.steady.system import System, system_of, with_conserved_totals


class Bifurcations(Findings):
    """Bifurcation points or curves of a `grid`.

    Along one axis, `branches` has the branches of equilibria and `cycles` those of cycles.
    """

    def __init__(
        self,
        grid: Grid,
        entries: Iterable[dict[str, Any]],
        notes: Iterable[str],
        branches: Iterable[Branch] = (),
        cycles: Iterable[CycleBranch] = (),
    ) -> None:
        super().__init__(entries, notes)
        self.grid, self.branches, self.cycles = grid, list(branches), list(cycles)


def system_along(grid: Grid) -> System:
    """The system that sweeps the grid's axes, of which there must be one or two."""
    axes = swept_axes(grid)
    if not axes:
        raise InputError(
            f"{grid.place}: bifurcations needs one or two axes with a range, and there is "
            "none. In a grid file, write name = { start = 0, stop = 1, num = 64 } under [grid]."
        )
    if len(axes) > 2:
        raise InputError(
            f"{grid.place}: bifurcations takes one or two axes, and there are {len(axes)}. "
            f"Fix the others, for instance with {fix_hint(axes[2:])}."
        )
    return with_conserved_totals(system_of(grid), axes)


def of_equilibria(grid: Grid, system: System, borders: Borders | None = None) -> Bifurcations:
    """The points along one axis, or the curves in two, which a map's `borders` help to find."""
    axes = swept_axes(grid)
    notes = system.notes
    with np.errstate(all="ignore"):
        if len(axes) == 2:
            curves = follow_curves(system, (axes[0], axes[1]), borders)
            return Bifurcations(grid, curves, notes + curves.notes)
        diagram = follow_branches(system, axes[0])
        points, branches = map(describe, diagram.crossings), map(drawn, diagram.surveys)
        return Bifurcations(grid, points, notes + diagram.notes, branches)
