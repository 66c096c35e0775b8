"""Events in a pool of lanes: which fire at the end of a step, and what they do.

Events that fire together are applied in the model's order. One whose condition is lifted through
zero by that fires at once. Tangent vectors jump by the saltation matrix (Aizerman and Gantmakher,
1958), which is never formed: they are shifted to the time of the perturbed orbit's event, carried
through the change, and shifted back.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.dynamics import field
from sweeps.dynamics.filippov import ON_SURFACE
from sweeps.integrate import chart
from sweeps.integrate.chart import EventFlags, apply_events
from sweeps.integrate.flows import event_location, ring
from sweeps.integrate.flows.event_location import DISARMED, ConditionFlags, EventCrossing, Levels
from sweeps.integrate.flows.flow import Augmented, Flow, FlowInputs, StepContext
from sweeps.integrate.flows.interpolant import Interpolant
from sweeps.integrate.flows.switching import SHORT_OF_JUMP
from sweeps.integrate.schedule import COINCIDENT
from sweeps.labels import Reason

TimeShift = Float[Array, "tangents lanes"]  # the derivative of an event's time along each tangent

LEVEL_NOISE = 4.0  # tolerances, by which a solver at the edge of its stability wanders about a root
MAX_CASCADE = 8  # rounds of events that set each other off, beyond one for each: more never end


class EventState(NamedTuple):
    """How a lane stands to the events."""

    depth: Levels  # see `event_location`
    num_fired: Lanes  # the steps of this run that ended in an event
    failure: Lanes  # the `Reason` for which it cannot go on, or zero


class Fired(NamedTuple):
    """A lane just after its events."""

    y: Augmented
    state: EventState
    met: ConditionFlags  # these conditions have fired
    time_shift: TimeShift | None
    surface_width: Levels  # a level this near zero is on its surface


class Conditions(NamedTuple):
    """The conditions of a flow's `when` events, within one step."""

    flow: Flow
    context: StepContext
    floor: PerState  # of the error tolerance

    def each_level(self, t: Levels, y: Iterable[PerState]) -> Levels:
        """Each condition at a time and at coordinates (conditions, n, lanes) of its own."""
        inputs, piece = self.context.inputs, self.context.piece
        u = [chart.floored_states(each[None], self.flow.log(inputs), False)[0] for each in y]
        if piece is not None:  # time runs on, though the model's is held inside the piece
            t = lax.stop_gradient(piece.model_time(t)) + (t - lax.stop_gradient(t))
        return field.event_levels(self.flow.model, t, u, inputs.params)

    def levels(self, t: Lanes, y: Augmented) -> Levels:
        count = len(self.flow.model.conditions)
        if not count:
            return jnp.zeros((0, len(t)))
        return self.each_level(jnp.stack([t] * count), [y[: self.flow.n]] * count)

    def scales(self, t: Lanes, y: Augmented) -> Levels:
        """By how much each condition changes if the states change by their own size."""
        y = y[: self.flow.n]
        levels, vjp = jax.vjp(lambda y: self.levels(t, y), y)
        size = jnp.maximum(self.flow.magnitude(y), self.floor)
        size = jnp.where(self.flow.log(self.context.inputs), 1, size)
        [gradients] = jax.vmap(vjp)(jnp.eye(len(levels))[..., None] * jnp.ones_like(t))
        return fence(jnp.nan_to_num(jnp.abs(gradients) * size, posinf=0).sum(axis=1))

    def phase(self, t: Lanes) -> Lanes:
        """A time as the step's stages count it."""
        return t if self.context.piece is None else t - self.context.piece.period_start

    def time_shift(self, t: Lanes, y: Augmented, f: Augmented, met: ConditionFlags) -> TimeShift:
        """How much later each tangent's orbit reaches the first condition that is `met`."""
        n = self.flow.n
        _, jvp = jax.linearize(self.levels, t, y[:n])
        speed = jvp(jnp.ones_like(t), f[:n])
        is_first = met & (jnp.cumsum(met, axis=0) == 1) & (speed > 0)
        moved = jax.vmap(lambda tangent: jvp(0 * t, tangent), 1)(y[n:].reshape(n, -1, len(t)))
        return jnp.where(is_first, -moved / speed, 0).sum(axis=1)


def at_time_zero(flow: Flow, inputs: FlowInputs, y: PerState) -> tuple[PerState, EventState]:
    """The coordinates after the events at time zero. A condition fires only from below."""
    zero = jnp.zeros_like(inputs.rtol)
    conditions = Conditions(flow, flow.context(inputs, zero, y), floor=0 * y)
    t = conditions.context.stage_time
    levels = conditions.levels(t, y)
    state = EventState(jnp.where(levels < 0, -jnp.inf, DISARMED), zero, zero)
    if inputs.schedule.timetable is None:
        return y, state
    none_met = jnp.zeros(levels.shape, bool)
    due = _in_model_order(flow, none_met, inputs.schedule.firings(zero) > 0)
    fired = _cascade(conditions, t, zero, due, Fired(y, state, none_met, None, 0 * levels))
    return fired.y, fired.state


def at_run_start(conditions: Conditions, y: Augmented, state: EventState) -> EventState:
    """The state with which a run starts from `y`, to which a trial may have moved the lane."""
    depth, t = state.depth, conditions.context.stage_time
    if len(depth):
        levels, least_dip = conditions.levels(t, y), ON_SURFACE * conditions.scales(t, y)
        depth = event_location.updated_depth(depth, levels, least_dip)
    return state._replace(depth=depth, num_fired=0 * t)


def locate(
    conditions: Conditions, h: Lanes, step: Interpolant, depth: Levels, may_jump: Flags | bool
) -> EventCrossing:
    """The first condition that a step meets. Unless it `may_jump`, the step stops short of that."""
    one, none_met = jnp.ones_like(h), jnp.zeros(depth.shape, bool)
    if not len(depth):
        return EventCrossing(one, none_met, depth, variation=depth, step_factor=jnp.inf * one)
    t, step = conditions.context.stage_time, step.first_rows(conditions.flow.n)

    def levels_at(s: Levels) -> Levels:
        return conditions.each_level(t + s * h, step.at(s[:, None]))

    scales = conditions.scales(t, step.start)
    noise = LEVEL_NOISE * conditions.context.inputs.rtol * scales
    crossing = event_location.first_crossing(levels_at, depth, ON_SURFACE * scales, noise)
    short = crossing._replace(fraction=SHORT_OF_JUMP * crossing.fraction, met=none_met, depth=depth)
    return choose(crossing.met.any(axis=0) & ~jnp.asarray(may_jump), short, crossing)


def fire(
    before: Conditions,
    after: Conditions,
    step: Interpolant,
    crossing: EventCrossing,
    state: EventState,
) -> Fired:
    """Apply the events at the end of a step.

    The conditions `before` have that step's context, and those `after` the next step's.
    """
    flow, inputs, t0, t1 = before.flow, before.context.inputs, before.context.t, after.context.t
    y, t, depth = fence(step.at(1.0)), after.phase(t1), crossing.depth
    timed = jnp.zeros((len(flow.model.events) - len(depth), len(t)), bool)
    if inputs.schedule.timetable is not None:
        timed = inputs.schedule.firings(t1) > inputs.schedule.firings(t0)
    scales = after.scales(t, y) if len(depth) else depth
    # A condition that depends on time may jump at a stop.
    jumped = (depth < 0) & (after.levels(t, y) >= LEVEL_NOISE * inputs.rtol * scales)
    met = fence(crossing.met | jumped)
    # It fires again before the solver can tell that it has left its surface.
    piles_up = (met & (depth >= -inputs.rtol * scales)).any(axis=0)
    num_fired = state.num_fired + (met.any(axis=0) | timed.any(axis=0))
    state = EventState(depth, num_fired, jnp.where(piles_up, Reason.EVENTS_PILE_UP, state.failure))
    time_shift = None
    if len(y) > flow.n:
        time_shift = jnp.zeros((len(y) // flow.n - 1, len(t)))
        if len(met):
            f = step.last_slope / after.context.h
            time_shift = fence(before.time_shift(before.phase(t1), y, f, crossing.met))
            y = _shift_tangents(y, f[: flow.n], time_shift)
    event_time = t1 if before.context.piece is None else before.context.piece.event_time(t1)
    surface_width = ON_SURFACE * (scales + crossing.variation)
    unfired = Fired(y, state, met, time_shift, surface_width)
    return _cascade(after, t, event_time, _in_model_order(flow, met, timed), unfired)


def leave_surfaces(
    before: Conditions, after: Conditions, fired: Fired, f_before: Augmented, f_after: Augmented
) -> tuple[Augmented, EventState]:
    """Shift the tangents back after the events, and note which conditions bounce off zero."""
    n, y, state, t1 = before.flow.n, fired.y, fired.state, after.context.t
    if not len(fired.met):
        return y, state
    level, speed = jax.jvp(after.levels, (after.phase(t1), y), (jnp.ones_like(t1), f_after))
    bounces = fired.met & (jnp.abs(level) <= fired.surface_width) & (speed <= 0)
    if fired.time_shift is not None:
        y = _shift_tangents(y, -f_after[:n], fired.time_shift)
        if (span := before.context.span) is not None:
            y = _shift_tangents(y, (f_before - f_after)[:n], _delayed_time_shift(before, span, t1))
    return y, state._replace(depth=jnp.where(bounces, 0, state.depth))


def _cascade(
    conditions: Conditions, t: Lanes, event_time: Lanes, due: EventFlags, unfired: Fired
) -> Fired:
    """Apply the events that are `due`, and then those that they set off."""
    flow, inputs, n = conditions.flow, conditions.context.inputs, conditions.flow.n
    time_shift, width = unfired.time_shift, unfired.surface_width
    conditional = np.flatnonzero([event.kind == "when" for event in flow.model.events])

    def is_firing(carry: tuple) -> Array:
        rounds, due, *_ = carry
        return (rounds == 0) | due.any() & (rounds < len(conditional) + MAX_CASCADE)

    def one_round(carry: tuple) -> tuple:
        rounds, due, y, (depth, num_fired, failure), met = carry

        def jump(t: Lanes, y: PerState) -> tuple[PerState, Flags]:
            return apply_events(flow.model, inputs.params, flow.log(inputs), t, y, due)

        if time_shift is None:
            y, went_negative = jump(event_time, y)
        else:
            states, jvp, went_negative = jax.linearize(jump, event_time, y[:n], has_aux=True)
            tangents = jax.vmap(jvp, (0, 1), 1)(time_shift, y[n:].reshape(n, -1, len(t)))
            y = jnp.concatenate([states, tangents.reshape(-1, len(t))])
        level, just_fired = conditions.levels(t, y), due[conditional]
        # What an event resets to is as deep as its condition is then known to have been.
        depth = jnp.where(just_fired, jnp.where(level < -width, level, DISARMED), depth)
        set_off = (depth < 0) & (level >= 0) & due.any(axis=0)
        depth = jnp.where(set_off, depth, event_location.updated_depth(depth, level, width))
        failure = jnp.where(went_negative, Reason.WENT_NEGATIVE, failure)
        due = jnp.zeros_like(due).at[conditional].set(set_off)
        return rounds + 1, due, fence(y), EventState(depth, num_fired, failure), met | just_fired

    first = 0, due, unfired.y, unfired.state, unfired.met
    can_cascade = len(conditional) and len(due) > 1
    last = lax.while_loop(is_firing, one_round, first) if can_cascade else one_round(first)
    _, due, y, state, met = last
    state = state._replace(failure=jnp.where(due.any(axis=0), Reason.EVENTS_PILE_UP, state.failure))
    return unfired._replace(y=y, state=state, met=met)


def _delayed_time_shift(conditions: Conditions, span: ring.Span, t1: Lanes) -> TimeShift:
    """The time shift of the past event, if any, that a delay reaches at the time `t1`."""
    assert span.next_jump is not None and span.before_jump is not None
    assert span.states_jump is not None
    flow, inputs = conditions.flow, conditions.context.inputs
    reached = span.states_jump & (span.next_jump <= t1 * (1 + COINCIDENT))
    nearest = reached.argmax(axis=0)
    [segment] = jnp.take_along_axis(span.before_jump, nearest[None, None], 0)
    step, h = ring.interpolant_of(segment), segment[ring.LENGTH_ROW]
    y, f = step.at(1.0), step.last_slope / h
    then = conditions._replace(context=flow.context(inputs, segment[ring.START_ROW] + h, y))
    t = then.context.stage_time
    level, speed = jax.jvp(then.levels, (t, y), (jnp.ones_like(t), f))
    met = jnp.abs(level) <= inputs.rtol * (then.scales(t, y) + h * speed)
    return then.time_shift(t, y, f, met & (speed > 0) & reached.any(axis=0))


def _shift_tangents(y: Augmented, f: PerState, time_shift: TimeShift) -> Augmented:
    """Move each tangent along `f` for its time shift."""
    moves = jnp.where(time_shift != 0, f[:, None] * time_shift, 0)
    return y.at[len(f) :].add(moves.reshape(-1, y.shape[-1]))


def _in_model_order(flow: Flow, met: ConditionFlags, timed: Array) -> EventFlags:
    met_rows, timed_rows = iter(met), iter(timed)
    rows = [next(met_rows if event.kind == "when" else timed_rows) for event in flow.model.events]
    return jnp.stack(rows)
