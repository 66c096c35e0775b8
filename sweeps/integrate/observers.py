"""What is noted at every step: the range covered, and returns to a starting point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.integrate import chart
from sweeps.integrate.segment import Segment
from sweeps.numerics.lanes import choose, fence

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
NOISE = 30  # tolerances: a wiggle this small may be the solver's own


class Extent(NamedTuple):
    """The range of each coordinate; when measured exactly, also its integral and its maxima."""

    low: Any
    high: Any
    integral: Any = None  # of the states, not of their logarithms
    peaks: Any = None


def start_extent(y: Array, exact: bool) -> Extent:
    return Extent(y, y, jnp.zeros_like(y), jnp.zeros_like(y)) if exact else Extent(y, y)


def extend(
    extent: Extent, piece: Segment, h: Array, log: Array, tolerance: Array, taken: Array
) -> Extent:
    """Add a step. An exact extent looks between its ends too."""
    end = piece.start + piece.change
    if extent.integral is None:
        grown = Extent(jnp.minimum(extent.low, end), jnp.maximum(extent.high, end))
        return choose(taken, grown, extent)
    first, last = piece.first_slope, piece.last_slope
    s = first / (first - last)
    s = jnp.clip(s - piece.slope(s) / piece.curvature(s), 0, 1)
    turn = fence(jnp.where((first * last < 0) & (s == s), piece.at(s), end))
    mean = sum(chart.to_states(piece.at(node), log) for node in _GAUSS) / 2
    grown = Extent(
        jnp.minimum(extent.low, jnp.minimum(end, turn)),
        jnp.maximum(extent.high, jnp.maximum(end, turn)),
        extent.integral + h * mean,
        extent.peaks + ((first > 0) & (last <= 0) & (first - last > NOISE * tolerance)),
    )
    return choose(taken, grown, extent)


class Section(NamedTuple):
    """A plane through an anchor point, or for a forced model the multiples of its period."""

    t: Any
    y: Any
    normal: Any  # all zero for the direction of motion
    weight: Any  # per state, in distances
    near: Any  # a return counts if it is within this share of the orbit's reach


class Returns(NamedTuple):
    """The near returns to a section's anchor. Distances are squared while stepping."""

    reach: Any  # the greatest distance from the anchor
    count: Any
    t: Any  # of the latest
    y: Any
    worst: Any  # the greatest distance among them
    best: Any  # and the least
    shortest: Any  # time between two
    longest: Any


def start_returns(section: Section) -> Returns:
    zero = jnp.zeros_like(section.t)
    return Returns(zero, zero, section.t, section.y, zero, zero + jnp.inf, zero + jnp.inf, zero)


def squared_distance(offset: Array, weight: Array) -> Any:
    return sum((weight * offset) ** 2)


def crossing(section: Section, piece: Segment) -> tuple[Array, Array]:
    """Whether a step crosses the plane forwards, and at what fraction of its length."""
    moved = piece._replace(start=piece.start - section.y)
    side = Segment(*(sum(section.normal * part) for part in moved))
    after = sum(section.normal * (piece.start + piece.change - section.y))
    s = -side.start / side.change
    for _ in range(2):
        s = jnp.clip(s - side.at(s) / side.slope(s), 0, 1)
    s = fence(jnp.where((side.start < 0) & (after >= 0), s, jnp.nan))
    return s == s, s


def note_return(returns: Returns, near: Array, t: Array, y: Array, distance: Array) -> Returns:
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
