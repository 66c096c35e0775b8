"""The past of a delay equation: a ring buffer of segments, one for each accepted step.

A segment is one column of numbers: its start time, its length, and its interpolant's coefficients.
A step reads only `SPAN_SEGMENTS` consecutive ones per delay, gathered once before its stages. It is
shortened if it would need more, which keeps searches out of the step loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend import compiler
from sweeps.backend.lanes import fence
from sweeps.backend.stages import Resident
from sweeps.integrate.flows.interpolant import Interpolant
from sweeps.integrate.schedule import COINCIDENT

SPAN_SEGMENTS = 4
CAPACITIES = 128, 2048, 65_536  # powers of two; a cell whose ring fills starts afresh in the next
_LEAST_JUMP = 1e-13  # relative: a smaller gap between two segments is rounding
_FOR_EVER = 1e150
START_ROW, LENGTH_ROW, _HEADER = 0, 1, 2  # a segment's first two rows, and their count
_COEFFICIENTS = len(Interpolant._fields)


class Ring(NamedTuple):
    """Segment i lies in slot i modulo the capacity."""

    slots: Any  # an array (capacity, segment, lanes); within the step loop, a `Resident`
    written: Array  # segments so far
    reading: Array  # per delay, the number of the segment that holds t - tau


class Span(NamedTuple):
    """The segments that one step can read, per delay."""

    times: Array  # (delays, SPAN_SEGMENTS, lanes): their starts, infinite where not yet written
    segments: Array  # (delays, SPAN_SEGMENTS, segment, lanes)
    end: Array  # (delays, lanes): where they stop, infinite if they reach the present
    latest: Array  # (segment, lanes): the newest segment of all
    next_jump: Array | None = None  # (delays, lanes): when each delay next reaches a jump
    before_jump: Array | None = None  # (delays, segment, lanes): the segment that ends there
    states_jump: Array | None = None  # (delays, lanes): whether they do there, or only a tangent


def segment_size(rows: int) -> int:
    return _HEADER + _COEFFICIENTS * rows


def interpolant_of(segments: Array) -> Interpolant:
    return Interpolant(*jnp.split(segments[..., _HEADER:, :], _COEFFICIENTS, axis=-2))


def constant(capacity: int, num_delays: int, y: Array) -> Ring:
    """A ring whose one segment says that the coordinates were `y` at all times before zero."""
    zero, lanes = jnp.zeros_like(y[:1]), y.shape[-1]
    first = jnp.concatenate([zero - _FOR_EVER, zero + _FOR_EVER, y, *[0 * y] * (_COEFFICIENTS - 1)])
    slots = jnp.broadcast_to(first, (capacity, *first.shape))
    return Ring(slots, jnp.ones(lanes, int), jnp.zeros((num_delays, lanes), int))


def map_coefficients(ring: Ring | None, function: Callable[[Array], Array]) -> Ring | None:
    """Apply a function to the interpolants, as an array (capacity, coefficients, rows, lanes)."""
    if ring is None:
        return None
    capacity, _, lanes = ring.slots.shape
    header, old = ring.slots[:, :_HEADER], ring.slots[:, _HEADER:]
    new = function(old.reshape(capacity, _COEFFICIENTS, -1, lanes)).reshape(capacity, -1, lanes)
    return ring._replace(slots=jnp.concatenate([header, new], axis=1))


def evaluate(ring: Ring, times: Array) -> tuple[Array, Array]:
    """The coordinates (times, rows, lanes) and their derivatives, found by bisection."""
    capacity, starts = len(ring.slots), ring.slots[:, START_ROW]
    number = jnp.broadcast_to(jnp.maximum(ring.written - capacity, 0), times.shape)
    for halvings in range(1, capacity.bit_length()):
        later = number + (capacity >> halvings)
        has_begun = jnp.take_along_axis(starts, later & capacity - 1, axis=0) <= times
        number = jnp.where((later < ring.written) & has_begun, later, number)
    segments = jnp.take_along_axis(ring.slots, (number & capacity - 1)[:, None], axis=0)
    interpolant, length = interpolant_of(segments), segments[:, LENGTH_ROW, None]
    s = (times[:, None] - segments[:, START_ROW, None]) / length
    return interpolant.at(s), interpolant.slope(s) / length


def to_resident(ring: Ring) -> Ring:
    """The ring as the step loop takes it, with each lane's segments contiguous."""
    table = compiler.in_memory(jnp.moveaxis(ring.slots, -1, 0))
    return ring._replace(slots=Resident(table, jnp.arange(len(ring.written))))


def from_resident(ring: Ring) -> Ring:
    return ring._replace(slots=jnp.moveaxis(ring.slots.table, 0, -1))


def is_full(ring: Ring, capacity: int) -> Array:
    """Whether the next segment would overwrite one that is still needed."""
    return ring.written - ring.reading.min(axis=0) >= capacity


def gather_span(ring: Ring) -> Span:
    (table, cell), capacity = ring.slots, ring.slots.table.shape[1]
    index = ring.reading[:, None] + jnp.arange(SPAN_SEGMENTS)[:, None]
    segments, latest = (
        fence(table.at[cell, at & capacity - 1].get(mode="promise_in_bounds").swapaxes(-1, -2))
        for at in (index, ring.written - 1)
    )
    times = jnp.where(index < ring.written, segments[:, :, START_ROW], jnp.inf)
    has_more = index[:, -1] + 1 < ring.written
    end = jnp.where(has_more, times[:, -1] + segments[:, -1, LENGTH_ROW], jnp.inf)
    return Span(fence(times), segments, end, latest)


def split_at_jumps(span: Span, t: Array, delays: Array, n: int) -> Span:
    """The span that a step from `t` may read if events make the `n` states jump.

    Segments on the far side of a jump are hidden, so that no stage reads across it. A tangent also
    jumps wherever the states have a corner, and no error control would notice a step across that.
    """
    starts, earlier = span.times[:, 1:], span.segments[:, :-1]
    later = interpolant_of(span.segments[:, 1:]).start
    jumps = ends_away_from(earlier, later)
    of_states = ends_away_from(earlier, later[:, :, :n])
    reached_at = jnp.where(jumps, starts + delays[:, None], jnp.inf)
    passed = reached_at <= t * (1 + COINCIDENT)
    coming = jnp.where(passed, jnp.inf, reached_at)
    next_jump, which = coming.min(axis=1), coming.argmin(axis=1)
    hidden = starts + delays[:, None] >= next_jump[:, None]
    starts = jnp.where(passed, -jnp.inf, jnp.where(hidden, jnp.inf, starts))
    return span._replace(
        times=span.times.at[:, 1:].set(starts),
        # Whether the last segment ends in a jump cannot be seen, so it is left out.
        end=jnp.where(span.end < jnp.inf, span.times[:, -1], jnp.inf),
        next_jump=next_jump,
        before_jump=jnp.take_along_axis(span.segments, which[:, None, None], 1)[:, 0],
        states_jump=jnp.take_along_axis(of_states, which[:, None], 1)[:, 0],
    )


def ends_away_from(segments: Array, y: Array) -> Array:
    """Whether segments (..., segment, lanes) end elsewhere than at the coordinates `y`."""
    interpolant = interpolant_of(segments).first_rows(y.shape[-2])
    start, change = interpolant.start, interpolant.change
    rounding = _LEAST_JUMP * (jnp.abs(start) + jnp.abs(change))
    return (jnp.abs(start + change - y) > rounding).any(axis=-2)


def interpolate(span: Span, time: Array) -> Array:
    """The coordinates (delays, rows, lanes) at one time per delay, extrapolated if need be."""

    def of_segment(first_row: int, count: int) -> Array:
        rows = span.segments[:, :, first_row : first_row + count]
        chosen = rows[:, 0]
        for i in range(1, SPAN_SEGMENTS):
            chosen = jnp.where((time >= span.times[:, i])[:, None], rows[:, i], chosen)
        return chosen

    n = (span.segments.shape[2] - _HEADER) // _COEFFICIENTS
    s = fence((time[:, None] - of_segment(START_ROW, 1)) / of_segment(LENGTH_ROW, 1))
    return Interpolant(*(of_segment(_HEADER + i * n, n) for i in range(_COEFFICIENTS))).at(s)


def extrapolate(span: Span, time: Array) -> Array:
    """The coordinates (rows, lanes) to which the newest segment leads."""
    return interpolant_of(span.latest).at((time - span.latest[START_ROW]) / span.latest[LENGTH_ROW])


def append(
    ring: Ring, span: Span, accepted: Array, t: Array, h: Array, step: Interpolant, delays: Array
) -> Ring:
    """Add the step from `t` to `t + h` in the lanes that accepted it, and move the readers on."""
    (table, cell), capacity = ring.slots, ring.slots.table.shape[1]
    segment = jnp.concatenate([t[None], h[None], *step]).T
    slot = jnp.where(accepted, ring.written & capacity - 1, capacity)
    slots = Resident(table.at[cell, slot].set(segment, mode="drop"), cell)
    needed = t + h - delays
    passed = sum((needed >= span.times[:, i]).astype(int) for i in range(1, SPAN_SEGMENTS))
    reading = jnp.where(needed >= t, ring.written, ring.reading + passed)
    return Ring(slots, ring.written + accepted, jnp.where(accepted, reading, ring.reading))
