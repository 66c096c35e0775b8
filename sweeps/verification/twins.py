"""Whether two orbits that start side by side part, and how fast."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from sweeps.reference.orbit import OrbitStatus
from sweeps.verification.following import Follower
from sweeps.verification.recurrence import GENERIC_PHASE, SwingCoordinates
from sweeps.verification.window import OrbitWindow

# Distances, as shares of the orbit's size. The exponent is measured from the first passage of
# the second to that of the third, when the twin has turned into the growing direction. Chance
# helps both passages alike.
TWIN_NUDGE, TWINS_NEAR, TWINS_APART = 1e-8, 1e-6, 1e-3
MIN_PARTINGS, MAX_PARTINGS = 2, 12
FIRST_TWIN_STEPS = 256
SMOOTHING = 9  # steps: at a spike or a jump, two close orbits are far apart for a moment


class Exponent(NamedTuple):
    """The largest Lyapunov exponent, with its standard error."""

    value: float
    error: float


def movable(follower: Follower) -> np.ndarray:
    """The states that may be nudged: not whole numbers, which count or hold a mode."""
    return follower.u != np.round(follower.u)


def parting_time(
    follower: Follower, window: OrbitWindow, chosen: np.ndarray, steps: int, trial: int = 0
) -> float | None:
    """The time in which a twin goes from near to apart, or None if it has not in so many steps.

    The follower itself goes on meanwhile.
    """
    coordinates = SwingCoordinates(follower, window, chosen)
    size = np.minimum(np.maximum(window.swing, TWINS_APART * follower.peak), np.abs(follower.u))
    size = np.where(follower.equations.angles, 1, size) * (chosen & movable(follower))
    direction = np.random.default_rng(trial).uniform(-1, 1, len(size))
    twin = follower.moved(TWIN_NUDGE * size * direction)
    if not size.any():  # at whole numbers throughout, as a map that rounding has taken to zero
        twin = follower.moved(TWIN_NUDGE * follower.peak * chosen)
    near, length, last = math.nan, FIRST_TWIN_STEPS, follower.steps + steps
    while follower.steps < last and twin.status == follower.status == OrbitStatus.RUNNING:
        one, other = follower.advance(length), twin.advance(16 * length, follower.t)
        times = one.starts + GENERIC_PHASE * np.diff(one.starts, append=one.end)
        times = times[(times >= other.start) & (times <= other.end)]
        distance = np.abs(coordinates(one.at(times)) - coordinates(other.at(times)))
        distance = median_filter(distance.max(axis=1, initial=0), SMOOTHING, mode="nearest")
        if math.isnan(near) and (distance >= TWINS_NEAR).any():
            near = times[np.argmax(distance >= TWINS_NEAR)]
        if (distance >= TWINS_APART).any():
            return float(times[np.argmax(distance >= TWINS_APART)] - near)
        length = min(2 * length, 32 * FIRST_TWIN_STEPS)
    return None


def exponent(
    follower: Follower, window: OrbitWindow, chosen: np.ndarray, steps: int
) -> Exponent | None:
    """From twins along a copy of the orbit, for so many steps. None unless they part repeatedly."""
    orbit, last, times = follower.moved(0 * follower.u), follower.steps + steps, list[float]()
    while len(times) < MAX_PARTINGS and orbit.steps < last:
        time = parting_time(orbit, window, chosen, last - orbit.steps, len(times))
        if time is None:
            break
        times.append(time)
    if len(times) < MIN_PARTINGS or not np.mean(times) > 0:
        return None
    value = math.log(TWINS_APART / TWINS_NEAR) / float(np.mean(times))
    scatter = max(float(np.std(times, ddof=1) / np.mean(times)), 1 / len(times))
    return Exponent(value, value * scatter / len(times) ** 0.5)


def time_needed(exponent: float) -> float:
    """The time in which twins would part often enough to measure this exponent."""
    return (MIN_PARTINGS + 1) * math.log(TWINS_APART / TWIN_NUDGE) / exponent if exponent > 0 else 0
