"""Events in a pool of lanes: which fire at the end of a step, and what they do.

Events that fire together are applied in the model's order. One whose condition is lifted through
zero by that fires at once. Tangent vectors jump by the saltation matrix (Aizerman and Gantmakher,
1958), which is never formed: they are shifted to the perturbed orbit's own event, carried through
the change, and shifted back.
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
from sweeps.dynamics.filippov import ON
from sweeps.integrate import chart
from sweeps.integrate.flows import ring
from sweeps.integrate.flows.flow import Flow, Frame, Inputs, Rows
from sweeps.integrate.flows.segment import Segment
from sweeps.integrate.flows.switching import SHORT
from sweeps.integrate.flows.triggers import ABOVE, Crossing, Levels, Met, deepened, first_crossing
from sweeps.integrate.resets import Due, apply_events
from sweeps.labels import Reason

Shift = Float[Array, "tangents lanes"]  # of an event's time

BLUR = 4.0  # tolerances, by which a solver at the edge of its stability wanders about a root
CASCADE = 8  # rounds of events that set each other off, beyond one for each: more never end


class Triggers(NamedTuple):
    """How a lane stands to the events."""

    depth: Levels
    count: Lanes  # type: ignore[assignment]  # of the steps of this run that ended in one
    halt: Lanes  # the reason for which it cannot go on, or zero


class Fired(NamedTuple):
    """A lane just after its events."""

    y: Rows
    triggers: Triggers
    met: Met  # these conditions have fired
    shift: Shift | None
    on: Levels  # how near zero a level is on its surface


class Watch(NamedTuple):
    """The conditions, as a step's frame shows them."""

    flow: Flow
    frame: Frame
    floor: PerState

    def each(self, t: Levels, y: Iterable[PerState]) -> Levels:
        """Each at a time and at coordinates (conditions, n, lanes) of its own."""
        flow, (inputs, _, _, piece, *_) = self.flow, self.frame
        u = [_shown(flow, inputs, own) for own in y]
        if piece is not None:  # time runs on, though it is shown a little inside the piece
            t = lax.stop_gradient(piece.shown(t)) + (t - lax.stop_gradient(t))
        return field.levels(flow.model, t, u, inputs.params)

    def levels(self, t: Lanes, y: Rows) -> Levels:
        count = len(self.flow.model.conditions)
        if not count:
            return jnp.zeros((0, len(t)))
        return self.each(jnp.stack([t] * count), [y[: self.flow.n]] * count)

    def units(self, t: Lanes, y: Rows) -> Levels:
        """By how much each changes if the states change by their own size."""
        y = y[: self.flow.n]
        levels, pull = jax.vjp(lambda y: self.levels(t, y), y)
        size = jnp.maximum(self.flow.magnitude(y), self.floor)
        size = jnp.where(self.flow.log(self.frame.inputs), 1, size)
        slopes = jax.vmap(pull)(jnp.eye(len(levels))[..., None] * jnp.ones_like(t))[0]
        return fence(jnp.nan_to_num(jnp.abs(slopes) * size, posinf=0).sum(axis=1))

    def phase(self, t: Lanes) -> Lanes:
        """A time as the frame's stages count it."""
        return t if self.frame.piece is None else t - self.frame.piece.origin

    def shift(self, t: Lanes, y: Rows, f: Rows, met: Met) -> Shift:
        """How much later each tangent's orbit reaches the first of the conditions `met`."""
        n = self.flow.n
        push = jax.linearize(self.levels, t, y[:n])[1]
        speed = push(jnp.ones_like(t), f[:n])
        first = met & (jnp.cumsum(met, axis=0) == 1) & (speed > 0)
        moved = jax.vmap(lambda v: push(0 * t, v), 1)(y[n:].reshape(n, -1, len(t)))
        return jnp.where(first, -moved / speed, 0).sum(axis=1)


def begin(flow: Flow, inputs: Inputs, y: PerState) -> tuple[PerState, Triggers]:
    """The coordinates after the events at time zero. A condition fires only from below."""
    zero, schedule = jnp.zeros_like(inputs.rtol), inputs.schedule
    t, frame = flow.frame(zero, y, inputs, None, None)
    watch = Watch(flow, frame, 0 * y)
    levels = watch.levels(t, y)
    triggers = Triggers(jnp.where(levels < 0, -jnp.inf, ABOVE), zero, zero)
    if schedule.timetable is None:
        return y, triggers
    due = _in_order(flow, levels != levels, schedule.firings(zero) > 0)
    return _cascade(watch, t, zero, y, None, due, triggers, 0 * levels)[:2]


def resumed(watch: Watch, t: Lanes, y: Rows, triggers: Triggers) -> Triggers:
    """At the start of a run, to which a trial may have moved the lane."""
    depth = triggers.depth
    if len(depth):
        depth = deepened(depth, watch.levels(t, y), ON * watch.units(t, y))
    return triggers._replace(depth=depth, count=0 * t)


def locate(
    watch: Watch, t: Lanes, h: Lanes, piece: Segment, triggers: Triggers, cornered: Flags | bool
) -> Crossing:
    """The first condition that a step meets. Unless `cornered`, it stops short of that."""
    depth, one = triggers.depth, jnp.ones_like(h)
    if not len(depth):
        return Crossing(one, depth > 0, depth, depth, jnp.inf * one)
    own = Segment(*(part[: watch.flow.n] for part in piece))
    units = watch.units(t, own.start)
    blur = BLUR * watch.frame.inputs.rtol * units
    found = first_crossing(
        lambda s: watch.each(t + s * h, own.at(s[:, None])), depth, ON * units, blur
    )
    short = found.met.any(axis=0) & ~jnp.asarray(cornered)
    return choose(
        short,
        found._replace(fraction=SHORT * found.fraction, met=depth != depth, depth=depth),
        found,
    )


def fire(
    watch: Watch,
    later: Watch,
    began: Lanes,
    end: Lanes,
    h: Lanes,
    piece: Segment,
    found: Crossing,
    triggers: Triggers,
) -> Fired:
    """Apply the events at the end of a step. `watch` has the step's frame, `later` the next one."""
    flow, (inputs, _, _, clock, *_) = watch.flow, watch.frame
    n, y, t = flow.n, fence(piece.at(1.0)), later.phase(end)
    timed = jnp.zeros((len(flow.model.events) - len(found.met), len(t)), bool)
    if inputs.schedule.timetable is not None:
        timed = inputs.schedule.firings(end) > inputs.schedule.firings(began)
    units = later.units(t, y) if len(found.met) else found.depth
    met = fence(found.met | (found.depth < 0) & (later.levels(t, y) >= BLUR * inputs.rtol * units))
    # It fires again before the solver can tell that it has left its surface.
    piles_up = (met & (found.depth >= -inputs.rtol * units)).any(axis=0)
    triggers = Triggers(
        found.depth,
        triggers.count + (met.any(axis=0) | timed.any(axis=0)),
        jnp.where(piles_up, Reason.EVENTS_PILE_UP, triggers.halt),
    )
    shift = None
    if len(y) > n:
        shift = jnp.zeros((len(y) // n - 1, len(t)))
        if len(met):
            shift = fence(watch.shift(watch.phase(end), y, piece.last_slope / h, found.met))
            y = _shifted(y, (piece.last_slope / h)[:n], shift)
    moment, on = end if clock is None else clock.moment(end), ON * (units + found.swing)
    y, triggers, met = _cascade(
        later, t, moment, y, shift, _in_order(flow, met, timed), triggers, on
    )
    return Fired(y, triggers, met, shift, on)


def go_on(
    watch: Watch, later: Watch, end: Lanes, y: Rows, before: Rows, f: Rows, fired: Fired
) -> tuple[Rows, Triggers]:
    """The rows and triggers with which to go on, given the derivative `f` after the events."""
    flow, triggers, t = watch.flow, fired.triggers, later.phase(end)
    if not len(fired.met):
        return y, triggers
    level, speed = jax.jvp(later.levels, (t, y), (jnp.ones_like(t), f))
    bounces = fired.met & (jnp.abs(level) <= fired.on) & (speed <= 0)
    if fired.shift is not None:
        y = _shifted(y, -f[: flow.n], fired.shift)
        if watch.frame.span is not None:
            y = _shifted(y, (before - f)[: flow.n], _delayed_shift(watch, watch.frame.span, end))
    return y, triggers._replace(depth=jnp.where(bounces, 0, triggers.depth))


def _cascade(
    watch: Watch,
    t: Lanes,
    moment: Lanes,
    y: Rows,
    shift: Shift | None,
    due: Due,
    triggers: Triggers,
    on: Levels,
) -> tuple[Rows, Triggers, Met]:
    """Apply the events that are due, and those that they set off. Also which conditions fired."""
    flow, inputs = watch.flow, watch.frame.inputs
    n, conditional = flow.n, np.flatnonzero([e.kind == "when" for e in flow.model.events])

    def one_round(carry: tuple) -> tuple:
        y, due, (depth, count, halt), met, rounds = carry

        def jump(t: Lanes, y: PerState) -> tuple[PerState, Flags]:
            return apply_events(flow.model, inputs.params, flow.log(inputs), t, y, due)

        if shift is None:
            y, negative = jump(moment, y)
        else:
            states, push, negative = jax.linearize(jump, moment, y[:n], has_aux=True)
            tangents = jax.vmap(push, (0, 1), 1)(shift, y[n:].reshape(n, -1, len(t)))
            y = jnp.concatenate([states, tangents.reshape(-1, len(t))])
        level, own = watch.levels(t, y), due[conditional]
        # What an event resets to is as deep as its condition is then known to have been.
        depth = jnp.where(own, jnp.where(level < -on, level, ABOVE), depth)
        lifted = (depth < 0) & (level >= 0) & due.any(axis=0)
        depth = jnp.where(lifted, depth, deepened(depth, level, on))
        halt = jnp.where(negative, Reason.WENT_NEGATIVE, halt)
        due = jnp.zeros_like(due).at[conditional].set(lifted)
        return fence(y), due, Triggers(depth, count, halt), met | own, rounds + 1

    carry = y, due, triggers, due[conditional], 0
    if len(conditional) and len(due) > 1:
        most = len(conditional) + CASCADE
        carry = lax.while_loop(lambda c: (c[4] == 0) | c[1].any() & (c[4] < most), one_round, carry)
    else:
        carry = one_round(carry)
    y, due, triggers, met, _ = carry
    return (
        y,
        triggers._replace(halt=jnp.where(due.any(axis=0), Reason.EVENTS_PILE_UP, triggers.halt)),
        met,
    )


def _delayed_shift(watch: Watch, span: ring.Span, end: Lanes) -> Shift:
    """The shift of the event, if any, that a delay reaches at the end of a step."""
    assert span.jump is not None and span.before_jump is not None
    flow, inputs = watch.flow, watch.frame.inputs
    slot = jnp.take_along_axis(span.before_jump, span.jump.argmin(axis=0)[None, None], 0)[0]
    piece = ring.segment(slot)
    y, f = piece.at(1.0), piece.last_slope / slot[1]
    t, frame = flow.frame(slot[0] + slot[1], y, inputs, None, None)
    then = watch._replace(frame=frame)
    level, speed = jax.jvp(then.levels, (t, y), (jnp.ones_like(t), f))
    met = jnp.abs(level) <= inputs.rtol * (then.units(t, y) + slot[1] * speed)
    return then.shift(t, y, f, met & (speed > 0) & (end == span.jump.min(axis=0)))


def _shifted(y: Rows, f: PerState, shift: Shift) -> Rows:
    """The rows with each tangent moved along `f` for so long."""
    moves = jnp.where(shift != 0, f[:, None] * shift, 0)
    return y.at[len(f) :].add(moves.reshape(-1, y.shape[-1]))


def _in_order(flow: Flow, met: Met, timed: Array) -> Due:
    own = iter(met), iter(timed)
    return jnp.stack([next(own[event.kind != "when"]) for event in flow.model.events])


def _shown(flow: Flow, inputs: Inputs, y: PerState) -> PerState:
    return chart.lifted(y[None], flow.log(inputs), False)[0]
