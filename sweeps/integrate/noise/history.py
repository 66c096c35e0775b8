"""The past of a noisy delay equation: a ring buffer of points, joined by straight lines.

A path is too rough for a higher order to help. A point is kept once enough time has passed since
the last, so the buffer always spans the longest delay, however short the steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from sweeps.backend import compiler
from sweeps.backend.stages import Counts, Flags, Lanes, PerState

POINTS_PER_READ = 4  # that one step can read for each delay; one that needs more is shortened
MAX_STEPS_PER_POINT = 2  # of the history; where steps are shorter still, it needs more points
CAPACITY_FACTOR = 4  # between the sizes of history that are compiled


class PathHistory(NamedTuple):
    """Point i lies in slot i modulo the capacity, as its time and its coordinates."""

    slots: Float[Array, "capacity 1+states lanes"]  # within the step loop, lanes come first
    written: Counts  # points so far
    last_time: Lanes  # of the newest point
    read_index: Int[Array, "delays lanes"]  # of the last point at or before t - tau


class Excerpt(NamedTuple):
    """The points that one step can read. The present stands in for those not yet written."""

    times: Float[Array, "delays points lanes"]
    points: Float[Array, "delays points states lanes"]
    written: Bool[Array, "delays points lanes"]


def initial(capacity: int, num_delays: int, y: PerState) -> PathHistory:
    """A history that holds the coordinates `y` at time zero."""
    states, lanes = y.shape
    slots = jnp.zeros((capacity, 1 + states, lanes)).at[0, 1:].set(y)
    read_index = jnp.zeros((num_delays, lanes), int)
    return PathHistory(slots, jnp.ones(lanes, int), jnp.zeros(lanes), read_index)


def num_enlargements(capacity: int, steps_per_delay: Array | float) -> Array:
    """How often the history must grow by `CAPACITY_FACTOR` to follow a delay of so many steps."""
    capacities = capacity * float(CAPACITY_FACTOR) ** np.arange(12)  # the last fits in no memory
    return (steps_per_delay > MAX_STEPS_PER_POINT * capacities).sum()


def lanes_first(past: PathHistory) -> PathHistory:
    """The history as the step loop holds it, with each lane's points contiguous."""
    return past._replace(slots=compiler.in_memory(jnp.moveaxis(past.slots, -1, 0)))


def lanes_last(past: PathHistory) -> PathHistory:
    return past._replace(slots=jnp.moveaxis(past.slots, 0, -1))


def read(past: PathHistory, t: Lanes, y: PerState) -> Excerpt:
    """Gather the points that the step from `(t, y)` can read."""
    index = past.read_index[:, None] + jnp.arange(POINTS_PER_READ)[:, None]
    lanes, capacity, _ = past.slots.shape  # the capacity is a power of two
    slots = past.slots.at[jnp.arange(lanes), index & (capacity - 1)].get(mode="promise_in_bounds")
    slots, written = slots.swapaxes(-1, -2), index < past.written
    times = jnp.where(written, slots[:, :, 0], t)
    return Excerpt(times, jnp.where(written[:, :, None], slots[:, :, 1:], y), written)


def longest_step(excerpt: Excerpt, t: Lanes, delays: Array) -> Lanes:
    """The longest step from `t` whose delayed times all lie within the excerpt."""
    return jnp.where(excerpt.written[:, -1], excerpt.times[:, -1] + delays - t, jnp.inf).min(axis=0)


def interpolate(excerpt: Excerpt, time: Array, stage_time: Lanes, stage: PerState) -> Array:
    """The coordinates (delays, states, lanes) at one time for each delay.

    A time within the step lies on the line to the solver's stage, so a delay of zero is exact.
    """
    times = [*excerpt.times.swapaxes(0, 1), stage_time]
    points = [*excerpt.points.swapaxes(0, 1), stage]
    value = points[0]
    for i in range(POINTS_PER_READ):
        length = times[i + 1] - times[i]
        share = jnp.where(length > 0, (time - times[i]) / length, 1)[:, None]
        between = points[i] + share * (points[i + 1] - points[i])
        value = jnp.where((time > times[i])[:, None], between, value)
    return value


def append(
    past: PathHistory, excerpt: Excerpt, stepped: Flags, t: Lanes, y: PerState, delays: Array
) -> PathHistory:
    """Keep the point `(t, y)` in the lanes where one is due, and move `read_index` on."""
    lanes, capacity, _ = past.slots.shape
    due = stepped & (t - past.last_time >= jnp.max(delays, axis=0) / (capacity - POINTS_PER_READ))
    slot = jnp.where(due, past.written & (capacity - 1), capacity)
    point = jnp.concatenate([t[None], y]).T
    slots = past.slots.at[jnp.arange(lanes), slot].set(point, mode="drop", unique_indices=True)
    passed = excerpt.written & (excerpt.times <= (t - delays)[:, None])
    read_index = past.read_index + sum(passed[:, i].astype(int) for i in range(1, POINTS_PER_READ))
    return PathHistory(slots, past.written + due, jnp.where(due, t, past.last_time), read_index)
