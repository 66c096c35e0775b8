"""Noisy cells made ready to step: their coordinates, their strategy and their size in memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.model import Model, param_rows
from sweeps.stepping import chart
from sweeps.stepping.lanes import take
from sweeps.stepping.noise import solvers, traits
from sweeps.stepping.noise.equation import Equation, Setup
from sweeps.stepping.system import kernel

FIRST_CAPACITY = 64  # points of history
CAPACITY_FACTOR = 4  # between the sizes that are compiled
CELL_BYTES = 1 << 30  # for all the paths of one cell
_SEED_DENSITY = 1e-30  # of the largest state: where a population starts that is fed from zero


class Start(NamedTuple):
    """Some cells at time zero. Their `setup` has one lane per cell, and no path yet."""

    index: Any  # positions in the batch
    setup: Setup
    u: np.ndarray
    y: np.ndarray
    fed: np.ndarray  # per state: it can rise from zero


def centres(model: Model, cells: Cells) -> np.ndarray:
    """Where ready-made noise vanishes: zero, or the coexistence equilibrium, NaN if it has none."""
    if not traits.is_centred(model):
        return np.zeros_like(cells.initial)
    from sweeps.analysis import coexistence  # slow to import, and seldom needed

    return coexistence(model, cells)


def starts(
    model: Model, cells: Cells, centre: np.ndarray, settings: Settings, device: Any
) -> Iterator[tuple[Equation, Start]]:
    """The cells that have a centre, grouped by the equation that integrates them."""
    method = solvers.sde_method(settings.method)
    lags = (cells.params[param_rows(model, model.delays)] > 0).any(axis=0)
    for delayed in (False, True):
        index = np.flatnonzero((lags == delayed) & np.isfinite(centre).all(axis=0))
        if not index.size:
            continue
        own = take(cells, index)
        found = kernel(traits.probe, model, delayed)(device, own.initial, own.params)
        start = _start(model, own, index, found, centre[:, index], settings.seed)
        logs = start.setup.log.all(axis=0)
        for all_log in np.unique(logs).tolist():
            equation = Equation(model, method, all_log, FIRST_CAPACITY * delayed)
            yield equation, take(start, logs == all_log)


def path_bytes(equation: Equation) -> int:
    """The memory that one path needs at the peak: its windows, its history and their copies."""
    return 8 * (64 + 80 * equation.n + 3 * len(equation.model.params)) + history_bytes(equation)


def history_bytes(equation: Equation) -> int:
    return 8 * 6 * equation.capacity * (1 + equation.n)


def _start(
    model: Model,
    cells: Cells,
    index: np.ndarray,
    found: traits.Traits,
    centre: np.ndarray,
    seed: int,
) -> Start:
    u = found.start
    largest = np.abs(u).max(axis=0)
    largest = np.where(largest > 0, largest, 1)
    rises = found.fed & ((u > 0) | (found.growth > 0) & (model.history is None))
    log = found.proportional & (found.vanishes | rises)
    origin = chart.to_chart(centre, log) if traits.is_centred(model) else centre
    y = chart.to_chart(np.where(log & found.fed & (u == 0), _SEED_DENSITY * largest, u), log)
    unit = np.where(log, 1, np.abs(np.where(centre != 0, centre, np.where(u != 0, u, largest))))
    root = found.barrier & ~found.proportional
    seeds = np.full(len(index), seed)
    setup = Setup(cells.params, cells.initial, log, found.barrier, root, origin, unit, seeds, seeds)
    return Start(index, setup, u, y - origin, found.fed)
