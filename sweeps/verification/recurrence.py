"""Whether an orbit repeats itself, from its returns to a Poincaré section."""

import math
from typing import NamedTuple

import numpy as np

from sweeps.verification.following import Follower
from sweeps.verification.window import OrbitWindow

LEAST_SWING = 1e-4  # of its size: a state that swings less is measured against this instead
MIN_RETURN_PAIRS = 4
BISECTIONS = 30
GENERIC_PHASE = 0.382  # a phase at which no forcing or event is likely to switch


class SwingCoordinates:
    """Coordinates in which the chosen states each swing by about 1 in a window.

    A population is its logarithm, so that a trough must repeat however deep it is. An angle is its
    cosine and its sine.
    """

    def __init__(self, follower: Follower, window: OrbitWindow, chosen: np.ndarray) -> None:
        equations = follower.equations
        self.angles = chosen & equations.angles
        self.logs = chosen & equations.populations & (window.low > 0)
        self.plain = chosen & ~self.angles & ~self.logs
        swings = [
            np.maximum(window.swing, LEAST_SWING * follower.peak)[self.plain],
            np.maximum(np.log(window.high[self.logs] / window.low[self.logs]), LEAST_SWING),
            np.tile(np.clip(window.swing[self.angles], LEAST_SWING, 2), 2),
        ]
        self.units = np.maximum(np.concatenate(swings), np.finfo(float).tiny)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        angles, logs = states[:, self.angles], np.log(np.abs(states[:, self.logs]))
        return np.hstack([states[:, self.plain], logs, np.cos(angles), np.sin(angles)]) / self.units


class SectionReturns(NamedTuple):
    """The times of the returns, and at each the coordinates that must repeat."""

    times: np.ndarray
    points: np.ndarray

    def gap(self, loops: int, early: bool = False) -> float:
        """The widest between a return and the one `loops` later, at the window's end or start."""
        pairs = max(loops, MIN_RETURN_PAIRS)
        if loops < 1 or len(self.times) < loops + pairs:
            return math.inf
        points = self.points[: loops + pairs] if early else self.points[-loops - pairs :]
        return float(np.abs(points[loops:] - points[:-loops]).max(initial=0))

    def period(self, loops: int) -> float:
        return float(self.times[-1] - self.times[-1 - loops])

    def closing(self, tolerance: float, limit: int = 64) -> list[int]:
        """The smallest numbers of loops after which the orbit closes within the tolerance."""
        if len(self.times) <= MIN_RETURN_PAIRS:
            return []
        distances = np.abs(self.points[-2::-1] - self.points[-1]).max(axis=1, initial=0)
        candidates = 1 + np.flatnonzero(distances <= tolerance)[:limit]
        return [int(loops) for loops in candidates if self.gap(loops) <= tolerance]

    def exact_loops(self, tolerance: float) -> int | None:
        """The least loops after which it closes every time. On a torus the gaps would add up."""
        for loops in self.closing(tolerance):
            same_phase = self.points[::-loops]
            if len(same_phase) > 2 and np.ptp(same_phase, axis=0).max(initial=0) <= tolerance:
                return loops
        return None


def returns(follower: Follower, window: OrbitWindow, chosen: np.ndarray) -> SectionReturns:
    """At each period of the forcing, or else where a state rises through its mid-range."""
    coordinates, period = SwingCoordinates(follower, window, chosen), follower.forcing_period
    if period is not None:
        counts = np.arange(math.ceil(window.start / period), math.floor(window.end / period))
        times = period * (counts + GENERIC_PHASE)
        return SectionReturns(times, coordinates(window.at(times)))
    samples = coordinates(window.states)
    if not samples.size:
        return SectionReturns(np.zeros(0), samples[:0])
    swings = np.ptp(samples, axis=0)
    # The first of those that swing fully: one that rests would only cross by rounding.
    column = int(np.argmax(swings >= swings.max() / 2))
    level = samples[:, column].min() + swings[column] / 2
    above = samples[:, column] >= level
    rises = np.flatnonzero(above[1:] & ~above[:-1])
    if len(rises) <= MIN_RETURN_PAIRS:
        return SectionReturns(np.zeros(0), samples[:0])
    # The brackets reach back a sample further, to the near side of a jump.
    low, high = window.times[np.maximum(rises - 1, 0)], window.times[rises + 1]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        beyond = coordinates(window.at(middle))[:, column] >= level
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    # With a delay, the state on the section does not tell two loops apart. Their lengths do.
    times, durations = high[:-1], np.diff(high)
    points = [coordinates(window.at(times + share * durations)) for share in (0, GENERIC_PHASE)]
    return SectionReturns(times, np.column_stack([*points, durations / durations.mean()]))
