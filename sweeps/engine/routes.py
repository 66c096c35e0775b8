"""Which strategy steps each cell without noise, and the state that it starts from."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.dynamics import inputs, structure
from sweeps.errors import InputError
from sweeps.integrate import chart, clock, ring, solvers
from sweeps.integrate.stepper import Lane, Setup, Stepper
from sweeps.integrate.system import System, first_states
from sweeps.model import Model, param_rows
from sweeps.numerics.lanes import take
from sweeps.spectrum import spectral_radius
from sweeps.verdicts.window import floor

GROUP_BYTES = 1 << 25  # of histories or tangents, in the cells that are stepped together
LONGEST_STABLE_STEP = 3.5  # of an explicit solver, times the fastest rate


def routes(
    model: Model, cells: Cells, index: np.ndarray, settings: Settings, device: Any
) -> Iterator[tuple[System, np.ndarray, Lane, Setup]]:
    """Group the cells at `index` by strategy. A cell pays for no delay or forcing that is off."""
    method = solvers.ode_method(settings.method)
    for group in alike(model, cells, index, device):
        own, stops = take(cells, group.rows), (group.stops, group.history_stops)
        sizes = (len(group.stops), len(group.history_stops))
        stepper = Stepper(model, method, group.delayed * ring.CAPACITIES[0], group.forced, 0, sizes)
        system, log = (
            System(stepper, device),
            structure.logarithmic(model, own.params, group.delayed),
        )
        rtol = np.full(len(group.rows), settings.rtol)
        setup = Setup(
            own.params,
            own.initial,
            log,
            floor(system, np.abs(group.start)),
            rtol,
            *(s if len(s) else None for s in stops),
        )
        for part in groups(system, np.arange(len(group.rows))):
            y = chart.to_chart(*take((group.start, log), part))
            yield system, group.rows[part], _first_lane(system, y), take(setup, part)


class Group(NamedTuple):
    """Cells that one compiled loop can step."""

    rows: np.ndarray
    delayed: bool
    forced: bool
    start: np.ndarray
    stops: np.ndarray
    history_stops: np.ndarray


def alike(model: Model, cells: Cells, index: np.ndarray, device: Any) -> Iterator[Group]:
    """The cells at `index`, by whether they have a delay or forcing, and by how many stops."""
    if not len(index):
        return
    params, initial = take(cells, index)
    start = first_states(model, device, initial, params)
    delayed = (params[param_rows(model, model.delays)] > 0).any(axis=0)
    forced = structure.is_forced(model, params)
    tables = [np.zeros((0, len(index)))] * 2
    if forced.any():
        tables[0] = np.where(forced, inputs.forcing_stops(model, params), np.inf)
    if delayed.any() and model.history is not None:
        tables[1] = np.where(delayed, inputs.history_stops(model, params, initial), np.inf)
    kinds = np.array([delayed, forced, *map(clock.table_size, tables)])
    code = np.array(np.ravel_multi_index(kinds, kinds.max(axis=1) + 1))
    for first in np.unique(code, return_index=True)[1].tolist():
        own, (lags, is_forced, *sizes) = code == code[first], kinds[:, first].tolist()
        stops = map(clock.table, take(tables, own), sizes)
        yield Group(index[own], bool(lags), bool(is_forced), take(start, own), *stops)


def groups(system: System, rows: np.ndarray) -> list[np.ndarray]:
    """Split cells into groups that take a bounded amount of memory."""
    n = system.stepper.n
    cell_bytes = 8 * (
        system.stepper.capacity * ring.numbers_per_segment(n)
        + 4 * n * n
        + sum(system.stepper.stops)
    )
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
