"""Noisy cells made ready to step: their coordinates, their strategy and their size in memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.dynamics import structure
from sweeps.engine.routes import Group, alike
from sweeps.integrate import chart
from sweeps.integrate.noise import solvers, traits
from sweeps.integrate.noise.equation import Equation, Setup
from sweeps.model import Model
from sweeps.numerics.lanes import take

FIRST_CAPACITY = 64  # points of history
CAPACITY_FACTOR = 4  # between the sizes that are compiled
CELL_BYTES = 1 << 30  # for all the paths of one cell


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
    for group in alike(model, cells, np.flatnonzero(np.isfinite(centre).all(axis=0)), device):
        start = _start(model, take(cells, group.rows), group, centre[:, group.rows], settings.seed)
        logs, sizes = start.setup.log.all(axis=0), (len(group.stops), len(group.history_stops))
        for all_log in np.unique(logs).tolist():
            equation = Equation(model, method, all_log, FIRST_CAPACITY * group.delayed, sizes)
            yield equation, take(start, logs == all_log)


def path_bytes(equation: Equation) -> int:
    """The memory that one path needs at the peak: its windows, its history and their copies."""
    return 8 * (
        64 + 80 * equation.n + 3 * (len(equation.model.params) + sum(equation.stops))
    ) + history_bytes(equation)


def history_bytes(equation: Equation) -> int:
    return 8 * 6 * equation.capacity * (1 + equation.n)


def _start(model: Model, cells: Cells, group: Group, centre: np.ndarray, seed: int) -> Start:
    u, edge = group.start, structure.boundary(model, cells.params, group.delayed)
    barrier, proportional = edge.barrier, edge.barrier & edge.proportional_noise
    if traits.is_centred(model):  # such noise does not vanish at zero
        quiet = np.array(traits.levels(model, cells.params)) == 0
        barrier, proportional = barrier & quiet, proportional & quiet
    largest = np.abs(u).max(axis=0)
    largest = np.where(largest > 0, largest, 1)
    # A population that is only ever fed stays positive, so its logarithm will do, unless it is
    # fed in pulses: between them it can fall so far that the next would be a jump in the logarithm.
    rises = edge.fed & (u > 0) & ~np.bool_(len(group.stops))
    log = proportional & (edge.proportional | rises)
    origin = chart.to_chart(centre, log) if traits.is_centred(model) else centre
    unit = np.where(log, 1, np.abs(np.where(centre != 0, centre, np.where(u != 0, u, largest))))
    seeds = np.full(len(group.rows), seed)
    stops = (table if len(table) else None for table in (group.stops, group.history_stops))
    setup = Setup(*cells, log, barrier, barrier & ~proportional, origin, unit, seeds, seeds, *stops)
    return Start(group.rows, setup, u, chart.to_chart(u, log) - origin, edge.fed)
