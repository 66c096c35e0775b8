"""How much work goes into a call of the engine, and into a block of the result.

A *run* is one initial value in one cell: a cell is one run, or with `[starts]` several. Block sizes
depend on the grid alone, so that every machine writes the same files.
"""

import numpy as np

from sweeps.cells import Cells
from sweeps.grid.resolved import Grid
from sweeps.model.definition import NamedNoise, param_rows
from sweeps.store.blocks import Shape, block_shape

# Runs in one call of the engine, for a model of a few states. Each is about a second on one core:
# long enough to hide the fixed cost of a call and its last slow cells, short enough to lose.
ODE_BATCH = 16384
DELAY_BATCH = 1024
NOISE_BATCH_PATHS = 4096
FEW_STATES = 4

BATCH_FACTORS = {False: 2, True: 16}
"""Blocks in a batch, on a core and on a GPU, which needs far more lanes to be busy."""

MOST_BLOCKS = 2**16
"""Blocks of slow cells grow beyond one batch rather than make millions of files."""

LARGEST_BLOCK = 2**16
"""In runs. A refined grid's blocks are always this large, since most cells are only labels."""


def runs_per_cell(grid: Grid) -> int:
    """The cell's own initial value, and its starts."""
    return 1 + (grid.starts.count if grid.starts else 0)


def batch(grid: Grid) -> int:
    """The runs for one call of the engine on a core."""
    model, params = grid.model, extreme_cells(grid).params
    runs = DELAY_BATCH if params[param_rows(model, model.delays)].any() else ODE_BATCH
    if _is_noisy(grid, params):
        runs = min(runs, NOISE_BATCH_PATHS // grid.settings.paths)
    return max(1, runs * FEW_STATES // max(len(model.states), FEW_STATES))


def block(grid: Grid) -> Shape:
    """The shape of the result's blocks."""
    per_cell = runs_per_cell(grid)
    runs = LARGEST_BLOCK if grid.refine else max(batch(grid), grid.size * per_cell // MOST_BLOCKS)
    return block_shape(grid.shape, min(runs, LARGEST_BLOCK) // per_cell)


def extreme_cells(grid: Grid) -> Cells:
    """The lowest and the highest corner of the grid, and the corners next to them."""
    if not grid.axes:
        return grid.cells(np.zeros(1, int))
    low = np.array([[axis.values.argmin()] for axis in grid.axes])
    high = np.array([[axis.values.argmax()] for axis in grid.axes])
    raised = np.eye(len(grid.axes), len(grid.axes) + 1, dtype=bool)
    corners = np.where(np.hstack([raised, ~raised]), high, low)
    return grid.cells(np.ravel_multi_index(tuple(corners), grid.shape))


def _is_noisy(grid: Grid, params: np.ndarray) -> bool:
    noise = grid.model.noise
    if isinstance(noise, NamedNoise):
        return bool(params[param_rows(grid.model, filter(None, noise.levels))].any())
    return noise is not None
