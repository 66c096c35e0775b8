"""A map's orbit in time and in an orbit diagram. Its time is the number of iterates."""

import math

import numpy as np
import xarray as xr

from sweeps.backend.lanes import take
from sweeps.cells import Cells, Outcome, Settings
from sweeps.engine import maps
from sweeps.errors import InputError
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.simulation import duration

LEAST_SHOWN = 20  # iterates
IRREGULAR_SHOWN = 300  # of chaos or a torus: enough to outline it
LONGEST_TRANSIENT = 2000  # more run together in a figure
MOST_NUMBERS = 2**24  # in a trajectory; of a longer one, only every so many iterates are kept
POINTS_SHOWN = 256  # in an orbit diagram, for a cell without a period
MOST_POINTS = 1024  # of a cycle
WAITS = (2**11, 2**14, 2**17)  # iterates before those points; each if the last was too few
ON_ATTRACTOR = 2e-3  # of a state's range: about a pixel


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
    period, kind = verdicts["period"].values, verdicts["attractor"].values
    low, high = (
        verdicts[name].transpose("state", ...).values for name in ("state_min", "state_max")
    )
    count = np.where(np.isfinite(period), np.minimum(period, MOST_POINTS), POINTS_SHOWN)
    shown, waiting = np.arange(int(count.max()) + 1), np.arange(len(period))
    states = np.empty((len(shown), *cells.initial.shape))
    for wait in WAITS:
        own = take((period, low, high), waiting)
        run = maps.iterates(model, take(cells, waiting), shown, kind[waiting] == Label.CHAOS, wait)
        states[..., waiting] = run
        waiting = waiting[_is_transient(model, run, *own)]
        if not len(waiting):
            break
    number, cell = np.nonzero((shown[:, None] < count) & ~np.isnan(states).any(axis=1))
    return [(cell, row) for row in states[number, :, cell].T]


@np.errstate(invalid="ignore")
def _is_transient(
    model: Model, run: np.ndarray, period: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Whether a run (iterates, states, cells) leaves its attractor's range, or fails to close."""
    angles, span = duration.is_angle(model)[:, None], high - low
    run = np.where(angles, duration.around(run, (low + high) / 2), run)
    later = np.take_along_axis(
        run, np.where(period < len(run), period, 0).astype(int)[None, None], 0
    )
    beyond = np.maximum(low - run, run - high).max(axis=0)
    away = np.maximum(beyond, np.abs(later[0] - run[0])) > ON_ATTRACTOR * span
    return (away & (span > 0)).any(axis=0)
