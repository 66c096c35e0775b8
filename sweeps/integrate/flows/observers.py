"""What is noted at every step: the range covered, and the returns to a Poincare section."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.integrate import chart
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows.segment import Segment

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
NOISE = 30  # tolerances: a wiggle this small may be the solver's own


def start_extent(y: PerState, exact: bool) -> Extent:
    return Extent(y, y, jnp.zeros_like(y), jnp.zeros_like(y)) if exact else Extent(y, y)


def extend(
    extent: Extent, piece: Segment, h: Lanes, log: chart.Log, tolerance: PerState, taken: Flags
) -> Extent:
    """Add a step. An exact extent looks between its ends too."""
    end = piece.start + piece.change
    if extent.integral is None:
        return choose(
            taken, Extent(jnp.minimum(extent.low, end), jnp.maximum(extent.high, end)), extent
        )
    first, last = piece.first_slope, piece.last_slope
    s = fence(first / (first - last))
    s = fence(jnp.clip(s - piece.slope(s) / piece.curvature(s), 0, 1))
    turn = fence(jnp.where((first * last < 0) & (s == s), piece.at(s), end))
    mean = sum(chart.to_states(piece.at(node), log) for node in _GAUSS) / 2
    peak = (first > 0) & (last <= 0) & (first - last > NOISE * tolerance)
    own = Extent(jnp.minimum(end, turn), jnp.maximum(end, turn), h * mean, peak)
    return choose(taken, extent.merged(own), extent)


class Section(NamedTuple):
    """The plane across the flow through an anchor; if forced, the multiples of the period."""

    t: Lanes
    y: PerState
    weight: PerState  # in distances
    near: Lanes  # a return counts if it is within this share of the orbit's reach
    past: Array | None = None  # the anchor's, one delay ago

    def squared_distance(self, offset: PerState) -> Lanes:
        return ((self.weight * offset) ** 2).sum(axis=0)


class Returns(NamedTuple):
    """The near returns to a section's anchor. A run holds the distances squared."""

    reach: Lanes  # the greatest distance from the anchor
    count: Lanes  # type: ignore[assignment]
    t: Lanes  # of the latest
    y: PerState
    worst: Lanes  # the greatest distance among them
    best: Lanes  # and the least
    shortest: Lanes  # time between two
    longest: Lanes

    def rooted(self) -> "Returns":
        reach, worst, best = (jnp.sqrt(d) for d in (self.reach, self.worst, self.best))
        return self._replace(reach=reach, worst=worst, best=best)


def start_returns(section: Section) -> Returns:
    zero = jnp.zeros_like(section.t)
    return Returns(zero, zero, section.t, section.y, zero, zero + jnp.inf, zero + jnp.inf, zero)


def crossing(section: Section, normal: PerState, piece: Segment) -> Lanes:
    """The fraction of a step at which it crosses the plane forwards, or NaN."""
    moved = piece._replace(start=piece.start - section.y)
    side = Segment(*((normal * part).sum(axis=0) for part in moved))
    after = (normal * (piece.start + piece.change - section.y)).sum(axis=0)
    s = -side.start / side.change
    for _ in range(2):
        s = jnp.clip(s - side.at(s) / side.slope(s), 0, 1)
    return fence(jnp.where((side.start < 0) & (after >= 0), s, jnp.nan))


def note_return(returns: Returns, near: Flags, t: Lanes, y: PerState, distance: Lanes) -> Returns:
    """Count a return in the lanes where it is near."""
    gap = t - returns.t
    noted = Returns(
        returns.reach,
        returns.count + 1,
        t,
        y,
        jnp.maximum(returns.worst, distance),
        jnp.minimum(returns.best, distance),
        jnp.minimum(returns.shortest, gap),
        jnp.maximum(returns.longest, gap),
    )
    return choose(near, noted, returns)
