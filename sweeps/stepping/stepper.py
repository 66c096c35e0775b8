"""Adaptive steps of ordinary, delayed and forced equations, with optional tangent vectors."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweeps.model import Model, param_rows
from sweeps.stepping import chart, ring, solvers
from sweeps.stepping.field import field, history, is_ratio_dependent
from sweeps.stepping.lanes import choose, fence
from sweeps.stepping.segment import Segment, through
from sweeps.stepping.sharing import dividing_once

SAFETY, SHRINK, GROW = 0.88, 0.2, 5.0  # of the step-size controller
LONGEST_STEP = 1e100
FIRST_CHANGE = 1e-2  # the relative change that a first step aims at
STEPS_PER_FORCING = 16  # at least, so that a short pulse is not stepped over
KINKS = 4  # steps land on this many multiples of a delay, where the solution is not smooth


class Setup(NamedTuple):
    """What a lane needs and never changes."""

    params: Any
    initial: Any
    log: Any  # per state: it is integrated as its logarithm
    floor: Any  # per state: errors are relative to the state, down to this size
    rtol: Any


class Lane(NamedTuple):
    """Where a cell has got to."""

    t: Any
    h: Any  # the next step to try; NaN to have one chosen
    y: Any  # the coordinates, then each state's entry of every tangent vector
    f: Any
    ring: ring.Ring | None


class Step(NamedTuple):
    """A trial step, judged by its error."""

    h: Array
    end: Array  # the time that it reaches
    trial: solvers.Trial
    piece: Segment
    good: Array
    finite: Array
    strobe: Array  # it ends on a multiple of the forcing period
    next_h: Array
    span: ring.Span | None


@dataclass(frozen=True)
class Stepper:
    """One strategy of integration. Each distinct one is compiled once."""

    model: Model
    method: str = solvers.DEFAULT
    capacity: int = 0  # segments of history; 0 makes the past equal the present
    forced: bool = False
    tangents: int = 0

    @property
    def n(self) -> int:
        return len(self.model.states)

    def delays(self, setup: Setup) -> Any:
        return setup.params[param_rows(self.model, self.model.delays), :]

    def period(self, setup: Setup) -> Any:
        return setup.params[param_rows(self.model, [str(self.model.forcing_period)])[0]]

    def init(self, lane: Lane, setup: Setup) -> Lane:
        """Make a stored lane ready to step."""
        lane = lane._replace(ring=lane.ring and ring.opened(lane.ring))
        span = lane.ring and ring.span(lane.ring)
        f = self._rates(lane.t, lane.y, (setup, span, jnp.zeros_like(lane.t)))
        if solvers.is_implicit(self.method):  # its own last slope is less noisy
            f = jnp.where(jnp.isnan(lane.h), f, lane.f)
        size = jnp.where(setup.log, 1, jnp.abs(lane.y[: self.n]))
        speed = jnp.max(jnp.where(size > 0, jnp.abs(f[: self.n]) / size, 0), axis=0)
        first = FIRST_CHANGE / jnp.where(speed > 0, speed, 1)
        return lane._replace(f=f, h=jnp.where(jnp.isnan(lane.h), first, lane.h))

    def stored(self, lane: Lane) -> Lane:
        """The inverse of `init`."""
        return lane._replace(ring=lane.ring and ring.closed(lane.ring))

    def has_room(self, lane: Lane) -> Any:
        return True if lane.ring is None else ~ring.is_full(lane.ring, self.capacity)

    def step(self, lane: Lane, setup: Setup, until: Array) -> Step:
        """Try one step, no further than `until`."""
        span = lane.ring and fence(ring.span(lane.ring))
        h, end, strobe = fence(self._length(lane, setup, span, until))
        unit = self.tolerance(setup, jnp.abs(lane.y[: self.n]) + h * jnp.abs(lane.f[: self.n]))
        if self.tangents:  # they have no error control of their own
            reach = jnp.abs(lane.y[self.n :]).max(axis=0) * jnp.ones_like(lane.y[self.n :])
            unit = jnp.concatenate([unit, setup.rtol * reach])
        args = (setup, span, h)
        trial = solvers.attempt(self.method, self._rates, lane.t, h, lane.y, lane.f, args, unit)
        piece = through(lane.y, trial.y - lane.y, h * lane.f, h * trial.f, trial.half)

        error = jnp.abs(trial.error[: self.n])
        if span is not None:
            error += self._extrapolation_error(setup, span, h, end, trial.y)
        size = jnp.maximum(jnp.abs(lane.y[: self.n]), jnp.abs(trial.y[: self.n]))
        # A derivative that is not finite at the step's end spoils the error too.
        squares = fence((error / self.tolerance(setup, size) + 0 * trial.f[: self.n]) ** 2)
        mean_square = fence(sum(squares) / self.n)
        good = mean_square <= 1
        exponent = -0.5 / solvers.error_order(self.method)
        # Single precision is plenty for a step's length, and its logarithm is vectorised.
        factor = SAFETY * jnp.exp(exponent * jnp.log(mean_square.astype(jnp.float32)))
        factor = jnp.where(factor > SHRINK, jnp.minimum(factor, GROW), SHRINK).astype(float)
        next_h = jnp.where(
            good & (h < lane.h) & (factor > 1), jnp.maximum(lane.h, h * factor), h * factor
        )
        next_h = jnp.minimum(next_h, LONGEST_STEP)
        return Step(h, end, trial, piece, good, ~jnp.isnan(mean_square), strobe, next_h, span)

    def commit(self, lane: Lane, setup: Setup, step: Step, active: Array, taken: Array) -> Lane:
        """Move the lanes that take their step; all active lanes learn from its error."""
        t, y, f = choose(taken, (step.end, step.trial.y, step.trial.f), (lane.t, lane.y, lane.f))
        past = lane.ring
        if past is not None and step.span is not None:
            delays = self.delays(setup)
            past = ring.append(past, step.span, taken, lane.t, step.h, step.piece, delays)
        return Lane(t, jnp.where(active, step.next_h, lane.h), y, f, past)

    def past(self, setup: Setup, span: ring.Span, time: Array) -> Array:
        """The coordinates (delays, rows, lanes) at one time per delay."""
        before = jax.vmap(lambda t: history(self.model, t, setup.initial, setup.params))(
            jnp.minimum(time, 0)
        )
        before = chart.to_chart(before, setup.log) if self.model.history else self._start(setup)
        before = jnp.pad(before, ((0, 0), (0, self.n * self.tangents), (0, 0)))
        return jnp.where(time[:, None] <= 0, before, ring.look_up(span, time))

    def _start(self, setup: Setup) -> Array:
        return chart.to_chart(setup.initial, setup.log)[None]

    def _length(self, lane: Lane, setup: Setup, span: ring.Span | None, until: Array) -> tuple:
        """The step's length and end, and whether that is a multiple of the forcing period."""
        h, stop, tick = lane.h, until, jnp.full_like(until, jnp.inf)
        if self.forced:
            period = self.period(setup)
            tick = (jnp.floor(lane.t / period + 1e-9) + 1) * period
            h, stop = jnp.minimum(h, period / STEPS_PER_FORCING), jnp.minimum(stop, tick)
        if span is not None:
            delays = self.delays(setup)
            kinks = jnp.concatenate([k * delays for k in range(1, KINKS + 1)])
            stop = jnp.minimum(stop, jnp.min(jnp.where(kinks > lane.t, kinks, jnp.inf), axis=0))
            h = jnp.minimum(h, jnp.min(span.end + delays, axis=0) - lane.t)
            # Two even steps rather than a long one and a sliver, which would extrapolate badly.
            h = jnp.where((h < stop - lane.t) & (stop - lane.t < 2 * h), (stop - lane.t) / 2, h)
        arrives = lane.t + h >= stop
        end = jnp.where(arrives, stop, lane.t + h)
        return jnp.where(arrives, stop - lane.t, h), end, end == tick

    def tolerance(self, setup: Setup, size: Array) -> Array:
        return setup.rtol * jnp.where(setup.log, 1, jnp.maximum(size, setup.floor))

    def _extrapolation_error(
        self, setup: Setup, span: ring.Span, h: Array, end: Array, y: Array
    ) -> Any:
        """What a delay shorter than the step adds to its error, by reading ahead of the past."""
        share = self.delays(setup) / h
        miss = jnp.abs(ring.look_up(span, end * jnp.ones_like(share)) - y)[:, : self.n]
        weight = (jnp.minimum(share, 1 - share) / 2)[:, None]
        return sum(jnp.where(weight > 0, weight * miss, 0))

    @partial(jax.jit, static_argnums=0)  # traced once, for all the stages
    def _rates(self, t: Array, y: Array, args: tuple) -> Array:
        """The derivatives of the coordinates and tangents."""
        setup, span, h = args
        n, log = self.n, setup.log
        points = y[None]
        if span is not None:
            delays = self.delays(setup)
            past = self.past(setup, span, t - delays)
            # Well inside a step, take only the change over the delay from the extrapolated past.
            # That tends to the ordinary equation as the delay tends to zero.
            recent = y - (self.past(setup, span, t + 0 * delays) - past)
            points = fence(
                jnp.concatenate([points, jnp.where((2 * delays <= h)[:, None], recent, past)])
            )
        top = None if span is None else jnp.max(points[:, :n], axis=0)
        if is_ratio_dependent(self.model):
            states = fence(chart.lifted_together(points[:, :n], log, y[:n] if top is None else top))
        else:
            states = fence(chart.lifted(points[:, :n], log, top))

        def plain(t: Array, params: tuple, slots: tuple) -> tuple:
            return field(self.model, t, slots[0], params, slots[1:] or None)

        slots, params = tuple(tuple(state) for state in states), tuple(setup.params)
        unit, absent = jnp.where(log, states, 1), log & (y[:n] <= chart.ABSENT)
        if not self.tangents:
            values = plain(t, params, slots)
            return jnp.stack([jnp.where(absent[i], 0, values[i] / unit[0, i]) for i in range(n)])

        values, push = jax.linearize(partial(dividing_once, plain, t, params), slots)
        inverse = fence(jnp.where(absent, 0, 1 / unit[0]))
        f = fence(jnp.stack([values[i] * inverse[i] for i in range(n)]))
        vectors = fence(points[:, n:].reshape(len(points), n, self.tangents, -1))
        pushed = jax.vmap(push)(tuple(tuple(slot) for slot in vectors * unit[:, :, None]))
        own = jnp.where(log, f, 0)
        carried = [pushed[i] * inverse[i] - own[i] * vectors[0, i] for i in range(n)]
        return jnp.concatenate([f, *carried])
