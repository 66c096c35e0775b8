"""What each path did over a stretch of steps."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Window(NamedTuple):
    """Per path, and from `mean` on per state too. A level is the logarithm of a state's size."""

    time: Any
    status: Any  # at its end
    distance: Any  # the farthest from the noise's centre, relatively
    stretch: Any  # the change in the logarithm of that distance
    mean: Any
    scatter: Any  # the integral of the squared deviation from the mean
    drift: Any  # the integral of the coordinate's drift
    noise: Any  # and of its noise
    change: Any  # of the coordinate
    growth: Any  # the integral of the growth per head, without its noise where that is known
    low: Any
    high: Any
    bottom: Any  # the level of `low`
    top: Any  # the level of the greatest size
    final: Any  # the level at its end

    @property
    def variance(self) -> np.ndarray:
        return self.per_time(self.scatter)

    def per_time(self, total: np.ndarray) -> np.ndarray:
        """An integral as a time average; zero for a path that had already stopped."""
        return total / np.where(self.time > 0, self.time, np.inf)

    def by_cell(self, paths: int) -> "Window":
        """The same, with its last axis split into cells and paths."""
        return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], -1, paths), self)


def joined(early: Window | None, late: Window) -> Window:
    """One window from two that follow each other."""
    if early is None:
        return late
    time = early.time + late.time
    share = late.time / np.where(time > 0, time, 1)
    gap = late.mean - early.mean
    return Window(
        time=time,
        status=late.status,
        distance=np.maximum(early.distance, late.distance),
        stretch=early.stretch + late.stretch,
        mean=(1 - share) * early.mean + share * late.mean,
        scatter=early.scatter + late.scatter + gap**2 * share * early.time,
        drift=early.drift + late.drift,
        noise=early.noise + late.noise,
        change=early.change + late.change,
        growth=early.growth + late.growth,
        low=np.minimum(early.low, late.low),
        high=np.maximum(early.high, late.high),
        bottom=np.minimum(early.bottom, late.bottom),
        top=np.maximum(early.top, late.top),
        final=late.final,
    )
