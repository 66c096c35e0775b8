"""A map's orbit in time and in an orbit diagram. Its time is the number of iterates."""

import math

import numpy as np
import xarray as xr

from sweeps.cells import Cells, Outcome, Settings
from sweeps.engine import maps
from sweeps.errors import InputError
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.numerics.lanes import take
from sweeps.simulation import duration

LEAST_SHOWN = 20  # iterates
IRREGULAR_SHOWN = 300  # of chaos or a torus: enough to outline it
LONGEST_TRANSIENT = 2000  # more run together in a figure
MOST_NUMBERS = 2**24  # in a trajectory; of a longer one, only every so many iterates are kept
POINTS_SHOWN = 256  # in an orbit diagram, for a cell without a period
MOST_POINTS = 1024  # of a cycle
LONGEST_WAIT = 2**17  # iterates before those points


def times(model: Model, until: float, settings: Settings) -> np.ndarray:
    """The numbers of the iterates up to `until`."""
    if until < 1 or until > settings.max_steps:
        raise InputError(
            f"until is {until:g}, but the time of the map {model.name} counts its iterates. Give "
            f"from 1 to {settings.max_steps:,}, which is [solver] max_steps."
        )
    stride = math.ceil(until * len(model.states) / MOST_NUMBERS) | 1  # odd, to show a 2-cycle
    return np.arange(0, int(until) + 1, stride)


def trajectory(model: Model, cell: Cells, times: np.ndarray, verdict: Outcome) -> np.ndarray:
    """One cell's states (times, states). Chaos is kept going where rounding would end it."""
    states = maps.iterates(model, cell, times)[:, :, 0]
    moving = states[:, ~np.isinf(verdict["state_max"])]
    if verdict["attractor"] == Label.CHAOS and (moving[:-1] == moving[-1]).all(axis=1).any():
        return maps.iterates(model, cell, times, shaken=True)[:, :, 0]
    return states


def default_duration(model: Model, cell: Cells, settings: Settings, verdict: Outcome) -> float:
    """Long enough to reach the attractor and show it."""
    kind, period = verdict["attractor"], float(np.nan_to_num(verdict["period"]))
    wanted: float = IRREGULAR_SHOWN
    if kind not in (Label.CHAOS, Label.TORUS):
        trial = np.arange(LONGEST_TRANSIENT + 1)
        states = trajectory(model, cell, trial, verdict)
        if (failed := np.isnan(states).any(axis=1)).any():
            return min(failed.argmax(), settings.max_steps)
        if kind in (Label.EQUILIBRIUM, Label.LIMIT_CYCLE):
            settling = duration.MARGIN * duration.settling_time(model, trial, states, verdict)
            shown = min(settling + duration.PERIODS_SHOWN * period, LONGEST_TRANSIENT)
            wanted = max(shown, 2 * period, LEAST_SHOWN)
    return min(duration.rounded_up(wanted), settings.max_steps)


def orbit_points(
    model: Model, cells: Cells, verdicts: xr.Dataset
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each state, the cell and the value of each point: a cycle's own, or many iterates."""
    period, wait = verdicts["period"].values, np.minimum(verdicts["steps"].values, LONGEST_WAIT)
    count = np.where(np.isfinite(period), np.minimum(period, MOST_POINTS), POINTS_SHOWN)
    shaken, order = verdicts["attractor"].values == Label.CHAOS, np.argsort(wait)
    shown = np.arange(int(count.max()))
    found = []
    for part in np.array_split(order, math.ceil(cells.initial.size * len(shown) / MOST_NUMBERS)):
        states = maps.iterates(model, take(cells, part), shown, shaken[part], wait[part])
        number, cell = np.nonzero((shown[:, None] < count[part]) & ~np.isnan(states).any(axis=1))
        found.append((part[cell], states[number, :, cell]))
    which, values = map(np.concatenate, zip(*found, strict=True))
    return [(which, row) for row in values.T]
