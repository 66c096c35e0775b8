"""What is noted at every step: the range covered, and the returns to a Poincaré section."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.integrate import chart
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows.interpolant import Interpolant

SOLVER_NOISE = 30  # tolerances: a wiggle this small may be the solver's error
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


def extend(
    extent: Extent, step: Interpolant, h: Lanes, log: chart.IsLog, allowed_error: PerState
) -> Extent:
    """The extent with one more step. An exact one takes in an extremum between its ends too."""
    end = step.start + step.change
    if extent.integral is None:
        return Extent(jnp.minimum(extent.low, end), jnp.maximum(extent.high, end))
    first, last = step.first_slope, step.last_slope
    s = fence(first / (first - last))
    s = fence(jnp.clip(s - step.slope(s) / step.curvature(s), 0, 1))
    extremum = fence(jnp.where((first * last < 0) & ~jnp.isnan(s), step.at(s), end))
    mean = sum(chart.to_states(step.at(node), log) for node in _GAUSS_NODES) / 2
    has_peak = (first > 0) & (last <= 0) & (first - last > SOLVER_NOISE * allowed_error)
    low, high = jnp.minimum(end, extremum), jnp.maximum(end, extremum)
    return extent.merged(Extent(low, high, h * mean, has_peak))


class Section(NamedTuple):
    """A Poincaré section: the plane across the flow through a point of the orbit, its anchor.

    For a forced flow it is the multiples of the period instead.
    """

    t: Lanes
    y: PerState
    weight: PerState  # of each coordinate in distances
    radius: Lanes  # within which a return counts, as a share of the orbit's diameter
    past: Array | None = None  # the coordinates each delay before the anchor

    def squared_distance(self, offset: PerState) -> Lanes:
        return ((self.weight * offset) ** 2).sum(axis=0)

    def crossing(self, normal: PerState, step: Interpolant) -> Lanes:
        """The fraction of a step at which it crosses the plane forwards, or NaN."""
        centred = step._replace(start=step.start - self.y)
        height = Interpolant(*((normal * part).sum(axis=0) for part in centred))
        last_height = (normal * (step.start + step.change - self.y)).sum(axis=0)
        s = -height.start / height.change
        for _ in range(2):  # Newton's method, from the secant's root
            s = jnp.clip(s - height.at(s) / height.slope(s), 0, 1)
        return fence(jnp.where((height.start < 0) & (last_height >= 0), s, jnp.nan))


class Returns(NamedTuple):
    """The returns to a section that came near its anchor. A run holds the distances squared."""

    diameter: Lanes  # the orbit's greatest distance from the anchor
    number: Lanes
    t: Lanes  # of the latest
    y: PerState
    farthest: Lanes  # distance of a return from the anchor
    nearest: Lanes
    shortest: Lanes  # time between two returns
    longest: Lanes

    @classmethod
    def initial(cls, section: Section) -> "Returns":
        zero = jnp.zeros_like(section.t)
        distances = {"diameter": zero, "farthest": zero, "nearest": zero + jnp.inf}
        times = {"t": section.t, "shortest": zero + jnp.inf, "longest": zero}
        return cls(number=zero, y=section.y, **distances, **times)

    def with_return(self, is_near: Flags, t: Lanes, y: PerState, distance: Lanes) -> "Returns":
        counted = self._replace(
            number=self.number + 1,
            t=t,
            y=y,
            farthest=jnp.maximum(self.farthest, distance),
            nearest=jnp.minimum(self.nearest, distance),
            shortest=jnp.minimum(self.shortest, t - self.t),
            longest=jnp.maximum(self.longest, t - self.t),
        )
        return choose(is_near, counted, self)

    def unsquared(self) -> "Returns":
        distances = "diameter", "farthest", "nearest"
        return self._replace(**{name: jnp.sqrt(getattr(self, name)) for name in distances})
