"""`[starts]`: many initial values in each cell, and the distinct attractors that they reach.

Runs are numbered cell by cell. A cell's first run begins at its initial value, and the others at
the starts, which are the same in every cell.
"""

from functools import lru_cache

import numpy as np

from sweeps.cells import Cells, Outcome
from sweeps.grid.definition import Grid
from sweeps.labels import Label
from sweeps.store import schema
from sweeps.sweep.matching import Matcher, is_attractor, traits
from sweeps.sweep.sizes import runs_per_cell

_BASIN_SOURCES = {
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
    """Reduce the outcomes of all runs of some cells to one outcome for each cell."""
    if grid.starts is None:
        return outcome
    by_cell = {
        name: values.reshape(*values.shape[:-1], -1, runs_per_cell(grid))
        for name, values in outcome.items()
    }
    first_runs = {name: values[..., 0] for name, values in by_cell.items()}
    return first_runs | _basins(grid, {name: v[..., 1:] for name, v in traits(by_cell).items()})


def _basins(grid: Grid, by_start: Outcome) -> Outcome:
    """The basin variables, from variables of shape (..., cells, starts)."""
    cells, count = by_start["attractor"].shape
    reached = _count_reached(Matcher(grid), by_start)
    basins = schema.blank(grid, cells, schema.BASIN_FIELDS)
    basins["attractor_count"][:] = (reached > 0).sum(axis=1)
    basins["undecided_fraction"][:] = (by_start["attractor"] == Label.UNDECIDED).mean(axis=1)
    basins["diverged_fraction"][:] = (by_start["attractor"] == Label.DIVERGED).mean(axis=1)
    largest_first = np.argsort(-reached, axis=1, kind="stable")[:, : schema.MAX_BASINS]
    for basin, start in enumerate(largest_first.T):
        cell = np.flatnonzero(reached[np.arange(cells), start])
        basins["basin_fraction"][basin, cell] = reached[cell, start[cell]] / count
        for name, source in _BASIN_SOURCES.items():
            basins[name][basin][..., cell] = by_start[source][..., cell, start[cell]]
    return basins


def _count_reached(matcher: Matcher, by_start: Outcome) -> np.ndarray:
    """For the first start that reaches each attractor, the number of starts that do; else 0."""
    unmatched = is_attractor(by_start)
    reached = np.zeros(unmatched.shape, int)
    while len(cell := np.flatnonzero(unmatched.any(axis=1))):
        first = unmatched[cell].argmax(axis=1)
        known = {name: values[..., cell, first, None] for name, values in by_start.items()}
        rest = {name: values[..., cell, :] for name, values in by_start.items()}
        same = unmatched[cell] & matcher.same(known, rest)
        reached[cell, first] = same.sum(axis=1)
        unmatched[cell] &= ~same
    return reached
