"""The step loop of noisy paths: run a pool of lanes for a round, and sum up what they did.

A step's length follows from what is known before its increment is drawn, and no step is ever
rejected. Judging a step by its outcome would bias the noise. Steps come in pairs, which share their
length and its upkeep: that costs as much as a step itself.
"""

from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.integrate import chart, resets
from sweeps.integrate import clock as clocks
from sweeps.integrate.noise import draws, solvers, trail
from sweeps.integrate.noise.equation import Equation, Local, Past, Setup

FRACTION = 0.2  # a step, as a share of the fastest time constant
FIRST_ORDER_FRACTION = 0.02  # the same for Euler's and Milstein's methods
UNBOUNDED = 1e30  # times the largest initial value, or 1: a path has diverged
# Steps lengthen slowly, so they still suit the fastest states that a path has lately been in.
# That stands in for the drift's curvature, which decides how far the noise may move a path.
GROW = 1.04  # from one pair to the next
LEAP, FAR = 1.2, 8.0  # a step this far below what the rates allow lengthens faster
SHRINK = 0.25  # after a jump in the drift, which its slopes do not show
JUMP = 0.25  # the drift jumped if a step lost it, and by this share of the step's noise
FLAT = 1e-6  # which shows only in noise that changes less than this over a step, squared
FIRST = 1e-3  # the first step, as a share of what the rates allow
SHORTEST_FIRST = 1e-30  # where nothing at the start sets a time scale
ROUNDING = 1e-14  # of a coordinate: a smaller loss is no jump
STEPS_PER_PIECE = 8  # at least, between two stops of the inputs
STRIDE = 8  # pairs of steps between two looks at whether any lane is active; on a GPU a sync


class Status(IntEnum):
    """Why a path has stopped."""

    RUNNING = 0
    CROSSED = 1  # a population went through zero
    NOT_FINITE = 2
    STALLED = 3  # its steps no longer move the time on
    DIVERGED = 4


class Walker(NamedTuple):
    """Where a path has got to."""

    y: PerState
    floor: PerState  # the density down to which steps follow noise like sqrt(u)
    trail: trail.Trail | None
    t: Lanes
    h: Lanes  # the last step that the rates allowed; zero at the start
    last: Lanes  # the last step taken
    steps: Lanes  # so far
    status: Lanes


class Goal(NamedTuple):
    """A lane stops at this count of steps, or at this time."""

    steps: Lanes
    until: Lanes


class Sums(NamedTuple):
    """Integrals over a round, by the trapezoidal rule, and the range of the coordinates."""

    time: Lanes
    base: PerState  # the states at its start
    first: PerState  # of the states less the base
    second: PerState  # of the square of that
    drift: PerState
    noise: PerState  # the Ito integral of the amplitudes
    low: PerState
    high: PerState

    def including(self, at: Local, weight: Lanes, kick: PerState, end: PerState) -> "Sums":
        gap = at.u - self.base
        return self._replace(
            time=self.time + weight,
            first=self.first + weight * gap,
            second=self.second + weight * gap**2,
            drift=self.drift + weight * at.drift,
            noise=self.noise + kick,
            low=jnp.minimum(self.low, end),
            high=jnp.maximum(self.high, end),
        )


def walk(equation: Equation, walker: Walker, setup: Setup, goal: Goal) -> tuple[Walker, Sums]:
    """Step every lane to its goal. A path that fails stays where it failed."""
    key = fence(draws.stream(setup.seed, setup.path))

    def pair(_: Array, carry: tuple[Walker, Sums]) -> tuple[Walker, Sums]:
        return _pair(equation, carry[0], carry[1], setup, goal, key)

    def stride(carry: tuple[Walker, Sums]) -> tuple[Walker, Sums]:
        walker, sums = lax.fori_loop(0, STRIDE, pair, carry)
        return walker._replace(status=_status(equation, walker, setup)), sums

    zero, y = jnp.zeros_like(walker.y), walker.y
    walker, sums = lax.while_loop(
        lambda carry: jnp.any(_is_active(carry[0], goal)),
        stride,
        (
            walker._replace(trail=walker.trail and trail.opened(walker.trail)),
            Sums(zero[0], equation.states(setup, y), zero, zero, zero, zero, y, y),
        ),
    )
    return walker._replace(trail=walker.trail and trail.closed(walker.trail)), sums


def first_size(setup: Setup) -> Lanes:
    """The size against which a path is said to grow without bound."""
    return jnp.maximum(jnp.abs(setup.start).max(axis=0), 1)


def _is_active(walker: Walker, goal: Goal) -> Flags:
    running = walker.status == Status.RUNNING
    return running & (walker.steps < goal.steps) & (walker.t < goal.until)


def _status(equation: Equation, walker: Walker, setup: Setup) -> Lanes:
    """The failures that last, and so need not be looked for after every step."""
    level, ceiling = walker.y + setup.offset, UNBOUNDED * first_size(setup)
    beyond = jnp.where(equation.log(setup), level > jnp.log(ceiling), jnp.abs(level) > ceiling)
    failures = {
        Status.DIVERGED: _any(beyond),
        Status.NOT_FINITE: _any(jnp.isnan(walker.y)),
        Status.STALLED: (walker.t + walker.h == walker.t) & (walker.steps > 0),
    }
    status = walker.status
    for failure, holds in failures.items():
        status = jnp.where((status == Status.RUNNING) & holds, failure, status)
    return status


def _pair(
    equation: Equation, walker: Walker, sums: Sums, setup: Setup, goal: Goal, key: draws.Keys
) -> tuple[Walker, Sums]:
    """Two steps."""
    y, _, kept, t, _, last, count, status = walker
    normal, exponential = draws.draw(key, count, equation.n)
    piece, until, longest = _next_stop(equation, setup, t, goal.until)
    active = started = _is_active(walker, goal)
    delays, elapsed = equation.delays(setup.params), jnp.zeros_like(t)
    for i in range(2):
        span = kept and fence(trail.span(kept, t + elapsed, y))
        view = _View(setup, span, piece, t, elapsed)
        past = view.past(equation, y)
        at = equation.local(setup, view.shown(), y, past)
        if i == 0:
            allowed = fence(_allowed(equation, walker, setup, view.shown(), at, past))
            h = jnp.minimum(jnp.minimum(allowed, longest), (until - t) / 2)
        if span is not None:
            h = jnp.minimum(h, trail.longest_step(span, t + elapsed, delays))
        if i == 0 or span is not None or active is not started:
            h = fence(jnp.where(active, h, 0))
            root_h = fence(jnp.sqrt(h))
        y1 = fence(jnp.where(active, _step(equation, view, y, at, h, root_h * normal[i]), y))
        kick, elapsed = at.noise * (root_h * normal[i]), elapsed + h
        weight, last = jnp.where(active, (last + h) / 2, 0), h
        if not equation.all_log and any(equation.model.populations):
            y1, crossed = _at_zero(equation, setup, at, y1, h, exponential[i])
            status = jnp.where(active & _any(crossed), Status.CROSSED, status)
            active = active & ~_any(crossed)
        if i == 0:
            allowed *= jnp.where(_drift_jumped(at, y, y1, h, kick), SHRINK, 1)
        if kept is not None and span is not None:
            kept = trail.append(kept, span, h > 0, t + elapsed, y1, delays)
        sums, y = sums.including(at, weight, kick, y1), y1
    end = jnp.where(elapsed < until - t, t + elapsed, until)
    clock = choose(started, (end, allowed, last, count + 2), walker[3:7])
    walker = Walker._make([y, walker.floor, kept, *clock, status])
    if piece is None or setup.schedule.timetable is None:
        return walker, sums
    # The trapezoidal rule closes before a jump, and opens again after it.
    due = setup.schedule.firings(walker.t) > setup.schedule.firings(t)
    view = _View(setup, kept and fence(trail.span(kept, t + elapsed, y)), piece, t, elapsed)
    at, fires = equation.local(setup, view.shown(), y, view.past(equation, y)), due.any(axis=0)
    walker = after_events(equation, walker, setup, piece.moment(walker.t), due)
    sums = sums.including(at, jnp.where(fires, walker.last / 2, 0), 0 * y, walker.y)
    jump = jnp.where(walker.y > chart.ABSENT / 2, walker.y - y, 0)
    return walker._replace(last=jnp.where(fires, 0, walker.last)), sums._replace(
        drift=sums.drift + jump
    )


def after_events(equation: Equation, walker: Walker, setup: Setup, t: Lanes, due: Array) -> Walker:
    """The paths after the timed events (events, lanes) that are due."""
    log, level = equation.log(setup), walker.y + setup.offset
    level = jnp.where(equation.populations & ~log, jnp.maximum(level, 0), level)
    due &= walker.status == Status.RUNNING
    new, negative = resets.apply_events(equation.model, setup.params, log, t, level, due)
    negative |= _any(equation.populations & ~log & (new < 0))
    return walker._replace(
        y=jnp.where(new == level, walker.y, new - setup.offset),
        status=jnp.where(negative, Status.CROSSED, walker.status),
    )


class _View(NamedTuple):
    """What the equation is read from, some time into a pair of steps."""

    setup: Setup
    span: trail.Span | None
    piece: clocks.Piece | None
    start: Lanes
    elapsed: Lanes

    def shown(self) -> Lanes:
        """The time that the model is given."""
        if self.piece is None:
            return self.start + self.elapsed
        return self.piece.shown(self.piece.phase + self.elapsed)

    def past(self, equation: Equation, y: PerState) -> Past | None:
        if self.span is None:
            return None
        t = self.start + self.elapsed
        time = t - equation.delays(self.setup.params)
        past = trail.look_up(self.span, time, t, y)
        if equation.model.history is not None:  # or else the first point holds it
            before = equation.before_start(self.setup, jnp.minimum(time, 0))
            past = jnp.where(time[:, None] < 0, before, past)
        return fence(past)


def _step(
    equation: Equation, view: _View, y: PerState, at: Local, h: Lanes, dw: PerState
) -> PerState:
    """The solver's step."""

    def read(setup: Setup, local: Local, first_noise: PerState) -> tuple[PerState, PerState]:
        # A root is too steep near zero to correct for: its amplitude is held, as in Euler's step.
        frozen, drift = False if equation.all_log else setup.root, local.drift
        if solvers.is_stratonovich(equation.method) and not equation.additive:
            drift -= jnp.where(frozen, 0, local.noise * local.slope / 2)
        return drift, jnp.where(frozen, first_noise, local.noise)

    def terms(s: Array | float, stage: PerState, args: tuple) -> tuple[PerState, PerState]:
        view, h, noise = args
        view = view._replace(elapsed=view.elapsed + s * h)
        local = equation.local(view.setup, view.shown(), stage, view.past(equation, stage))
        return read(view.setup, local, noise)

    first = read(view.setup, at, at.noise)
    return solvers.step(equation.method, terms, y, first, h, dw, (view, h, at.noise))


def _drift_jumped(at: Local, y: PerState, y1: PerState, h: Lanes, kick: PerState) -> Flags:
    missed = (y1 - y - kick - h * at.drift) ** 2
    jumped = (missed > (0.9 * h * at.drift) ** 2) & (missed > JUMP**2 * h * at.noise**2)
    jumped &= missed > (ROUNDING * y) ** 2
    return _any(jumped & (at.noise != 0) & (h * at.slope**2 < FLAT))


def _next_stop(
    equation: Equation, setup: Setup, t: Array, until: Array
) -> tuple[clocks.Piece | None, Array, Array]:
    """The piece of the schedule, the time that a step must not pass, and its longest."""
    schedule, longest = setup.schedule, jnp.full_like(t, jnp.inf)
    if (piece := schedule.piece(t)) is not None:
        until = jnp.minimum(until, piece.end_time)
        longest = jnp.where(piece.end_time < jnp.inf, piece.end - piece.start, longest)
        if schedule.timetable is not None:
            until = jnp.minimum(until, schedule.next_firing(t, piece))
    if setup.history_stops is not None:
        stop, length = clocks.history_piece(setup.history_stops, t, equation.delays(setup.params))
        until, longest = jnp.minimum(until, stop), jnp.minimum(longest, length)
    return piece, until, longest / STEPS_PER_PIECE


def _any(rows: Array) -> Array:
    return reduce(jnp.logical_or, rows)


def _allowed(
    equation: Equation, walker: Walker, setup: Setup, t: Lanes, at: Local, past: Past | None
) -> Lanes:
    """The length of the next step."""
    squared = equation.squared_rate(setup, walker.floor, t, at, past)
    fraction = FRACTION if solvers.is_second_order(equation.method) else FIRST_ORDER_FRACTION
    h = jnp.sqrt((fraction * setup.scale) ** 2 / squared)  # XLA does not vectorise 1 / sqrt
    most = walker.h * jnp.where(FAR * walker.h < h, LEAP, GROW)
    first = jnp.where(squared > 0, FIRST * h, SHORTEST_FIRST)
    return jnp.minimum(jnp.where(walker.h > 0, jnp.minimum(h, most), first), setup.longest)


def _at_zero(
    equation: Equation, setup: Setup, at: Local, y: PerState, h: Lanes, exponential: Array
) -> tuple[PerState, StateFlags]:
    """Find the populations that went through zero, and leave them negative.

    A path can dip below zero and return within a step, with the chance that a Brownian bridge has.
    Behind a barrier only the coordinate is negative, and the state is zero: moving it back would
    add to the population.
    """
    plain = equation.populations & ~setup.log
    u = y + setup.offset
    dipped = 2 * at.u * u < exponential * at.noise**2 * h
    crossed = fence(plain & ~setup.barrier & ((u < 0) | dipped))
    return jnp.where(crossed & (u > 0), -u - setup.offset, y), crossed
