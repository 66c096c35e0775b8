"""Which cells one compiled loop can step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweeps.backend.devices import Device
from sweeps.backend.lanes import kernel, kinds, take
from sweeps.backend.platforms import Array
from sweeps.cells import Cells
from sweeps.dynamics import inputs, structure, timetable
from sweeps.dynamics.field import history
from sweeps.integrate import clock
from sweeps.model import Model
from sweeps.model.definition import param_rows


class Group(NamedTuple):
    """Cells of one kind."""

    rows: np.ndarray
    delayed: bool
    forced: bool
    start: np.ndarray
    schedule: clock.Schedule
    history_stops: np.ndarray | None


def first_states(model: Model, cells: Cells, device: Device) -> np.ndarray:
    """The states at time zero, which a history has the last word on."""
    if model.history is None:
        return cells.initial
    return kernel(history, model)(
        device, np.zeros(cells.initial.shape[-1]), cells.initial, cells.params
    )


def alike(model: Model, cells: Cells, rows: np.ndarray, device: Device) -> Iterator[Group]:
    """The cells at `rows`, by whether they have a delay or forcing, and by how many stops."""
    if not len(rows):
        return
    params, initial = own = take(cells, rows)
    start = first_states(model, own, device)
    delayed = (params[param_rows(model, model.delays)] > 0).any(axis=0)
    forced = structure.is_forced(model, params)
    tables = [np.zeros((0, len(rows)))] * 3
    if forced.any():
        tables[0] = np.where(forced, inputs.forcing_stops(model, params), np.inf)
    if delayed.any() and model.history is not None:
        tables[1] = np.where(delayed, inputs.history_stops(model, params, initial), np.inf)
    period = timetable.common_period(model, params) if model.periods else None
    quiet = timetable.prelude_end(model, params) if timetable.has_prelude(model) else None
    if quiet is not None:
        tables[2] = inputs.prelude_stops(model, params)
    timed = (
        timetable.timetable(model, params) if len(model.events) > len(model.conditions) else None
    )
    for kind, same in kinds(np.array([delayed, forced, *map(clock.table_size, tables)])):
        stops, history_stops, early = map(clock.table, take(tables, same), kind[2:].tolist())
        schedule = take(clock.Schedule._make([period, None, quiet, None, timed]), same)
        schedule = schedule._replace(stops=stops, early_stops=early)
        if not kind[1]:
            schedule = schedule._replace(period=None) if quiet is not None else clock.Schedule()
        yield Group(
            rows[same], bool(kind[0]), bool(kind[1]), take(start, same), schedule, history_stops
        )


def table_rows(schedule: clock.Schedule, history_stops: Array | None) -> int:
    """The numbers that a cell's tables of stops hold."""
    tables = schedule.stops, schedule.early_stops, history_stops
    return sum(len(table) for table in tables if table is not None)
