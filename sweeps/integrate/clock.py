"""Where a lane is among the stops of its inputs.

A forced model is always shown the phase within its period, kept a little inside the piece between
two stops. So a step feels one side of a switch only, and rounding does not grow with time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import choose
from sweeps.dynamics.inputs import PIECES
from sweeps.dynamics.timetable import Timetable

INSIDE = 1e-12  # of the period: rounding may put a switch this far from its stop
ROUNDING = 4 * np.finfo(float).eps  # of a time
COINCIDENT = 8 * ROUNDING  # two times that were computed in different ways
SMALLEST_TABLE = 8  # tables grow by this factor, since each size is compiled


class Piece(NamedTuple):
    """The stretch of a forcing period, or of the prelude, that a lane is in."""

    origin: Array  # the time at which the period began
    phase: Array  # the lane's
    start: Array  # these two are phases
    end: Array
    end_time: Array
    closes: Array  # it is the last of the period
    margin: Array
    longest: Array  # step
    offset: Array | float = 0.0  # of the times that the model is given

    def shown(self, phase: Array) -> Array:
        """The time that the model is given."""
        return self.offset + jnp.clip(phase, self.start + self.margin, self.end - self.margin)

    def moment(self, t: Array) -> Array:
        """The time that an event at `t` is given: that very one, even at the piece's end."""
        return self.offset + jnp.clip(t - self.origin, self.start, self.end)


class Schedule(NamedTuple):
    """How a cell depends on time. What it does not have is None."""

    period: Array | None = None
    stops: Array | None = None  # (stops, lanes), within the period
    quiet: Array | None = None  # the end of the prelude, in which the model may do anything
    early_stops: Array | None = None
    timetable: Timetable | None = None

    def piece(self, t: Array) -> Piece | None:
        """The one that begins at `t`, or holds it."""
        late = None if self.period is None else _of_period(t, self.period, self.stops)
        if self.quiet is None:
            return late
        quiet, zero, slack = self.quiet, 0 * t, ROUNDING * t
        start, end = between(self.early_stops, t + slack)
        start, closes = jnp.maximum(start, 0), (end >= quiet) & (late is not None)
        end, longest = jnp.minimum(end, quiet), quiet / PIECES
        if late is None:
            late = Piece(
                zero, t, self.rest, self.rest, zero + jnp.inf, closes, zero, zero + jnp.inf
            )
        else:
            margin = jnp.minimum(late.margin + INSIDE * quiet, (late.end - late.start) / 4)
            late = late._replace(margin=margin, offset=quiet)
        margin = jnp.minimum(INSIDE * end, (end - start) / 4)
        early = Piece(zero, t, start, end, end, closes, margin, longest)
        return choose(t + slack < quiet, early, late)

    @property
    def rest(self) -> Any:
        """A time at which an autonomous model may be looked at."""
        return 0.0 if self.quiet is None else 2 * self.quiet + np.finfo(float).tiny

    def firings(self, t: Array) -> Array:
        """How often each timed event has fired by `t`. Without a period, none does once quiet."""
        assert self.timetable is not None
        first, period = self.timetable
        t = t if self.period is not None or self.quiet is None else jnp.minimum(t, self.quiet)
        since = t * (1 + COINCIDENT) - first
        return jnp.where(since >= 0, jnp.floor(since / period) + 1, 0)

    def next_firing(self, t: Array, piece: Piece) -> Array:
        """The first after `t`. One that is the end of the piece but for rounding is exactly so."""
        assert self.timetable is not None
        (first, period), count = self.timetable, self.firings(t)
        time = (first + jnp.where(count > 0, count * period, 0)).min(axis=0)
        time = jnp.where(self.period is not None or piece.end_time < jnp.inf, time, jnp.inf)
        return jnp.where(
            jnp.abs(time - piece.end_time) <= COINCIDENT / 2 * jnp.minimum(time, piece.end_time),
            piece.end_time,
            time,
        )


def _of_period(t: Array, period: Array, stops: Array | None) -> Piece:
    slack = ROUNDING * (t + period)
    count = jnp.floor((t + slack) / period)
    origin = count * period
    start, end = between(stops, t - origin + slack)
    start, closes = jnp.maximum(start, 0), end >= period
    end, end_time = jnp.minimum(end, period), jnp.where(closes, (count + 1) * period, origin + end)
    phase = jnp.where(t - origin - start <= slack, start, t - origin)
    margin = jnp.minimum(INSIDE * period, (end - start) / 4)
    return Piece(origin, phase, start, end, end_time, closes, margin, period / PIECES)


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


def table(stops: np.ndarray, size: int) -> np.ndarray | None:
    """Stops in exactly so many rows; None for none."""
    if not size:
        return None
    padding = np.full((max(size - len(stops), 0), stops.shape[1]), np.inf)
    return np.concatenate([stops[:size], padding])
