"""The past of a noisy delay equation: a ring of points, joined by straight lines.

A path is too rough for a higher order to help. A point is kept once enough time has passed since
the last, so the ring always spans the longest delay, however short the steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from sweeps.backend import compiler
from sweeps.backend.stages import Counts, Lanes, PerState

SPAN = 4  # points that one step can read, per delay; a step that would need more is shortened


class Trail(NamedTuple):
    """Point i lies in slot i modulo the capacity, as its time and its coordinates."""

    slots: Float[Array, "capacity 1+states lanes"]  # within the step loop, lanes come first
    written: Counts  # points so far
    latest: Lanes  # the time of the last
    reading: Int[Array, "delays lanes"]  # the last point at or before t - tau


class Span(NamedTuple):
    """The points that one step can read. The present stands in for those not yet written."""

    times: Float[Array, "delays span lanes"]
    points: Float[Array, "delays span states lanes"]
    written: Bool[Array, "delays span lanes"]


def begin(capacity: int, delays: int, y: PerState) -> Trail:
    """A trail that holds the coordinates `y` at time zero."""
    states, lanes = y.shape
    slots = jnp.zeros((capacity, 1 + states, lanes)).at[0, 1:].set(y)
    return Trail(slots, jnp.ones(lanes, int), jnp.zeros(lanes), jnp.zeros((delays, lanes), int))


def opened(trail: Trail) -> Trail:
    """The trail as the step loop holds it, with each lane's points contiguous."""
    return trail._replace(slots=compiler.in_memory(jnp.moveaxis(trail.slots, -1, 0)))


def closed(trail: Trail) -> Trail:
    return trail._replace(slots=jnp.moveaxis(trail.slots, 0, -1))


def span(trail: Trail, t: Array, y: Array) -> Span:
    """Gather what the step from `(t, y)` can read."""
    index = trail.reading[:, None] + jnp.arange(SPAN)[:, None]
    lanes, capacity, _ = trail.slots.shape  # which is a power of two
    slots = trail.slots.at[jnp.arange(lanes), index & capacity - 1].get(mode="promise_in_bounds")
    slots = slots.swapaxes(-1, -2)
    written = index < trail.written
    times = jnp.where(written, slots[:, :, 0], t)
    return Span(times, jnp.where(written[:, :, None], slots[:, :, 1:], y), written)


def longest_step(span: Span, t: Array, delays: Array) -> Array:
    """How far a step can go on these points."""
    return jnp.min(jnp.where(span.written[:, -1], span.times[:, -1] + delays - t, jnp.inf), axis=0)


def look_up(span: Span, time: Array, stage_time: Array, stage: Array) -> Array:
    """The coordinates (delays, states, lanes) at one time per delay.

    A time within the step lies on the line to the solver's stage, so a delay of zero is exact.
    """
    times = [*span.times.swapaxes(0, 1), stage_time]
    points = [*span.points.swapaxes(0, 1), stage]
    value = points[0]
    for i in range(SPAN):
        length = times[i + 1] - times[i]
        share = jnp.where(length > 0, (time - times[i]) / length, 1)[:, None]
        between = points[i] + share * (points[i + 1] - points[i])
        value = jnp.where((time > times[i])[:, None], between, value)
    return value


def append(trail: Trail, span: Span, taken: Array, t: Array, y: Array, delays: Array) -> Trail:
    """Keep the point `(t, y)` where it is due, and move the readers on."""
    lanes, capacity, _ = trail.slots.shape
    due = taken & (t - trail.latest >= jnp.max(delays, axis=0) / (capacity - SPAN))
    slot = jnp.where(due, trail.written & (capacity - 1), capacity)
    point = jnp.concatenate([t[None], y]).T
    slots = trail.slots.at[jnp.arange(lanes), slot].set(point, mode="drop", unique_indices=True)
    passed = span.written & (span.times <= (t - delays)[:, None])
    reading = trail.reading + sum(passed[:, i].astype(int) for i in range(1, SPAN))
    return Trail(slots, trail.written + due, jnp.where(due, t, trail.latest), reading)
