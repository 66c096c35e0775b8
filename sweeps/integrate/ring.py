"""The past of a delay equation: a ring buffer of the accepted steps' interpolants.

A step reads only `SPAN` consecutive segments per delay, gathered once before its stages. It is
shortened if it would need more, which keeps searches out of the step loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.integrate.segment import Segment

SPAN = 4
CAPACITIES = (128, 2048, 65_536)  # segments; a cell moves up when its ring is full
_PARTS = len(Segment._fields)


class Ring(NamedTuple):
    """Segment i lies in slot i modulo the capacity, as its start time, length and coefficients."""

    slots: Any  # (capacity, 2 + 5 rows, lanes); within the step loop, lanes come first
    written: Any  # segments so far
    reading: Any  # per delay, the segment that holds t - tau


class Span(NamedTuple):
    """The segments that one step can read, per delay."""

    times: Array  # (delays, SPAN, lanes): their starts, infinite where not yet written
    lengths: Array
    pieces: Array  # (delays, SPAN, 5, rows, lanes)
    end: Array  # (delays, lanes): where they stop, infinite if they reach the present


def numbers_per_segment(rows: int) -> int:
    return 2 + _PARTS * rows


def empty(capacity: int, rows: int, delays: int, cells: int) -> Ring:
    slots = np.zeros((capacity, numbers_per_segment(rows), cells))
    slots[:, 1] = 1
    return Ring(slots, np.zeros(cells, np.int64), np.zeros((delays, cells), np.int64))


def enlarged(ring: Ring, capacity: int) -> Ring:
    """A stored ring with room for more segments."""
    old, rows, cells = ring.slots.shape
    slots = np.zeros((capacity, rows, cells))
    slots[:, 1] = 1
    segment = np.maximum(ring.written - old, 0) + np.arange(old)[:, None]
    cell = np.arange(cells)
    slots[segment % capacity, :, cell] = ring.slots[segment % old, :, cell]
    return ring._replace(slots=slots)


def coefficients(ring: Ring) -> np.ndarray:
    """A stored ring's segments, as (capacity, 5, rows, cells)."""
    capacity, _, cells = ring.slots.shape
    return ring.slots[:, 2:].reshape(capacity, _PARTS, -1, cells)


def with_coefficients(ring: Ring, pieces: np.ndarray) -> Ring:
    """A stored ring with the same times and other segments."""
    flat = pieces.reshape(len(pieces), -1, pieces.shape[-1])
    return ring._replace(slots=np.concatenate([ring.slots[:, :2], flat], axis=1))


def recall(ring: Ring, time: np.ndarray) -> np.ndarray:
    """The coordinates (rows, cells) that a stored ring holds for one time per cell."""
    starts, cells = ring.slots[:, 0], np.arange(len(time))
    written = np.arange(len(starts))[:, None] < ring.written
    written &= starts > 0  # also rules out the slots that an enlarged ring has not yet filled
    slot = np.argmax(np.where(written & (starts <= time), starts, -np.inf), axis=0)
    start, length = ring.slots[slot, :2, cells].T
    pieces = np.moveaxis(coefficients(ring)[slot, :, :, cells], 0, -1)
    return Segment(*pieces).at((time - start) / length)


def opened(ring: Ring) -> Ring:
    """The ring as the step loop holds it, with each lane's segments contiguous."""
    return ring._replace(slots=jnp.moveaxis(ring.slots, -1, 0))


def closed(ring: Ring) -> Ring:
    return ring._replace(slots=jnp.moveaxis(ring.slots, 0, -1))


def is_full(ring: Ring, capacity: int) -> Any:
    """Whether the next segment would overwrite one that is still needed."""
    return ring.written - ring.reading.min(axis=0) >= capacity


def span(ring: Ring) -> Span:
    """Gather what the next step can read."""
    capacity = ring.slots.shape[1]
    index = ring.reading[:, None] + jnp.arange(SPAN)[:, None]
    slots = jax.vmap(lambda own, at: own.at[at].get(mode="promise_in_bounds"), (0, -1), -1)(
        ring.slots, index % capacity
    )
    times = jnp.where(index < ring.written, slots[:, :, 0], jnp.inf)
    lengths = slots[:, :, 1]
    end = jnp.where(index[:, -1] + 1 < ring.written, times[:, -1] + lengths[:, -1], jnp.inf)
    pieces = slots[:, :, 2:].reshape(*times.shape[:2], _PARTS, -1, times.shape[-1])
    return Span(times, lengths, pieces, end)


def look_up(span: Span, time: Array) -> Array:
    """The coordinates (delays, rows, lanes) at one time per delay; it may lie ahead."""
    start, length, pieces = span.times[:, 0], span.lengths[:, 0], span.pieces[:, 0]
    for i in range(1, SPAN):
        later = time >= span.times[:, i]
        start = jnp.where(later, span.times[:, i], start)
        length = jnp.where(later, span.lengths[:, i], length)
        pieces = jnp.where(later[:, None, None], span.pieces[:, i], pieces)
    fraction = jnp.where(jnp.isfinite(start), (time - start) / length, 0)
    return Segment(*pieces.swapaxes(0, 1)).at(fraction[:, None])


def append(
    ring: Ring, span: Span, taken: Array, t: Array, h: Array, piece: Segment, delays: Array
) -> Ring:
    """Add the step from `t` to `t + h` in the lanes that took it, and move the readers on."""
    lanes, capacity, _ = ring.slots.shape
    record = jnp.concatenate([t[None], h[None], *piece]).T
    slot = jnp.where(taken, ring.written % capacity, capacity)
    slots = ring.slots.at[jnp.arange(lanes), slot].set(record, mode="drop", unique_indices=True)
    needed = t + h - delays
    passed = sum((needed >= span.times[:, i]).astype(int) for i in range(1, SPAN))
    reading = jnp.where(needed >= t, ring.written, ring.reading + passed)
    return Ring(slots, ring.written + taken, jnp.where(taken, reading, ring.reading))
