"""The past of a delay equation: a ring buffer of the accepted steps' interpolants.

A step reads only `SPAN` consecutive segments per delay, gathered once before its stages. It is
shortened if it would need more, which keeps searches out of the step loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend import compiler
from sweeps.backend.lanes import fence
from sweeps.backend.stages import Resident
from sweeps.integrate.clock import COINCIDENT
from sweeps.integrate.flows.segment import Segment

SPAN = 4
CAPACITIES = (
    128,
    2048,
    65_536,
)  # powers of two; a cell starts afresh in the next if its ring fills
_JUMP = 1e-13  # of a coordinate: a smaller gap between two segments is rounding
_FOR_EVER = 1e150
_PARTS = len(Segment._fields)


class Ring(NamedTuple):
    """Segment i lies in slot i modulo the capacity, as its start time, length and coefficients."""

    slots: Any  # an array (capacity, 2 + 5 rows, lanes); within the step loop, a `Resident`
    written: Array  # segments so far
    reading: Array  # per delay, the segment that holds t - tau


class Span(NamedTuple):
    """The segments that one step can read, per delay."""

    times: Array  # (delays, SPAN, lanes): their starts, infinite where not yet written
    slots: Array  # (delays, SPAN, 2 + 5 rows, lanes)
    end: Array  # (delays, lanes): where they stop, infinite if they reach the present
    latest: Array  # (2 + 5 rows, lanes): the newest segment
    jump: Array | None = None  # (delays, lanes): when each delay next reaches a jump of the state
    before_jump: Array | None = None  # (delays, 2 + 5 rows, lanes): the segment that ends there


def numbers_per_segment(rows: int) -> int:
    return 2 + _PARTS * rows


def constant(capacity: int, delays: int, y: Array) -> Ring:
    """A ring whose one segment says that the coordinates were `y` at all times before zero."""
    zero = jnp.zeros_like(y[:1])
    first = jnp.concatenate([zero - _FOR_EVER, zero + _FOR_EVER, y, *[0 * y] * (_PARTS - 1)])
    slots = jnp.broadcast_to(first, (capacity, *first.shape))
    return Ring(slots, jnp.ones(y.shape[-1], int), jnp.zeros((delays, y.shape[-1]), int))


def transformed(ring: Ring, change: Callable[[Array], Array]) -> Ring:
    """A ring with the same times, whose segments (capacity, 5, rows, lanes) have been changed."""
    capacity, _, lanes = ring.slots.shape
    pieces = change(ring.slots[:, 2:].reshape(capacity, _PARTS, -1, lanes))
    slots = jnp.concatenate([ring.slots[:, :2], pieces.reshape(capacity, -1, lanes)], axis=1)
    return ring._replace(slots=slots)


def recall(ring: Ring, times: Array) -> tuple[Array, Array]:
    """The coordinates (times, rows, lanes) that a ring holds, and their derivatives."""
    starts = ring.slots[:, 0]
    written = jnp.arange(len(starts))[:, None] < ring.written
    slot = jnp.where(written & (starts <= times[:, None]), starts, -jnp.inf).argmax(axis=1)
    found = jnp.take_along_axis(ring.slots, slot[:, None], axis=0)
    piece = segment(found)
    s = (times[:, None] - found[:, :1]) / found[:, 1:2]
    return piece.at(s), piece.slope(s) / found[:, 1:2]


def opened(ring: Ring) -> Ring:
    """The ring as the step loop takes it, with each lane's segments contiguous."""
    return ring._replace(
        slots=Resident(
            compiler.in_memory(jnp.moveaxis(ring.slots, -1, 0)), jnp.arange(len(ring.written))
        )
    )


def closed(ring: Ring) -> Ring:
    return ring._replace(slots=jnp.moveaxis(ring.slots.table, 0, -1))


def is_full(ring: Ring, capacity: int) -> Array:
    """Whether the next segment would overwrite one that is still needed."""
    return ring.written - ring.reading.min(axis=0) >= capacity


def span(ring: Ring) -> Span:
    """Gather what the next step can read."""
    (table, own), capacity = ring.slots, ring.slots.table.shape[1]
    index = ring.reading[:, None] + jnp.arange(SPAN)[:, None]
    slots, latest = (
        fence(table.at[own, at & capacity - 1].get(mode="promise_in_bounds").swapaxes(-1, -2))
        for at in (index, ring.written - 1)
    )
    times = jnp.where(index < ring.written, slots[:, :, 0], jnp.inf)
    end = jnp.where(index[:, -1] + 1 < ring.written, times[:, -1] + slots[:, -1, 1], jnp.inf)
    return Span(fence(times), slots, end, latest)


def up_to_jump(span: Span, t: Array, delays: Array, n: int) -> Span:
    """The span as a step from `t` reads it after events: on one side of each jump only."""
    jumps = jumps_to(span.slots[:, :-1], span.slots[:, 1:, 2 : 2 + n])
    reached = jnp.where(jumps, span.times[:, 1:] + delays[:, None], jnp.inf)
    passed = reached <= t * (1 + COINCIDENT)
    coming = jnp.where(passed, jnp.inf, reached)
    jump = coming.min(axis=1)
    hidden = span.times[:, 1:] + delays[:, None] >= jump[:, None]
    times = jnp.where(passed, -jnp.inf, jnp.where(hidden, jnp.inf, span.times[:, 1:]))
    # Whether the last segment ends in a jump cannot be seen.
    end = jnp.where(span.end < jnp.inf, span.times[:, -1], jnp.inf)
    before = jnp.take_along_axis(span.slots, coming.argmin(axis=1)[:, None, None], 1)[:, 0]
    return Span(span.times.at[:, 1:].set(times), span.slots, end, span.latest, jump, before)


def jumps_to(slots: Array, y: Array) -> Array:
    """Whether segments (..., 2 + 5 rows, lanes) end elsewhere than at these coordinates."""
    start, change, *_ = (part[..., : y.shape[-2], :] for part in segment(slots))
    return (jnp.abs(start + change - y) > _JUMP * (jnp.abs(start) + jnp.abs(change))).any(axis=-2)


def segment(slots: Array) -> Segment:
    return Segment(*jnp.split(slots[..., 2:, :], _PARTS, axis=-2))


def look_up(span: Span, time: Array) -> Array:
    """The coordinates (delays, rows, lanes) at one time per delay; it may lie ahead."""

    def chosen(rows: slice) -> Array:
        found = span.slots[:, 0, rows]
        for i in range(1, SPAN):
            found = jnp.where((time >= span.times[:, i])[:, None], span.slots[:, i, rows], found)
        return found

    n = (span.slots.shape[2] - 2) // _PARTS
    fraction = fence((time[:, None] - chosen(slice(0, 1))) / chosen(slice(1, 2)))
    return Segment(*(chosen(slice(2 + i * n, 2 + (i + 1) * n)) for i in range(_PARTS))).at(fraction)


def ahead(span: Span, time: Array) -> Array:
    """The coordinates (rows, lanes) to which the newest segment leads."""
    fraction = (time - span.latest[0]) / span.latest[1]
    return segment(span.latest).at(fraction)


def append(
    ring: Ring, span: Span, taken: Array, t: Array, h: Array, piece: Segment, delays: Array
) -> Ring:
    """Add the step from `t` to `t + h` in the lanes that took it, and move the readers on."""
    (table, own), capacity = ring.slots, ring.slots.table.shape[1]
    record = jnp.concatenate([t[None], h[None], *piece]).T
    slot = jnp.where(taken, ring.written & capacity - 1, capacity)
    slots = Resident(table.at[own, slot].set(record, mode="drop"), own)
    needed = t + h - delays
    passed = sum((needed >= span.times[:, i]).astype(int) for i in range(1, SPAN))
    reading = jnp.where(needed >= t, ring.written, ring.reading + passed)
    return Ring(slots, ring.written + taken, jnp.where(taken, reading, ring.reading))
