"""Which cells one compiled loop can step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweeps.cells import Cells
from sweeps.devices import Device
from sweeps.dynamics import inputs, structure
from sweeps.dynamics.field import history
from sweeps.integrate import clock
from sweeps.model import Model, param_rows
from sweeps.numerics.lanes import kernel, take


class Group(NamedTuple):
    """Cells of one kind."""

    rows: np.ndarray
    delayed: bool
    forced: bool
    start: np.ndarray
    stops: np.ndarray
    history_stops: np.ndarray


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
    tables = [np.zeros((0, len(rows)))] * 2
    if forced.any():
        tables[0] = np.where(forced, inputs.forcing_stops(model, params), np.inf)
    if delayed.any() and model.history is not None:
        tables[1] = np.where(delayed, inputs.history_stops(model, params, initial), np.inf)
    kinds, left = (
        np.array([delayed, forced, *map(clock.table_size, tables)]),
        np.ones(len(rows), bool),
    )
    while left.any():
        kind = kinds[:, left.argmax()]
        same = (kinds == kind[:, None]).all(axis=0)
        stops = map(clock.table, take(tables, same), kind[2:].tolist())
        yield Group(rows[same], bool(kind[0]), bool(kind[1]), take(start, same), *stops)
        left &= ~same
