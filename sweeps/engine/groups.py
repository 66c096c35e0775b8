"""Grouping cells so that one compiled step loop serves each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweeps.backend.batched import batched
from sweeps.backend.lanes import distinct_columns, take
from sweeps.backend.namespaces import Array
from sweeps.cells import Cells
from sweeps.dynamics import inputs, structure, timetable
from sweeps.dynamics.field import history
from sweeps.integrate.schedule import Schedule, padded_table, table_size
from sweeps.model import Model
from sweeps.model.definition import param_rows


class CellGroup(NamedTuple):
    """Cells that agree in having a delay, in being forced, and in the size of their tables."""

    rows: np.ndarray  # of the batch
    delayed: bool
    forced: bool
    start: np.ndarray  # the states at time zero
    schedule: Schedule
    history_stops: np.ndarray | None


def first_states(model: Model, cells: Cells) -> np.ndarray:
    """The states at time zero, on which a history function has the last word."""
    if model.history is None:
        return cells.initial
    t = np.zeros(cells.initial.shape[-1])
    return batched(history, model)(t, cells.initial, cells.params)


def group_cells(model: Model, cells: Cells, rows: np.ndarray) -> Iterator[CellGroup]:
    """Group the cells at `rows`, so that none pays for a delay or a forcing that is off."""
    if not len(rows):
        return
    cells = take(cells, rows)
    params, start = cells.params, first_states(model, cells)
    delayed = (params[param_rows(model, model.delays)] > 0).any(axis=0)
    forced = structure.is_forced(model, params)
    in_period = in_history = in_input_phase = np.zeros((0, len(rows)))
    if forced.any():
        in_period = np.where(forced, inputs.forcing_stops(model, params), np.inf)
    if delayed.any() and model.history is not None:
        in_history = np.where(delayed, inputs.history_stops(model, params, cells.initial), np.inf)
    times: dict = {}
    if model.periods:
        times["period"] = timetable.common_period(model, params)
    if timetable.has_input_phase(model):
        times["inputs_end"] = timetable.input_phase_end(model, params)
        in_input_phase = inputs.input_phase_stops(model, params)
    if len(model.events) > len(model.conditions):
        times["timetable"] = timetable.timetable(model, params)
    tables = in_period, in_history, in_input_phase
    for kind, same in distinct_columns(np.array([delayed, forced, *map(table_size, tables)])):
        is_delayed, is_forced, *sizes = kind.tolist()
        stops, history_stops, early_stops = map(padded_table, take(tables, same), sizes)
        schedule = take(Schedule(**times), same)._replace(stops=stops, early_stops=early_stops)
        if not is_forced:
            schedule = schedule._replace(period=None) if "inputs_end" in times else Schedule()
        yield CellGroup(
            rows[same],
            bool(is_delayed),
            bool(is_forced),
            take(start, same),
            schedule,
            history_stops,
        )


def count_stops(schedule: Schedule, history_stops: Array | None) -> int:
    """The numbers that a cell's tables of stops hold."""
    tables = schedule.stops, schedule.early_stops, history_stops
    return sum(len(table) for table in tables if table is not None)
