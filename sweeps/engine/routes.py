"""Which strategy steps each cell without noise, and the state that it starts from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.errors import InputError
from sweeps.model import Model, param_rows
from sweeps.spectrum import spectral_radius
from sweeps.stepping import chart, ring, solvers
from sweeps.stepping.lanes import take
from sweeps.stepping.stepper import Lane, Setup, Stepper
from sweeps.stepping.system import System, traits
from sweeps.verdicts.window import floor

GROUP_BYTES = 1 << 25  # of histories or tangents, in the cells that are stepped together
LONGEST_STABLE_STEP = 3.5  # of an explicit solver, times the fastest rate


def routes(
    model: Model, cells: Cells, index: np.ndarray, settings: Settings, device: Any
) -> Iterator[tuple[System, np.ndarray, Lane, Setup]]:
    """Group the cells at `index` by strategy. A cell pays for no delay or forcing that is off."""
    method = solvers.ode_method(settings.method)
    lagging = (cells.params[param_rows(model, model.delays)][:, index] > 0).any(axis=0)
    for delayed in np.unique(lagging).tolist():
        rows = index[lagging == delayed]
        params, initial = take(cells, rows)
        found = traits(model, delayed, device, initial, params)
        for forced in np.unique(found.forced).tolist():
            system = System(Stepper(model, method, delayed * ring.CAPACITIES[0], forced), device)
            for part in groups(system, np.flatnonzero(found.forced == forced)):
                start, log, *given = take((found.start, found.log, params, initial), part)
                rtol = np.full(len(part), settings.rtol)
                setup = Setup(given[0], given[1], log, floor(system, np.abs(start)), rtol)
                yield system, rows[part], _first_lane(system, chart.to_chart(start, log)), setup


def groups(system: System, rows: np.ndarray) -> list[np.ndarray]:
    """Split cells into groups that take a bounded amount of memory."""
    n = system.stepper.n
    cell_bytes = 8 * (system.stepper.capacity * ring.numbers_per_segment(n) + 4 * n * n)
    return np.array_split(rows, min(len(rows), 1 + len(rows) * cell_bytes // GROUP_BYTES))


def with_longer_history(system: System) -> System | None:
    """The same strategy with the next larger ring, if there is one."""
    larger = [capacity for capacity in ring.CAPACITIES if capacity > system.stepper.capacity]
    return system.changed(capacity=larger[0]) if larger else None


def check_history(model: Model, cells: Cells, device: Any) -> None:
    """Refuse a delay that spans more steps than can be stored, however long each is."""
    delays = cells.params[param_rows(model, model.delays)]
    if not (delays > 0).any():
        return
    system = System(Stepper(model, capacity=ring.CAPACITIES[0]), device)
    linear = system.linearise(cells.initial, cells.params)
    size = np.abs(linear.now) + np.abs(linear.lagged).sum(axis=0)
    rate = spectral_radius(np.moveaxis(size, -1, 0))
    steps = delays * np.where(np.isfinite(rate), rate, 0) / LONGEST_STABLE_STEP
    which, cell = np.unravel_index(np.argmax(steps), steps.shape)
    if steps[which, cell] > (most := ring.CAPACITIES[-1]):
        delay = delays[which, cell]
        raise InputError(
            f"{model.name}: the delay {model.delays[which]} = {delay:g} spans at least "
            f"{steps[which, cell]:,.0f} solver steps, and the limit of a cell's history is "
            f"{most:,} steps. Keep it well below {delay * most / steps[which, cell]:.2g}."
        )


def _first_lane(system: System, y: np.ndarray) -> Lane:
    stepper, cells = system.stepper, y.shape[-1]
    past = None
    if system.delayed:
        past = ring.empty(stepper.capacity, stepper.n, len(stepper.model.delays), cells)
    return Lane(np.zeros(cells), np.full(cells, np.nan), y, np.zeros_like(y), past)
