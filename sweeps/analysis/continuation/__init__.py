"""`bifurcations`: points along one axis, or curves in two."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sweeps.analysis.continuation.branches import Branch, describe, drawn, follow_branches
from sweeps.analysis.continuation.curves import follow_curves
from sweeps.analysis.findings import CycleBranch, Findings
from sweeps.analysis.grids import GridLike, fix_hint, open_grid, swept_axes
from sweeps.analysis.system import CONSERVED_NOTE, system_of, with_conserved_totals
from sweeps.errors import InputError
from sweeps.grid import Grid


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


def bifurcations(grid: GridLike, *, set: Mapping[str, float] | None = None) -> Bifurcations:
    """Locate the bifurcations of equilibria within the range of one axis, or trace them in two.

    `grid` is what `sweeps.run` takes; only each axis's range and scale matter. `set` fixes
    parameters, swept ones too. A point has `kind` ("hopf", "fold", "transcritical" or "branch"),
    `value`, `state`, `omega` and `l1`; a curve has `kind` and `points`, with a list per axis.
    """
    resolved = open_grid(grid, set, "bifurcations")
    axes = swept_axes(resolved)
    if not axes:
        raise InputError(
            f"{resolved.place}: bifurcations needs one or two axes with a range, and there is "
            "none. In a grid file, write name = { start = 0, stop = 1, num = 64 } under [grid]."
        )
    if len(axes) > 2:
        raise InputError(
            f"{resolved.place}: bifurcations takes one or two axes, and there are {len(axes)}. "
            f"Fix the others, for instance with {fix_hint(axes[2:])}."
        )
    system = with_conserved_totals(system_of(resolved), axes)
    notes = [] if system.hold is None else [CONSERVED_NOTE]
    with np.errstate(all="ignore"):
        if len(axes) == 2:
            curves = follow_curves(system, (axes[0], axes[1]))
            return Bifurcations(resolved, curves, notes + curves.notes)
        diagram = follow_branches(system, axes[0])
        points, branches = map(describe, diagram.crossings), map(drawn, diagram.surveys)
        return Bifurcations(resolved, points, notes + diagram.notes, branches)
