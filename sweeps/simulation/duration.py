"""How long to run a model so that its behaviour can be seen, in its own unit of time."""

import math
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.cells import Cells, Outcome, Settings
from sweeps.dynamics.timetable import prelude_end
from sweeps.engine.trajectory import trajectory
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.model.definition import derivatives, time_of

MOST_SWINGS = 60  # more run together in a figure
PERIODS_SHOWN = 6  # after the transient
SETTLED = 0.005  # distance from the attractor, as a share of the state's whole excursion
MARGIN = 1.4  # the run lasts this many times the transient
GROWTH = 4  # of the duration, between trials
MOST_TRIALS = 16
_TRIAL_SAMPLES = 2048
_RIPPLE = 1e-5  # steps below this share of the excursion are the solver's error, not a swing
_REACHED = 0.05  # samples miss the tip of a sharp peak


@lru_cache(maxsize=16)
def _jacobian(model: Model) -> Callable[..., jax.Array]:
    def rates(u: jax.Array, p: jax.Array) -> jax.Array:
        found = jax.tree.leaves(derivatives(model, 0.0, u, p))
        return jnp.concatenate([jnp.asarray(f, float).ravel() for f in found])

    return jax.jit(jax.jacfwd(rates))


def time_scale(model: Model, params: np.ndarray, state: np.ndarray) -> float:
    """The fastest time constant at one state, or else a delay or the forcing period, or else 1."""
    with jax.enable_x64(True):
        jacobian = np.nan_to_num(np.asarray(_jacobian(model)(state, params)), posinf=0, neginf=0)
    rate = float(np.abs(np.linalg.eigvals(jacobian)).max())
    own = np.array([time_of(model, time, params) for time in (*model.delays, *model.periods)])
    return 1 / rate if rate > 0 else float(own.max(initial=0)) or 1.0


def is_angle(model: Model) -> np.ndarray:
    """For each state."""
    return np.isin(list(model.states), model.angles)


def around(angles: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
    """The angles, moved by whole turns to within half a turn of the centre."""
    return angles - 2 * np.pi * np.rint((angles - centre) / (2 * np.pi))


def swing_times(model: Model, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The times of the maxima of whichever state has the most. An angle's turn counts as one."""
    most = times[:0]
    for values, angle in zip(states.T, is_angle(model), strict=True):
        values = np.sin(values) if angle and np.ptp(values) > 2 * np.pi else values
        steps = np.diff(values)
        moving = np.flatnonzero(np.abs(steps) > _RIPPLE * np.ptp(values))
        tops = moving[1:][np.diff(np.sign(steps[moving])) < 0]
        most = max(most, times[tops], key=len)
    return most


def default_duration(model: Model, cell: Cells, settings: Settings, verdict: Outcome) -> float:
    """Long enough to reach the attractor and show it, but for at most `MOST_SWINGS` swings.

    Trial runs grow from the fastest time constant, and all reach past the inputs that end.
    `verdict` holds the one cell's variables.
    """
    period = float(np.nan_to_num(verdict["period"]))
    duration = max(GROWTH * time_scale(model, cell.params[:, 0], cell.initial[:, 0]), period)
    prelude = float(prelude_end(model, cell.params)[0])
    duration += MARGIN * prelude
    for _ in range(MOST_TRIALS):
        times = np.linspace(0, duration, _TRIAL_SAMPLES)
        states = trajectory(model, cell, settings, times)[:, :, 0]
        failed = ~np.isfinite(states).all(axis=1)
        if failed.any():
            return rounded_up(times[failed.argmax()])
        swings = swing_times(model, times, states)
        swings = swings[swings > prelude]
        settling = max(settling_time(model, times, states, verdict), prelude)
        wanted = MARGIN * settling + PERIODS_SHOWN * period
        if len(swings) > MOST_SWINGS:
            return rounded_up(min(wanted or duration, max(swings[MOST_SWINGS], 2 * period)))
        if wanted <= duration:
            return rounded_up(wanted or duration)
        duration *= GROWTH
    return rounded_up(duration / GROWTH)


def settling_time(model: Model, times: np.ndarray, states: np.ndarray, verdict: Outcome) -> float:
    """When the run has reached its attractor; infinity if it has not."""
    kind = verdict["attractor"]
    if kind in (Label.CHAOS, Label.TORUS, Label.DIVERGED):
        return math.inf
    known = kind in (Label.EQUILIBRIUM, Label.LIMIT_CYCLE)
    low, high = (verdict["state_min"], verdict["state_max"]) if known else (states[-1],) * 2
    if known:  # an angle that turns and a tally that grows have no range to reach
        kept = np.isfinite(verdict["state_mean"])
        centre = (np.where(kept, low, 0) + np.where(kept, high, 0)) / 2
        states = np.where(is_angle(model), around(states, centre), states)[:, kept]
        low, high = low[kept], high[kept]
    slack = SETTLED * np.ptp(states, axis=0) + _RIPPLE * np.abs(states).max(axis=0)
    if known:  # a small population has to be near its own size, not just near zero
        slack = np.where(low > 0, np.minimum(slack, _REACHED * high), slack)
    away = np.flatnonzero(((states < low - slack) | (states > high + slack)).any(axis=1))
    near = slack + _REACHED * (high - low)
    short = (np.maximum.accumulate(states) < high - near) | (
        np.minimum.accumulate(states) > low + near
    )
    if model.events:  # they miss the tip of a spike that a reset cuts off by any amount
        short &= ~short[-1]
    last = max(away.max(initial=0), np.flatnonzero(short.any(axis=1)).max(initial=0))
    # Without a verdict, only a long rest tells the end of the transient from a slow stretch.
    return math.inf if last >= (len(times) - 1) / (1 if known else GROWTH) else float(times[last])


def rounded_up(duration: float) -> float:
    """The next round number, such as 150 or 0.004."""
    unit = 10.0 ** math.floor(math.log10(duration))
    steps = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12)
    return float(f"{next(s for s in steps if s * unit >= duration * (1 - 1e-12)) * unit:.2g}")
