"""How long to run a model so that its behaviour can be seen, in its own unit of time."""

import math
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.cells import Cells, Outcome, Settings
from sweeps.dynamics.timetable import input_phase_end
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.model.definition import derivatives, evaluate_time
from sweeps.simulation import series

MAX_OSCILLATIONS_SHOWN = 60  # more run together in a figure
PERIODS_SHOWN = 6  # after the transient
TRANSIENT_MARGIN = 1.4  # the run lasts this many times the transient
TRIAL_GROWTH = 4  # the factor on the duration from one trial run to the next
MAX_TRIAL_RUNS = 16
SAMPLES_PER_TRIAL = 2048
SETTLED_DISTANCE = 0.005  # from the attractor, as a share of the state's whole excursion
SOLVER_RIPPLE = 1e-5  # of the excursion: a smaller change is the solver's error
PEAK_SHORTFALL = 0.05  # of its range, by which samples may miss the tip of a sharp peak

MIN_ITERATES_SHOWN = 20
APERIODIC_ITERATES_SHOWN = 300  # of chaos or a torus: enough to outline it
MAX_TRANSIENT_ITERATES = 2000  # more run together in a figure

NOISY_DURATION_FACTOR = 3  # on the duration without noise, so that half of the run is stationary
DECAY_TIMES_SHOWN = 8  # time constants of the slowest population that is lost under noise
MAX_DECAY_FACTOR = 10  # by which the wait for that loss may lengthen the run


def default_duration(
    model: Model, cell: Cells, settings: Settings, verdict: Outcome, noisy: bool
) -> float:
    """A round time in which one cell reaches the attractor of its `verdict`, and shows it."""
    if model.discrete:
        return min(_map_duration(model, cell, settings, verdict), settings.max_steps)
    duration = _flow_duration(model, cell, settings, verdict)
    if not noisy:
        return duration
    duration, rates = NOISY_DURATION_FACTOR * duration, verdict["growth_rate"]
    decay = (DECAY_TIMES_SHOWN / -rates[rates < 0]).max(initial=0)
    if decay and not verdict["survives"].any():
        return _round_up(decay)
    return _round_up(np.clip(decay, duration, MAX_DECAY_FACTOR * duration))


def time_scale(model: Model, params: np.ndarray, state: np.ndarray) -> float:
    """The fastest time constant at one state, or else a delay or the forcing period, or else 1."""
    with jax.enable_x64(True):
        jacobian = np.nan_to_num(np.asarray(_jacobian(model)(state, params)), posinf=0, neginf=0)
    rate = float(np.abs(np.linalg.eigvals(jacobian)).max())
    times = [evaluate_time(model, time, params) for time in (*model.delays, *model.periods)]
    return 1 / rate if rate > 0 else float(np.max(times, initial=0)) or 1.0


def angle_mask(model: Model) -> np.ndarray:
    return np.isin(list(model.states), model.angles)


def wrap_around(angles: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
    """The angles, moved by whole turns to within half a turn of the centre."""
    return angles - 2 * np.pi * np.rint((angles - centre) / (2 * np.pi))


def peak_times(model: Model, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The times of the maxima of whichever state has the most. An angle's turn counts as one."""
    peaks = []
    for values, is_angle in zip(states.T, angle_mask(model), strict=True):
        values = np.sin(values) if is_angle and np.ptp(values) > 2 * np.pi else values
        changes = np.diff(values)
        moving = np.flatnonzero(np.abs(changes) > SOLVER_RIPPLE * np.ptp(values))
        peaks.append(moving[1:][np.diff(np.sign(changes[moving])) < 0])
    return times[max(peaks, key=len)]


def _flow_duration(model: Model, cell: Cells, settings: Settings, verdict: Outcome) -> float:
    """Lengthen trial runs from the fastest time constant. All reach past the inputs that end."""
    period = np.nan_to_num(verdict["period"]).item()
    inputs_end = input_phase_end(model, cell.params)[0]
    duration = max(TRIAL_GROWTH * time_scale(model, cell.params[:, 0], cell.initial[:, 0]), period)
    duration += TRANSIENT_MARGIN * inputs_end
    for _ in range(MAX_TRIAL_RUNS):
        times = np.linspace(0, duration, SAMPLES_PER_TRIAL)
        states = series.orbit(model, cell, settings, times, verdict)
        if (failed := ~np.isfinite(states).all(axis=1)).any():
            return _round_up(times[failed.argmax()])
        peaks = peak_times(model, times, states)
        peaks = peaks[peaks > inputs_end]
        settling = max(_settling_time(model, times, states, verdict), inputs_end)
        wanted = TRANSIENT_MARGIN * settling + PERIODS_SHOWN * period
        if len(peaks) > MAX_OSCILLATIONS_SHOWN:
            longest = max(peaks[MAX_OSCILLATIONS_SHOWN], 2 * period)
            return _round_up(min(wanted or duration, longest))
        if wanted <= duration:
            return _round_up(wanted or duration)
        duration *= TRIAL_GROWTH
    return _round_up(duration / TRIAL_GROWTH)


def _map_duration(model: Model, cell: Cells, settings: Settings, verdict: Outcome) -> float:
    label, period = verdict["attractor"], float(np.nan_to_num(verdict["period"]))
    if label in (Label.CHAOS, Label.TORUS):
        return _round_up(APERIODIC_ITERATES_SHOWN)
    times = np.arange(MAX_TRANSIENT_ITERATES + 1)
    states = series.orbit(model, cell, settings, times, verdict)
    if (failed := np.isnan(states).any(axis=1)).any():
        return failed.argmax()
    if label not in (Label.EQUILIBRIUM, Label.LIMIT_CYCLE):
        return _round_up(APERIODIC_ITERATES_SHOWN)
    settling = _settling_time(model, times, states, verdict)
    wanted = TRANSIENT_MARGIN * settling + PERIODS_SHOWN * period
    return _round_up(max(min(wanted, MAX_TRANSIENT_ITERATES), 2 * period, MIN_ITERATES_SHOWN))


def _settling_time(model: Model, times: np.ndarray, states: np.ndarray, verdict: Outcome) -> float:
    """When the run has covered its attractor's range and stays within it, or else infinity."""
    if verdict["attractor"] in (Label.CHAOS, Label.TORUS, Label.DIVERGED):
        return math.inf
    known = verdict["attractor"] in (Label.EQUILIBRIUM, Label.LIMIT_CYCLE)
    low, high = (verdict["state_min"], verdict["state_max"]) if known else (states[-1], states[-1])
    if known:  # an angle that turns and a tally that grows have no range to reach
        bounded = np.isfinite(verdict["state_mean"])
        centre = (np.where(bounded, low, 0) + np.where(bounded, high, 0)) / 2
        states = np.where(angle_mask(model), wrap_around(states, centre), states)[:, bounded]
        low, high = low[bounded], high[bounded]
    slack = SETTLED_DISTANCE * np.ptp(states, axis=0) + SOLVER_RIPPLE * np.abs(states).max(axis=0)
    if known:  # a small population has to be near its own size, not just near zero
        slack = np.where(low > 0, np.minimum(slack, PEAK_SHORTFALL * high), slack)
    outside = (states < low - slack) | (states > high + slack)
    shortfall = slack + PEAK_SHORTFALL * (high - low)
    uncovered = np.maximum.accumulate(states) < high - shortfall
    uncovered |= np.minimum.accumulate(states) > low + shortfall
    if model.events:  # samples miss the tip of a spike that a reset cuts off by any amount
        uncovered &= ~uncovered[-1]
    last = np.flatnonzero((outside | uncovered).any(axis=1)).max(initial=0)
    # Without a verdict, only a long rest tells the end of the transient from a slow stretch.
    latest = (len(times) - 1) / (1 if known else TRIAL_GROWTH)
    return float(times[last]) if last < latest else math.inf


@lru_cache(maxsize=16)
def _jacobian(model: Model) -> Callable[..., jax.Array]:
    def rates(u: jax.Array, p: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(derivatives(model, 0.0, u, p))
        return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in leaves])

    return jax.jit(jax.jacfwd(rates))


def _round_up(duration: float) -> float:
    """The next round number, such as 150 or 0.004."""
    unit = 10.0 ** math.floor(math.log10(duration))
    steps = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12)
    return float(f"{next(s for s in steps if s * unit >= duration * (1 - 1e-12)) * unit:.2g}")
