"""The step loop of noisy paths: run a pool of lanes for a round, and sum up what they did.

A step's length follows from what is known before its increment is drawn, and no step is ever
rejected. Judging a step by its outcome would bias the noise.
"""

from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.integrate import clock as clocks
from sweeps.integrate.noise import draws, solvers, trail
from sweeps.integrate.noise.equation import Equation, Local, Setup
from sweeps.model import param_rows
from sweeps.numerics.lanes import choose, fence

# Steps lengthen slowly, so they still suit the fastest states that a path has lately been in.
# That stands in for the drift's curvature, which decides how far the noise may move a path.
GROW = 1.02
LEAP, FAR = 1.1, 8.0  # a step this far below what the rates allow lengthens faster
SHRINK = 0.5  # after a jump in the drift, which its slopes do not show
JUMP = 0.25  # the drift jumped if a step lost it, and by this share of the step's noise
FLAT = 1e-6  # which shows only in noise that changes less than this over a step, squared
FIRST = 1e-3  # the first step, as a share of what the rates allow
SHORTEST_FIRST = 1e-30  # where nothing at the start sets a time scale
ROUNDING = 1e-14  # of a coordinate: a smaller loss is no jump
STEPS_PER_PIECE = 8  # at least, between two stops of the inputs
STRIDE = 16  # steps between two looks at whether any lane is active; on a GPU each is a sync


class Status(IntEnum):
    """Why a path has stopped."""

    RUNNING = 0
    CROSSED = 1  # a population went through zero
    NOT_FINITE = 2
    STALLED = 3  # its steps no longer move the time on
    DIVERGED = 4


class Walker(NamedTuple):
    """Where a path has got to."""

    y: Any
    trail: trail.Trail | None
    t: Any
    h: Any  # the last step that the rates allowed; zero at the start
    last: Any  # the last step taken
    count: Any  # steps so far
    status: Any


class Orders(NamedTuple):
    """How a lane is to step in this round."""

    count: Any  # it stops at this count of steps
    until: Any  # or at this time
    fraction: Any  # a step, as a share of the fastest time constant
    longest: Any
    offset: Any  # per state: the origin, raised for a population too rare to represent
    floor: Any  # per state: the density down to which steps follow noise like sqrt(u)
    ceiling: Any  # per state: a path has diverged beyond this size, or logarithm


class Tally(NamedTuple):
    """Integrals over a round, by the trapezoidal rule, and the range of the coordinates."""

    time: Any
    base: Any  # the states at its start
    first: Any  # of the states less the base
    second: Any  # of the square of that
    drift: Any
    noise: Any  # the Ito integral of the amplitudes
    low: Any
    high: Any


def walk(equation: Equation, walker: Walker, setup: Setup, orders: Orders) -> tuple[Walker, Tally]:
    """Step every lane until its orders say to stop. A path that fails stays where it failed.

    The loop carries few, stacked arrays: on a CPU each costs as much to launch as to compute.
    """
    key = draws.stream(setup.seed, setup.path)
    base = equation.states(setup, orders.offset, walker.y)

    def one_step(_: Array, carry: tuple) -> tuple:
        clock, y, past, sums, extremes = carry
        before = Walker(y, past, *clock[:-1])
        after, at, kick = _step(equation, before, setup, orders, key)
        weight = jnp.where(_is_active(before, orders), (before.last + after.last) / 2, 0)
        gap = at.u - base
        sums += jnp.stack([weight * gap, weight * gap**2, weight * at.drift, kick])
        reached = jnp.array([-1, 1])[:, None, None] * after.y
        extremes = jnp.where(reached > extremes, reached, extremes)
        return jnp.stack([*after[2:], clock[-1] + weight]), after.y, after.trail, sums, extremes

    def stride(carry: tuple) -> tuple:
        clock, y, *others = lax.fori_loop(0, STRIDE, one_step, carry)
        status = _status(equation, Walker(y, None, *clock[:-1]), setup, orders)
        return clock.at[-2].set(status), y, *others

    clock, y, past, sums, extremes = lax.while_loop(
        lambda carry: jnp.any(_is_active(Walker(None, None, *carry[0][:-1]), orders)),
        stride,
        (
            jnp.stack([*walker[2:], jnp.zeros_like(walker.t)]),
            walker.y,
            walker.trail and trail.opened(walker.trail),
            jnp.zeros((4, *base.shape)),
            jnp.stack([-walker.y, walker.y]),
        ),
    )
    tally = Tally._make([clock[-1], base, *sums, -extremes[0], extremes[1]])
    return Walker(y, past and trail.closed(past), *clock[:-1]), tally


def _is_active(walker: Walker, orders: Orders) -> Array:
    running = walker.status == Status.RUNNING
    return running & (walker.count < orders.count) & (walker.t < orders.until)


def _status(equation: Equation, walker: Walker, setup: Setup, orders: Orders) -> Array:
    """The failures that last, and so need not be looked for after every step."""
    level = walker.y + orders.offset
    size = jnp.where(equation.log(setup), level, jnp.abs(level))
    failures = {
        Status.DIVERGED: _any(size > orders.ceiling),
        Status.NOT_FINITE: _any(jnp.isnan(walker.y)),
        Status.STALLED: (walker.t + walker.h == walker.t) & (walker.count > 0),
    }
    status = walker.status
    for failure, holds in failures.items():
        status = jnp.where((status == Status.RUNNING) & holds, failure, status)
    return status


def _step(
    equation: Equation, walker: Walker, setup: Setup, orders: Orders, key: Array
) -> tuple[Walker, Local, Array]:
    """The walker after one step, the equation at its start, and its noise to first order."""
    t, y, active = walker.t, walker.y, _is_active(walker, orders)
    span = walker.trail and fence(trail.span(walker.trail, t, y))
    past = _past(equation, setup, span, t, y)
    piece, until, longest = _next_stop(equation, setup, t, orders.until)

    def shown(piece: clocks.Piece | None, t: Array, elapsed: Any) -> Array:
        return t + elapsed if piece is None else piece.shown(piece.phase + elapsed)

    at = equation.local(setup, orders.offset, shown(piece, t, 0), y, past)
    now = walker._replace(t=shown(piece, t, 0))
    allowed = fence(_allowed(equation, now, setup, orders, at, past))
    h = jnp.minimum(jnp.minimum(allowed, longest), until - t)
    if span is not None:
        h = jnp.minimum(h, trail.longest_step(span, t, equation.delays(setup)))
    h = jnp.where(active, h, 0)
    h, root_h = fence(jnp.stack([h, jnp.sqrt(h)]))
    normal, exponential = draws.draw(key, walker.count, equation.n)
    dw = fence(root_h * normal)
    # A root is too steep near zero to correct for: its amplitude is held, as in Euler's step.
    frozen = False if equation.all_log else setup.root

    def read(local: Local, frozen: Any, noise: Array) -> tuple[Array, Array]:
        drift = local.drift
        if solvers.is_stratonovich(equation.method) and not equation.additive:
            drift -= jnp.where(frozen, 0, local.noise * local.slope / 2)
        return drift, jnp.where(frozen, noise, local.noise)

    def terms(s: Array, stage: Array, args: tuple) -> tuple[Array, Array]:
        setup, offset, span, t, h, frozen, noise, piece = args
        past = _past(equation, setup, span, t + s * h, stage)
        return read(
            equation.local(setup, offset, shown(piece, t, s * h), stage, past), frozen, noise
        )

    args = (setup, orders.offset, span, t, h, jnp.broadcast_to(frozen, y.shape), at.noise, piece)
    y1 = solvers.step(equation.method, terms, y, read(at, frozen, at.noise), h, dw, args)
    y1 = fence(jnp.where(active, y1, y))
    end = jnp.where(h < until - t, t + h, until)
    status = walker.status
    if not equation.all_log and any(equation.model.populations):
        y1, crossed = _at_zero(equation, setup, orders.offset, at, y1, h, exponential)
        status = jnp.where(_any(crossed), Status.CROSSED, status)

    kick = at.noise * dw
    missed = (y1 - y - kick - h * at.drift) ** 2
    jumped = missed > jnp.maximum((0.9 * h * at.drift) ** 2, JUMP**2 * h * at.noise**2)
    jumped &= missed > (ROUNDING * y) ** 2
    allowed *= jnp.where(_any(jumped & (at.noise != 0) & (h * at.slope**2 < FLAT)), SHRINK, 1)
    clock = choose(active, (end, allowed, h, walker.count + 1, status), tuple(walker[2:]))
    kept = None
    if walker.trail is not None and span is not None:
        kept = trail.append(walker.trail, span, active, end, y1, equation.delays(setup))
    return Walker(y1, kept, *clock), at, kick


def _next_stop(
    equation: Equation, setup: Setup, t: Array, until: Array
) -> tuple[clocks.Piece | None, Array, Array]:
    """The piece of the forcing period, the time that a step must not pass, and its longest."""
    model, piece, longest = equation.model, None, jnp.full_like(t, jnp.inf)
    if model.forcing_period:
        piece = clocks.locate(
            t, setup.params[param_rows(model, [model.forcing_period])[0]], setup.stops
        )
        until, longest = jnp.minimum(until, piece.end_time), piece.end - piece.start
    if setup.history_stops is not None:
        stop, length = clocks.history_piece(setup.history_stops, t, equation.delays(setup))
        until, longest = jnp.minimum(until, stop), jnp.minimum(longest, length)
    return piece, until, longest / STEPS_PER_PIECE


def _any(rows: Array) -> Array:
    return reduce(jnp.logical_or, rows)


def _past(
    equation: Equation, setup: Setup, span: trail.Span | None, t: Array, y: Array
) -> Array | None:
    if span is None:
        return None
    time = t - equation.delays(setup)
    past = trail.look_up(span, time, t, y)
    if equation.model.history is not None:  # or else the first point holds it
        before = equation.before_start(setup, jnp.minimum(time, 0))
        past = jnp.where(time[:, None] < 0, before, past)
    return fence(past)


def _allowed(
    equation: Equation, walker: Walker, setup: Setup, orders: Orders, at: Local, past: Array | None
) -> Array:
    """The length of the next step."""
    squared = equation.squared_rate(setup, orders.offset, orders.floor, walker.t, at, past)
    h = orders.fraction / jnp.sqrt(squared)
    most = walker.h * jnp.where(FAR * walker.h < h, LEAP, GROW)
    first = jnp.where(squared > 0, FIRST * h, SHORTEST_FIRST)
    return jnp.minimum(jnp.where(walker.h > 0, jnp.minimum(h, most), first), orders.longest)


def _at_zero(
    equation: Equation,
    setup: Setup,
    offset: Array,
    at: Local,
    y: Array,
    h: Array,
    exponential: Array,
) -> tuple[Array, Array]:
    """Find the populations that went through zero, and leave them negative.

    A path can dip below zero and return within a step, with the chance that a Brownian bridge has.
    Behind a barrier only the coordinate is negative, and the state is zero: moving it back would
    add to the population.
    """
    plain = np.array(equation.model.populations)[:, None] & ~setup.log
    u = y + offset
    dipped = 2 * at.u * u < exponential * at.noise**2 * h
    crossed = fence(plain & ~setup.barrier & ((u < 0) | dipped))
    return jnp.where(crossed & (u > 0), -u - offset, y), crossed
