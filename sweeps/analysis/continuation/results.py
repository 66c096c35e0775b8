"""What `bifurcations` returns."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sweeps.analysis.findings import CycleBranch, Findings
from sweeps.grid import Axis, Grid


class Branch(NamedTuple):
    """A branch of equilibria as it is drawn. A segment joins two successive points."""

    values: np.ndarray  # (points,): of the parameter
    states: np.ndarray  # (points, n)
    stable: np.ndarray  # (segments,)
    undetermined: np.ndarray | bool = False  # (segments,): not differentiable, or not hyperbolic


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


def format_values(axes: Iterable[Axis], values: Iterable[float], digits: int = 6) -> str:
    """A place in parameter space for a note, such as "k = 1.5, l = 0.2"."""
    pairs = zip(axes, values, strict=True)
    return ", ".join(f"{axis.name} = {value:.{digits}g}" for axis, value in pairs)
