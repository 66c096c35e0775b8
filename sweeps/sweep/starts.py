"""`[starts]`: many initial values in each cell, and the distinct attractors that they reach.

Runs are numbered cell by cell. A cell's first run is its own initial value, and the others are the
starts, which are the same in every cell.
"""

from functools import lru_cache

import numpy as np

from sweeps.cells import Cells, Outcome
from sweeps.grid.resolved import Grid
from sweeps.labels import Label
from sweeps.store import schema
from sweeps.sweep.matching import Matcher, is_attractor, traits
from sweeps.sweep.sizes import runs_per_cell

_DESCRIPTION = {
    "basin_kind": "attractor",
    "basin_survives": "survives",
    "basin_mean": "state_mean",
    "basin_period": "period",
}


def runs_of_cells(grid: Grid, index: np.ndarray) -> np.ndarray:
    """The numbers of these cells' runs."""
    count = runs_per_cell(grid)
    return (index[:, None] * count + np.arange(count)).ravel()


def cells_of_runs(grid: Grid, runs: np.ndarray) -> Cells:
    """The parameters and initial values of these runs."""
    if grid.starts is None:
        return grid.cells(runs)
    index, start = np.divmod(runs, runs_per_cell(grid))
    cells, moved = grid.cells(index), start > 0
    points = _unit_points(grid.starts.count, len(grid.starts.box))
    boxed = [(row, name) for row, name in enumerate(grid.initial) if name in grid.starts.box]
    for (row, name), unit in zip(boxed, points, strict=True):
        low, high = grid.starts.box[name]
        cells.initial[row, moved] = low + (high - low) * unit[start[moved] - 1]
    return grid.derive(cells)


@lru_cache(maxsize=4)
def _unit_points(count: int, dimensions: int) -> np.ndarray:
    """Sobol points in the unit cube, shifted off its faces and its planes of symmetry."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False).random_base2((count - 1).bit_length())
    return ((points[:count] + np.random.default_rng(0).random(dimensions)) % 1).T


def summarise(grid: Grid, outcome: Outcome) -> Outcome:
    """Turn the outcome of whole cells' runs into the outcome of the cells."""
    if grid.starts is None:
        return outcome
    by_cell = {
        name: values.reshape(*values.shape[:-1], -1, runs_per_cell(grid))
        for name, values in outcome.items()
    }
    own = {name: values[..., 0] for name, values in by_cell.items()}
    return own | _basins(grid, {name: v[..., 1:] for name, v in traits(by_cell).items()})


def _basins(grid: Grid, found: Outcome) -> Outcome:
    """The basin variables, from variables of shape (..., cells, starts)."""
    cells, count = found["attractor"].shape
    reached = _count_reached(Matcher(grid), found)
    basins = schema.blank(grid, cells, schema.BASIN_FIELDS)
    basins["attractor_count"][:] = (reached > 0).sum(axis=1)
    basins["undecided_fraction"][:] = (found["attractor"] == Label.UNDECIDED).mean(axis=1)
    basins["diverged_fraction"][:] = (found["attractor"] == Label.DIVERGED).mean(axis=1)
    largest_first = np.argsort(-reached, axis=1, kind="stable")[:, : schema.MOST_BASINS]
    for basin, start in enumerate(largest_first.T):
        cell = np.flatnonzero(reached[np.arange(cells), start])
        basins["basin_fraction"][basin, cell] = reached[cell, start[cell]] / count
        for name, source in _DESCRIPTION.items():
            basins[name][basin][..., cell] = found[source][..., cell, start[cell]]
    return basins


def _count_reached(matcher: Matcher, found: Outcome) -> np.ndarray:
    """At the first start to reach each attractor, how many starts reach it. Elsewhere 0."""
    left = is_attractor(found)
    reached = np.zeros(left.shape, int)
    while len(cell := np.flatnonzero(left.any(axis=1))):
        first = left[cell].argmax(axis=1)
        known = {name: values[..., cell, first, None] for name, values in found.items()}
        rest = {name: values[..., cell, :] for name, values in found.items()}
        same = left[cell] & matcher.same(known, rest)
        reached[cell, first] = same.sum(axis=1)
        left[cell] &= ~same
    return reached
