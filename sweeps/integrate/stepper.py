"""Adaptive steps of ordinary, delayed and forced equations, with optional tangent vectors."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweeps.dynamics.field import field, history, point
from sweeps.dynamics.filippov import Sides
from sweeps.dynamics.inputs import PIECES, has_switches
from sweeps.dynamics.structure import is_ratio_dependent
from sweeps.dynamics.surfaces import Point, Surfaces, surfaces
from sweeps.integrate import chart, clock, ring, solvers, switching
from sweeps.integrate.segment import Segment, through
from sweeps.integrate.sharing import dividing_once
from sweeps.model import Model, param_rows
from sweeps.numerics.lanes import choose, fence

SAFETY, SHRINK, GROW = 0.88, 0.2, 5.0  # of the step-size controller
LONGEST_STEP = 1e100
FIRST_CHANGE = 1e-2  # the relative change that a first step aims at
KINKS = 4  # steps land on this many multiples of a delay, where the solution is not smooth


class Setup(NamedTuple):
    """What a lane needs and never changes."""

    params: Any
    initial: Any
    log: Any  # per state: it is integrated as its logarithm
    floor: Any  # per state: errors are relative to the state, down to this size
    rtol: Any
    stops: Any = None  # in the forcing period
    history_stops: Any = None
    share: Any = None  # the sides on which a root is sought


class Lane(NamedTuple):
    """Where a cell has got to."""

    t: Any
    h: Any  # the next step to try; NaN to have one chosen
    y: Any  # the coordinates, then each state's entry of every tangent vector
    f: Any
    ring: ring.Ring | None
    sides: Sides | None = None  # only within the step loop


class Frame(NamedTuple):
    """What all the stages of a step share."""

    setup: Setup
    span: ring.Span | None
    h: Array
    piece: clock.Piece | None  # if there is one, stages are timed by the phase
    sides: Sides | None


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
    sides: Sides | None  # at its end


@dataclass(frozen=True)
class Stepper:
    """One strategy of integration. Each distinct one is compiled once."""

    model: Model
    method: str = solvers.DEFAULT
    capacity: int = 0  # segments of history; 0 makes the past equal the present
    forced: bool = False
    tangents: int = 0
    stops: tuple[int, int] = (0, 0)  # the rows of the two tables of stops

    @property
    def n(self) -> int:
        return len(self.model.states)

    @property
    def surfaces(self) -> Surfaces | None:
        return surfaces(self.model, self.capacity > 0)

    @property
    def jumps(self) -> bool:
        """Whether the derivative may differ on the two sides of a step's end."""
        return self.surfaces is not None or self.forced and has_switches(self.model)

    def delays(self, setup: Setup) -> Any:
        return setup.params[param_rows(self.model, self.model.delays), :]

    def period(self, setup: Setup) -> Any:
        return setup.params[param_rows(self.model, [str(self.model.forcing_period)])[0]]

    def init(self, lane: Lane, setup: Setup) -> Lane:
        """Make a stored lane ready to step."""
        lane = lane._replace(ring=lane.ring and ring.opened(lane.ring))
        t, frame = self._frame(lane.t, setup, lane.ring and ring.span(lane.ring), None)
        if self.surfaces is not None:
            y, sides = switching.begin(self.surfaces, self._view(frame), t, lane.y)
            lane, frame = lane._replace(y=y, sides=sides), frame._replace(sides=sides)
        f = self._rates(t, lane.y, frame)
        if solvers.is_implicit(self.method):  # its own last slope is less noisy
            f = jnp.where(jnp.isnan(lane.h), f, lane.f)
        size = jnp.where(setup.log, 1, jnp.abs(lane.y[: self.n]))
        speed = jnp.max(jnp.where(size > 0, jnp.abs(f[: self.n]) / size, 0), axis=0)
        first = FIRST_CHANGE / jnp.where(speed > 0, speed, 1)
        return lane._replace(f=f, h=jnp.where(jnp.isnan(lane.h), first, lane.h))

    def stored(self, lane: Lane) -> Lane:
        """The inverse of `init`."""
        return lane._replace(ring=lane.ring and ring.closed(lane.ring), sides=None)

    def has_room(self, lane: Lane) -> Any:
        return True if lane.ring is None else ~ring.is_full(lane.ring, self.capacity)

    def step(self, lane: Lane, setup: Setup, until: Array, cornered: Any = True) -> Step:
        """Try one step, no further than `until`. Unless `cornered`, it stops short of a surface."""
        span = lane.ring and fence(ring.span(lane.ring))
        t, frame = self._frame(lane.t, setup, span, lane.sides)
        h, end = fence(self._length(lane, frame, until))
        unit = self.tolerance(setup, jnp.abs(lane.y[: self.n]) + h * jnp.abs(lane.f[: self.n]))
        if self.tangents:  # they have no error control of their own
            reach = jnp.abs(lane.y[self.n :]).max(axis=0) * jnp.ones_like(lane.y[self.n :])
            unit = jnp.concatenate([unit, setup.rtol * reach])
        frame = frame._replace(h=h)
        trial = solvers.attempt(self.method, self._rates, t, h, lane.y, lane.f, frame, unit)
        piece = through(lane.y, trial.y - lane.y, h * lane.f, h * trial.f, trial.half)

        error = jnp.abs(trial.error[: self.n])
        if span is not None:
            error += self._extrapolation_error(setup, span, h, end, trial.y)
        old, new = jnp.abs(lane.y[: self.n]), jnp.abs(trial.y[: self.n])
        size = jnp.maximum(old, new)
        if self.forced or self.capacity or self.surfaces:
            # A state that is switched on from zero is known only as well as the time is.
            blur = clock.ROUNDING * end * jnp.abs(trial.f[: self.n]) / setup.rtol
            size = jnp.where(new > old, jnp.maximum(size, blur), size)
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
        step = Step(
            h, end, trial, piece, good, ~jnp.isnan(mean_square), end < 0, next_h, span, None
        )
        if self.jumps:
            step = self._switched(lane, step, t, frame, cornered)
        if frame.piece is None:
            return step
        return step._replace(strobe=frame.piece.closes & (step.end == frame.piece.end_time))

    def _switched(self, lane: Lane, step: Step, t: Array, frame: Frame, cornered: Any) -> Step:
        """Cut a step at the first surface that it meets, and find the derivative that follows."""
        y, jumped, arrival = step.trial.y, step.end < 0, None
        if self.surfaces is not None and lane.sides is not None:
            view = self._view(frame)
            arrival = switching.cut(
                self.surfaces, view, t, step.h, step.piece, lane.sides, cornered
            )
            y, cut = arrival.piece.at(1.0), arrival.fraction < 1
            h = step.h * arrival.fraction
            # Steps follow the spacing of the crossings, or they might pass over two.
            next_h = jnp.minimum(step.next_h, jnp.maximum(GROW * h, SHRINK * step.h))
            step = step._replace(
                h=h,
                end=jnp.where(cut, lane.t + h, step.end),
                piece=arrival.piece,
                next_h=jnp.where(cut, next_h, step.next_h),
            )
        t, after = self._frame(step.end, frame.setup, frame.span, lane.sides)
        after = after._replace(h=step.h)
        if frame.piece is not None:
            jumped = step.end == frame.piece.end_time
        if self.surfaces is not None and lane.sides is not None and arrival is not None:
            y, sides = switching.go_on(
                self.surfaces, self._view(after), t, y, lane.sides, arrival.met
            )
            jumped |= cut | (sides.sliding != lane.sides.sliding).any(axis=0)
            step, after = step._replace(sides=sides), after._replace(sides=sides)
        if self.surfaces is not None and not solvers.is_implicit(self.method):
            jumped = jnp.ones_like(jumped)  # it has been moved onto its surfaces
        f = jnp.where(jumped, self._rates(t, y, after), step.trial.f)
        return step._replace(trial=step.trial._replace(y=y, f=f))

    def commit(self, lane: Lane, setup: Setup, step: Step, active: Array, taken: Array) -> Lane:
        """Move the lanes that take their step; all active lanes learn from its error."""
        t, y, f = choose(taken, (step.end, step.trial.y, step.trial.f), (lane.t, lane.y, lane.f))
        past = lane.ring
        if past is not None and step.span is not None:
            delays = self.delays(setup)
            past = ring.append(past, step.span, taken, lane.t, step.h, step.piece, delays)
        return Lane(
            t,
            jnp.where(active, step.next_h, lane.h),
            y,
            f,
            past,
            choose(taken, step.sides, lane.sides),
        )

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

    def _frame(
        self, t: Array, setup: Setup, span: ring.Span | None, sides: Sides | None
    ) -> tuple[Array, Frame]:
        """The frame of a step from `t`, and that time as its stages count it."""
        piece = fence(clock.locate(t, self.period(setup), setup.stops)) if self.forced else None
        return t if piece is None else piece.phase, Frame(setup, span, 0 * t, piece, sides)

    def _view(self, frame: Frame) -> switching.View:
        def at(t: Array, y: Array) -> Point:
            states = self._states(t, y, frame)[1]
            shown = t if frame.piece is None else frame.piece.shown(t)
            return point(
                shown, states[0], frame.setup.params, states[1:] if self.capacity else None
            )

        return switching.View(at, frame.setup.log, frame.setup.floor, frame.setup.rtol)

    def _length(self, lane: Lane, frame: Frame, until: Array) -> tuple[Array, Array]:
        """The step's length and its end."""
        setup, span, _, piece, _ = frame
        h, stop = lane.h, until
        if piece is not None:
            h, stop = jnp.minimum(h, self.period(setup) / PIECES), jnp.minimum(stop, piece.end_time)
        if setup.history_stops is not None:
            stop = jnp.minimum(
                stop, clock.history_piece(setup.history_stops, lane.t, self.delays(setup))[0]
            )
        if span is not None:
            delays = self.delays(setup)
            kinks = jnp.concatenate([k * delays for k in range(1, KINKS + 1)])
            stop = jnp.minimum(stop, jnp.min(jnp.where(kinks > lane.t, kinks, jnp.inf), axis=0))
            h = jnp.minimum(h, jnp.min(span.end + delays, axis=0) - lane.t)
            # Two even steps rather than a long one and a sliver, which would extrapolate badly.
            h = jnp.where((h < stop - lane.t) & (stop - lane.t < 2 * h), (stop - lane.t) / 2, h)
        arrives = lane.t + h >= stop
        left = stop - lane.t
        if piece is not None:  # a phase has more digits than a time
            arrives = lane.t + h >= stop * (1 - 2 * clock.ROUNDING)
            left = jnp.where(stop == piece.end_time, piece.end - piece.phase, left)
        return jnp.where(arrives, left, h), jnp.where(arrives, stop, lane.t + h)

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

    def _states(self, t: Array, y: Array, frame: Frame) -> tuple[Array, Array]:
        """The coordinates now and one delay ago, and the states that the model is shown."""
        setup, span, h, piece, _ = frame
        n, log = self.n, setup.log
        points = y[None]
        if span is not None:
            t = t if piece is None else piece.origin + t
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
            return points, chart.lifted_together(points[:, :n], log, y[:n] if top is None else top)
        return points, chart.lifted(points[:, :n], log, top)

    @partial(jax.jit, static_argnums=0)  # traced once, for all the stages
    def _rates(self, t: Array, y: Array, frame: Frame) -> Array:
        """The derivatives of the coordinates and tangents."""
        n, setup, log = self.n, frame.setup, frame.setup.log
        points, states = self._states(t, y, frame)
        t, states = t if frame.piece is None else frame.piece.shown(t), fence(states)

        def plain(t: Array, params: tuple, slots: tuple) -> tuple:
            return field(self.model, t, slots[0], params, slots[1:] or None, frame.sides)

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
