"""How a cell depends on time: its forcing, its one-off inputs and its timed events.

A *stop* is a time at which a step must end, like diffrax's `jump_ts`. A forced model is given the
phase within its period, kept a little inside the piece between two stops. So a step feels one side
of a switch only, and rounding does not grow with time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import choose
from sweeps.dynamics.inputs import STEPS_PER_FORCING
from sweeps.dynamics.timetable import Timetable

STOP_MARGIN = 1e-12  # of the period: rounding may put a switch this far from its stop
TIME_ROUNDING = 4 * np.finfo(float).eps  # relative
COINCIDENT = 8 * TIME_ROUNDING  # between equal times that were computed in different ways
TABLE_GROWTH = 8  # tables of stops come in powers of this, since each size is compiled


class TimePiece(NamedTuple):
    """The time between two stops, within a forcing period or before the inputs end."""

    period_start: Array  # a time, from which phases are counted
    phase: Array  # the lane's
    start: Array  # this and `end` are phases
    end: Array
    end_time: Array
    ends_period: Array
    margin: Array  # by which the model's time stays inside the piece
    max_step: Array
    offset: Array | float = 0.0  # added to the phases that the model is given

    def model_time(self, phase: Array) -> Array:
        """The time that the model's function is given at a phase."""
        return self.offset + jnp.clip(phase, self.start + self.margin, self.end - self.margin)

    def event_time(self, t: Array) -> Array:
        """The time that an event at `t` is given, which may be the very end of the piece."""
        return self.offset + jnp.clip(t - self.period_start, self.start, self.end)


class Schedule(NamedTuple):
    """A cell's stops and timed events. A part that it lacks is None."""

    period: Array | None = None
    stops: Array | None = None  # (stops, lanes), within the period
    inputs_end: Array | None = None  # until this time the model may depend on time in any way
    early_stops: Array | None = None  # before `inputs_end`
    timetable: Timetable | None = None

    def piece(self, t: Array) -> TimePiece | None:
        """The piece that begins at `t` or holds it. None if time does not matter."""
        late = None if self.period is None else _periodic_piece(t, self.period, self.stops)
        if self.inputs_end is None:
            return late
        inputs_end, zero, slack = self.inputs_end, 0 * t, TIME_ROUNDING * t
        start, end = _stops_around(self.early_stops, t + slack)
        start, ends_period = jnp.maximum(start, 0), (end >= inputs_end) & (late is not None)
        end = jnp.minimum(end, inputs_end)
        early = TimePiece(
            period_start=zero,
            phase=t,
            start=start,
            end=end,
            end_time=end,
            ends_period=ends_period,
            margin=jnp.minimum(STOP_MARGIN * end, (end - start) / 4),
            max_step=inputs_end / STEPS_PER_FORCING,
        )
        if late is None:
            fixed, never = self.autonomous_time, zero + jnp.inf
            late = early._replace(start=fixed, end=fixed, margin=zero)
            late = late._replace(end_time=never, max_step=never)
        else:
            margin = late.margin + STOP_MARGIN * inputs_end
            margin = jnp.minimum(margin, (late.end - late.start) / 4)
            late = late._replace(margin=margin, offset=inputs_end)
        return choose(t + slack < inputs_end, early, late)

    @property
    def autonomous_time(self) -> Any:
        """A time at which the one-off inputs have ended."""
        return 0.0 if self.inputs_end is None else 2 * self.inputs_end + np.finfo(float).tiny

    def firings(self, t: Array) -> Array:
        """How often each timed event has fired by `t`."""
        assert self.timetable is not None
        first, period = self.timetable
        if self.period is None and self.inputs_end is not None:  # none fires after that
            t = jnp.minimum(t, self.inputs_end)
        since = t * (1 + COINCIDENT) - first
        return jnp.where(since >= 0, jnp.floor(since / period) + 1, 0)

    def next_firing(self, t: Array, piece: TimePiece) -> Array:
        """The time of the first timed event after `t`, snapped to the end of the piece if there."""
        assert self.timetable is not None
        (first, period), count, end = self.timetable, self.firings(t), piece.end_time
        time = (first + jnp.where(count > 0, count * period, 0)).min(axis=0)
        time = jnp.where(self.period is not None or end < jnp.inf, time, jnp.inf)
        return jnp.where(jnp.abs(time - end) <= COINCIDENT / 2 * jnp.minimum(time, end), end, time)


def _periodic_piece(t: Array, period: Array, stops: Array | None) -> TimePiece:
    slack = TIME_ROUNDING * (t + period)
    periods = jnp.floor((t + slack) / period)
    period_start = periods * period
    start, next_stop = _stops_around(stops, t - period_start + slack)
    start, end = jnp.maximum(start, 0), jnp.minimum(next_stop, period)
    ends_period = next_stop >= period
    return TimePiece(
        period_start=period_start,
        phase=jnp.where(t - period_start - start <= slack, start, t - period_start),
        start=start,
        end=end,
        end_time=jnp.where(ends_period, (periods + 1) * period, period_start + next_stop),
        ends_period=ends_period,
        margin=jnp.minimum(STOP_MARGIN * period, (end - start) / 4),
        max_step=period / STEPS_PER_FORCING,
    )


def _stops_around(stops: Array | None, time: Array) -> tuple[Array, Array]:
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
    """When a delay next reaches a stop of the initial history, and the shortest piece now read."""
    start, end = _stops_around(stops, t - delays + TIME_ROUNDING * (t + delays))
    return jnp.min(end + delays, axis=0), jnp.min(end - start, axis=0)


def table_size(stops: np.ndarray) -> np.ndarray:
    """Per cell, the rows of a table that holds its stops and one more; 0 if it has none."""
    count = np.isfinite(stops).sum(axis=0)
    powers = np.ceil(np.log(np.arange(1, len(stops) + 1) + 0.5) / np.log(TABLE_GROWTH))
    return np.append(0, TABLE_GROWTH ** powers.astype(int))[count]


def padded_table(stops: np.ndarray, size: int) -> np.ndarray | None:
    """The stops in exactly `size` rows, filled up with infinities. None if the size is zero."""
    if not size:
        return None
    padding = np.full((max(size - len(stops), 0), stops.shape[1]), np.inf)
    return np.concatenate([stops[:size], padding])
