"""How much work goes into a call of the engine, and into a block of the result.

A *run* is one initial value in one cell: a cell is one run, or with `[starts]` several. Block sizes
depend on the grid alone, so that every machine writes the same files.
"""

import numpy as np

from sweeps.cells import Cells
from sweeps.grid.definition import Grid
from sweeps.model.definition import NamedNoise, param_rows
from sweeps.store.blocks import GridShape, block_shape

# Runs in one call of the engine, for a model of a few states. Each is about a second on one core:
# long enough to hide the fixed cost of a call and its last slow cells, short enough to lose.
ODE_BATCH = 16384
DELAY_BATCH = 1024
NOISE_BATCH_PATHS = 4096
FULL_BATCH_STATES = 4  # with more states than this, a batch shrinks in proportion

BATCH_FACTORS = {False: 2, True: 64}
"""Blocks in a batch, by whether it is for a GPU, which needs far more lanes to be busy."""

MAX_BATCH = 2**18  # runs: those that a GPU's table holds at once

MAX_BLOCKS_ON_DISK = 2**16  # blocks of slow cells grow rather than make millions of files
MAX_BLOCK_RUNS = 2**16  # a refined grid's blocks are this large, as most cells are only labels


def runs_per_cell(grid: Grid) -> int:
    """One run for the cell's initial value, and one for each of the `[starts]`."""
    return 1 + (grid.starts.count if grid.starts else 0)


def batch_size(grid: Grid) -> int:
    """The number of runs for one call of the engine on a core."""
    model, params = grid.model, extreme_cells(grid).params
    runs = DELAY_BATCH if params[param_rows(model, model.delays)].any() else ODE_BATCH
    is_noisy = model.noise is not None
    if isinstance(model.noise, NamedNoise):
        is_noisy = bool(params[param_rows(model, filter(None, model.noise.levels))].any())
    if is_noisy:
        runs = min(runs, NOISE_BATCH_PATHS // grid.settings.paths)
    return max(1, runs * FULL_BATCH_STATES // max(len(model.states), FULL_BATCH_STATES))


def block_shape_for(grid: Grid) -> GridShape:
    per_cell = runs_per_cell(grid)
    runs = MAX_BLOCK_RUNS
    if not grid.refine:
        runs = max(batch_size(grid), grid.size * per_cell // MAX_BLOCKS_ON_DISK)
    return block_shape(grid.shape, min(runs, MAX_BLOCK_RUNS) // per_cell)


def extreme_cells(grid: Grid) -> Cells:
    """The lowest and the highest corner of the grid, and the corners next to them."""
    if not grid.axes:
        return grid.cells(np.zeros(1, int))
    low = np.array([[axis.values.argmin()] for axis in grid.axes])
    high = np.array([[axis.values.argmax()] for axis in grid.axes])
    raised = np.eye(len(grid.axes), len(grid.axes) + 1, dtype=bool)
    corners = np.where(np.hstack([raised, ~raised]), high, low)
    return grid.cells(np.ravel_multi_index(tuple(corners), grid.shape))
