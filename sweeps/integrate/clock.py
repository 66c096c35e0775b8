"""Where a lane is among the stops of its inputs.

A forced model is always shown the phase within its period, kept a little inside the piece between
two stops. So a step feels one side of a switch only, and rounding does not grow with time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

INSIDE = 1e-12  # of the period: rounding may put a switch this far from its stop
ROUNDING = 4 * np.finfo(float).eps  # of a time
SMALLEST_TABLE = 8  # tables grow by this factor, since each size is compiled


class Piece(NamedTuple):
    """The stretch of a forcing period that a lane is in."""

    origin: Array  # the time at which the period began
    phase: Array  # the lane's
    start: Array  # these two are phases
    end: Array
    end_time: Array
    closes: Array  # it is the last of the period
    margin: Array

    def shown(self, phase: Array) -> Array:
        """The time that the model is given."""
        return jnp.clip(phase, self.start + self.margin, self.end - self.margin)


def locate(t: Array, period: Array, stops: Array | None) -> Piece:
    """The piece that begins at `t`, or holds it."""
    slack = ROUNDING * (t + period)
    count = jnp.floor((t + slack) / period)
    origin = count * period
    start, end = between(stops, t - origin + slack)
    start, closes = jnp.maximum(start, 0), end >= period
    end, end_time = jnp.minimum(end, period), jnp.where(closes, (count + 1) * period, origin + end)
    phase = jnp.where(t - origin - start <= slack, start, t - origin)
    return Piece(
        origin, phase, start, end, end_time, closes, jnp.minimum(INSIDE * period, (end - start) / 4)
    )


def between(stops: Array | None, time: Array) -> tuple[Array, Array]:
    """The last stop up to `time` and the next, by bisection; infinite where there is none."""
    before, after = jnp.full_like(time, -jnp.inf), jnp.full_like(time, jnp.inf)
    if stops is None:
        return before, after
    passed, stride = jnp.zeros(time.shape, int), len(stops) // 2
    while stride:
        stop = stops[passed + stride - 1, jnp.arange(time.shape[-1])]
        later = stop > time
        before, after = jnp.where(later, before, stop), jnp.where(later, stop, after)
        passed, stride = jnp.where(later, passed, passed + stride), stride // 2
    return before, after


def history_piece(stops: Array, t: Array, delays: Array) -> tuple[Array, Array]:
    """When a delay next reaches a stop of the history, and the shortest piece being read."""
    start, end = between(stops, t - delays + ROUNDING * (t + delays))
    return jnp.min(end + delays, axis=0), jnp.min(end - start, axis=0)


def table_size(stops: np.ndarray) -> np.ndarray:
    """Per cell, the rows of a table that holds its stops and one more; 0 if it has none."""
    count = np.isfinite(stops).sum(axis=0)
    power = np.ceil(np.log(count + 0.5) / np.log(SMALLEST_TABLE)).astype(int)
    return np.where(count > 0, SMALLEST_TABLE**power, 0)


def table(stops: np.ndarray, size: int) -> np.ndarray:
    """Stops in exactly so many rows."""
    padding = np.full((max(size - len(stops), 0), stops.shape[1]), np.inf)
    return np.concatenate([stops[:size], padding])
