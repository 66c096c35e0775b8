"""One adaptive step of a flow in every lane: its length, its error, and what it runs into."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.dynamics.evaluation import Point
from sweeps.dynamics.field import point
from sweeps.dynamics.filippov import Sides
from sweeps.integrate import clock, projection
from sweeps.integrate.flows import events, ring, solvers, switching
from sweeps.integrate.flows.flow import Flow, Frame, Inputs, Rows
from sweeps.integrate.flows.segment import Segment, through

SAFETY, SHRINK, GROW = 0.88, 0.2, 5.0  # of the step-size controller
LONGEST_STEP = 1e100
ABYSS = 1e3  # a logarithm deeper than this, which no float can show, has a relative error
FIRST_CHANGE = 1e-2  # the relative change that a first step aims at
LONGEST_TURN = 1.0  # radians in a step, so that no return to a section is passed unseen
KINKS = 4  # steps land on this many multiples of a delay, where the solution is not smooth


class Tolerance(NamedTuple):
    """Errors are relative to each state, down to the size `floor`."""

    rtol: Lanes
    floor: PerState

    def at(self, y: PerState, log: Array | bool) -> PerState:
        """The error allowed in each coordinate."""
        size = jnp.abs(y)
        return self.rtol * jnp.where(
            log, jnp.maximum(size / ABYSS, 1), jnp.maximum(size, self.floor)
        )


class Lane(NamedTuple):
    """Where a trajectory has got to."""

    t: Lanes
    h: Lanes  # the next step to try; NaN to have one chosen
    y: Rows
    f: Rows
    ring: ring.Ring | None
    sides: Sides | None
    triggers: events.Triggers | None = None


class Step(NamedTuple):
    """A trial step, judged by its error."""

    h: Lanes
    end: Lanes  # the time that it reaches
    piece: Segment
    y: Rows
    f: Rows  # with which the next step begins
    error: Lanes  # in tolerances, squared: it is good up to 1, and NaN if the model was
    next_h: Lanes
    frame: Frame
    sides: Sides | None  # at its end
    triggers: events.Triggers | None = None


def first_lane(flow: Flow, inputs: Inputs) -> Lane:
    """At time zero."""
    zero = jnp.zeros_like(inputs.rtol)
    y, surfaces = flow.history(inputs, zero), flow.dynamics.surfaces
    past = ring.constant(flow.capacity, len(flow.model.delays), y) if flow.delayed else None
    none = jnp.zeros((len(surfaces.level_nodes) if surfaces else 0, len(zero)))
    lane = Lane(zero, zero + jnp.nan, y, 0 * y, past, surfaces and Sides(none, none > 0, none))
    if not flow.has_events:
        return lane
    y, triggers = events.begin(flow, inputs, y)
    return lane._replace(y=y, triggers=triggers)


def init(flow: Flow, inputs: Inputs, tolerance: Tolerance, lane: Lane) -> Lane:
    """Find the derivative, the sides and, if need be, a first step, of a lane that was moved."""
    t, frame = flow.frame(lane.t, lane.y, inputs, lane.ring and ring.span(lane.ring), None)
    if (surfaces := flow.dynamics.surfaces) is not None:
        y, sides = switching.begin(surfaces, _view(flow, frame, tolerance), t, lane.y)
        lane, frame = lane._replace(y=y, sides=sides), frame._replace(sides=sides)
    if lane.triggers is not None:
        watch = events.Watch(flow, frame, tolerance.floor)
        lane = lane._replace(triggers=events.resumed(watch, t, lane.y, lane.triggers))
    f = flow.rates(t, lane.y, frame)
    if flow.implicit:  # its own last slope is less noisy
        f = f.at[: flow.n].set(jnp.where(jnp.isnan(lane.h), f, lane.f)[: flow.n])
    size = jnp.where(flow.log(inputs), 1, jnp.abs(lane.y[: flow.n]))
    speed = jnp.max(jnp.where(size > 0, jnp.abs(f[: flow.n]) / size, 0), axis=0)
    first = FIRST_CHANGE / jnp.where(speed > 0, speed, 1)
    return lane._replace(f=f, h=jnp.where(jnp.isnan(lane.h), first, lane.h))


def step(
    flow: Flow,
    inputs: Inputs,
    tolerance: Tolerance,
    lane: Lane,
    until: Lanes,
    cornered: Flags | bool = True,
) -> Step:
    """Try one step, no further than `until`. Unless `cornered`, it stops short of a surface."""
    n, log, whole = flow.n, flow.log(inputs), lane.ring and fence(ring.span(lane.ring))
    t, frame = flow.frame(lane.t, lane.y, inputs, whole, lane.sides)
    span = frame.span
    h, end = _length(flow, lane, frame, until)
    frame = frame._replace(h=h)
    unit = tolerance.at(flow.magnitude(lane.y[:n]) + h * jnp.abs(lane.f[:n]), log)
    trial = solvers.attempt(
        flow.method, flow.rates, t, h, lane.y, lane.f, frame, unit, flow.sparsity
    )

    error = jnp.abs(trial.error[:n])
    if span is not None:  # a delay shorter than the step reads ahead of the past
        share = flow.delays(inputs) / h
        weight = sum(jnp.maximum(jnp.minimum(share, 1 - share) / 2, 0))
        error += jnp.where(weight > 0, weight * jnp.abs(ring.ahead(span, end) - trial.y)[:n], 0)
    old, new = flow.magnitude(lane.y[:n]), flow.magnitude(trial.y[:n])
    size = jnp.maximum(old, new)
    if frame.piece is not None or flow.delayed or flow.jumps:
        # A state that is switched on from zero is known only as well as the time is.
        blur = clock.ROUNDING * end * jnp.abs(trial.f[:n]) / tolerance.rtol
        size = jnp.where(new > old, jnp.maximum(size, blur), size)
    # A derivative that is not finite at the step's end spoils the error too.
    squares = fence((error / tolerance.at(size, log) + 0 * trial.f[:n]) ** 2)
    error = fence(squares.sum(axis=0) / n)
    # Single precision is plenty for a step's length, and its logarithm is vectorised.
    exponent = -0.5 / solvers.error_order(flow.method)
    factor = SAFETY * jnp.exp(exponent * jnp.log(error.astype(jnp.float32)))
    factor = jnp.where(factor > SHRINK, jnp.minimum(factor, GROW), SHRINK).astype(float)
    next_h = jnp.maximum(h * factor, jnp.where((h < lane.h) & (factor > 1), lane.h, 0))
    next_h = jnp.minimum(next_h, LONGEST_STEP)

    if any(flow.held_on):
        trial = trial._replace(y=projection.projected(flow.held_on, inputs.initial, log, trial.y))
    piece = through(lane.y, trial.y - lane.y, h * lane.f, h * trial.f, trial.half)
    found = Step(h, end, piece, trial.y, trial.f, error, next_h, frame, None)
    return _switched(flow, tolerance, lane, found, t, whole, cornered) if flow.jumps else found


def commit(flow: Flow, lane: Lane, step: Step, active: Flags, taken: Flags) -> Lane:
    """Move the lanes that take their step; all active lanes learn from its error."""
    new = step.end, step.y, step.f, step.sides, step.triggers
    t, y, f, sides, triggers = choose(
        taken, new, (lane.t, lane.y, lane.f, lane.sides, lane.triggers)
    )
    past = lane.ring
    if past is not None and step.frame.span is not None:
        delays = flow.delays(step.frame.inputs)
        past = ring.append(past, step.frame.span, taken, lane.t, step.h, step.piece, delays)
    return Lane(t, jnp.where(active, step.next_h, lane.h), y, f, past, sides, triggers)


def can_go_on(flow: Flow, lane: Lane) -> Any:
    """Whether there is room for its history, and no event has brought it to a halt."""
    room = lane.ring is None or ~ring.is_full(lane.ring, flow.capacity)
    return room & (lane.triggers is None or lane.triggers.halt == 0)


def _length(flow: Flow, lane: Lane, frame: Frame, until: Lanes) -> tuple[Lanes, Lanes]:
    """The step's length and its end."""
    inputs, span, _, piece, *_ = frame
    h, stop, delays = lane.h, until, flow.delays(inputs)
    if piece is not None:
        h, stop = jnp.minimum(h, piece.longest), jnp.minimum(stop, piece.end_time)
        if inputs.schedule.timetable is not None:
            stop = jnp.minimum(stop, inputs.schedule.next_firing(lane.t, piece))
    if flow.model.angles:
        h = jnp.minimum(h, LONGEST_TURN / jnp.abs(flow.angles * lane.f[: flow.n]).max(axis=0))
    if inputs.history_stops is not None:
        stop = jnp.minimum(stop, clock.history_piece(inputs.history_stops, lane.t, delays)[0])
    if span is not None:
        for delay, known in zip(delays, span.end, strict=True):
            h = jnp.minimum(h, known + delay - lane.t)
            for k in range(1, KINKS + 1):
                stop = jnp.where(k * delay > lane.t, jnp.minimum(stop, k * delay), stop)
        if span.jump is not None:  # and a jump just now must be in the ring before it is read
            stop, fresh = (
                jnp.minimum(stop, span.jump.min(axis=0)),
                ring.jumps_to(span.latest, lane.y[: flow.n]),
            )
            h = jnp.minimum(h, jnp.where(fresh & (delays > 0), delays / 2, jnp.inf).min(axis=0))
        # Two even steps rather than a long one and a sliver, which would extrapolate badly.
        h = jnp.where((h < stop - lane.t) & (stop - lane.t < 2 * h), (stop - lane.t) / 2, h)
    arrives, left = lane.t + h >= stop, stop - lane.t
    if piece is not None:  # a phase has more digits than a time
        arrives = lane.t + h >= stop * (1 - 2 * clock.ROUNDING)
        left = jnp.where(stop == piece.end_time, piece.end - piece.phase, left)
    return fence((jnp.where(arrives, left, h), jnp.where(arrives, stop, lane.t + h)))


def _switched(
    flow: Flow,
    tolerance: Tolerance,
    lane: Lane,
    step: Step,
    t: Lanes,
    span: ring.Span | None,
    cornered: Flags | bool,
) -> Step:
    """Cut a step at the first surface or event that it meets, and find what follows."""
    frame, surfaces, triggers = step.frame, flow.dynamics.surfaces, lane.triggers
    jumped, tried = jnp.zeros(len(t), bool), step.h
    if surfaces is not None and lane.sides is not None:
        view = _view(flow, frame, tolerance)
        fraction, piece, met = switching.cut(
            surfaces, view, t, step.h, step.piece, lane.sides, cornered
        )
        jumped, step = fraction < 1, _cut(lane, step, fraction, piece)
    if triggers is not None:
        watch, step = (
            events.Watch(flow, frame, tolerance.floor),
            step._replace(piece=fence(step.piece)),
        )
        found = fence(events.locate(watch, t, step.h, step.piece, triggers, cornered))
        next_h = jnp.minimum(step.next_h, jnp.where(found.growth > 0, found.growth, 0.5) * tried)
        step = step._replace(next_h=next_h, error=step.error + 2 * (found.growth == 0))
        step = _cut(lane, step, found.fraction, fence(step.piece.up_to(found.fraction)))
        if surfaces is not None:
            met &= found.fraction == 1
    t, after = flow.frame(step.end, lane.y, frame.inputs, span, lane.sides)
    after = after._replace(h=step.h)
    if frame.piece is not None:
        jumped |= step.end == frame.piece.end_time
    if triggers is not None:
        later = watch._replace(frame=after)
        fired = events.fire(watch, later, lane.t, step.end, step.h, step.piece, found, triggers)
        jumped |= (found.fraction < 1) | (fired.triggers.count > triggers.count) | flow.delayed
        step = step._replace(y=fired.y)
        after = after._replace(absent=flow.absent(frame.inputs, fired.y))
    if surfaces is not None and lane.sides is not None:
        y, sides = switching.go_on(
            surfaces, _view(flow, after, tolerance), t, step.y, lane.sides, met
        )
        # An explicit step needs the derivative at the very point to which it has been moved.
        jumped |= (sides.sliding != lane.sides.sliding).any(axis=0) | (not flow.implicit)
        step, after = step._replace(y=y, sides=sides), after._replace(sides=sides)
    f = flow.rates(t, step.y, after)
    if triggers is not None:
        y, triggers = events.go_on(watch, later, step.end, step.y, step.f, f, fired)
        if len(y) > flow.n and flow.model.conditions:
            f = flow.rates(t, y, after)
        step = step._replace(y=y, triggers=triggers)
    return step._replace(f=jnp.where(jumped, f, step.f))


def _cut(lane: Lane, step: Step, fraction: Lanes, piece: Segment) -> Step:
    """The first part of a step."""
    h = step.h * fraction
    # Steps follow the spacing of the crossings, or they might pass over two.
    next_h = jnp.minimum(step.next_h, jnp.maximum(GROW * h, SHRINK * step.h))
    end, next_h = choose(fraction < 1, (lane.t + h, next_h), (step.end, step.next_h))
    return step._replace(h=h, end=end, piece=piece, y=piece.at(1.0), next_h=next_h)


def _view(flow: Flow, frame: Frame, tolerance: Tolerance) -> switching.View:
    def at(t: Lanes, y: Rows) -> Point:
        t, states, _ = flow.shown(t, y, frame)
        return point(
            flow.model, t, states[0], frame.inputs.params, states[1:] if flow.delayed else None
        )

    return switching.View(at, flow.log(frame.inputs), tolerance.floor, tolerance.rtol)
