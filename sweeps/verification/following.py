"""Following one orbit from the host, a window at a time, with the integrator of `solve`."""

import copy
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.model.definition import evaluate_time
from sweeps.reference.equations import ModelEquations, Problem
from sweeps.reference.orbit import UNDERFLOW, Method, OrbitState, OrbitStatus
from sweeps.reference.pieces import Pieces
from sweeps.reference.stretch import CHATTERING, begin, next_stretch
from sweeps.verification.programs import call
from sweeps.verification.window import OrbitWindow

VERIFY_RTOL = 1e-8  # a hundredth of the engine's default
EXPLICIT = Method(VERIFY_RTOL)
FOLLOWED_PER_CALL = 2048
MAX_WINDOW_NUMBERS = 2**22  # numbers of a window; of a longer one, only the end is kept
MAX_WINDOW_SPAN = 1e3  # times the time so far: a window's, where steps grow without limit
UNBOUNDED_RATIO = 1e40  # times the largest initial value, as for the label `diverged`
MAX_PERIOD_MULTIPLE = 1000  # of a period, in the common one of the forcing and the events
IMPLICIT_WORK = 8  # explicit steps, for one implicit step
MAX_ORBIT_WORK = 2**20  # a few seconds' worth for a small model
MAX_COPIES_WORK = 8 * MAX_ORBIT_WORK  # enough for twins that keep pace to test every window


class OutOfWork(Exception):
    """An orbit's copies have taken too many steps. What they had shown by then is no evidence."""


@dataclass
class Work:
    """The steps that an orbit has taken, and those of all its copies, as explicit ones."""

    own: int = 0
    of_copies: int = 0


class Follower:
    """An orbit that can be continued, copied and nudged."""

    def __init__(
        self, equations: ModelEquations, problem: Problem, method: Method = EXPLICIT
    ) -> None:
        self.equations, self.problem, self.method = equations, problem, method
        self.orbit: OrbitState = call(_begin, equations, method._replace(implicit=False), problem)
        self.start, self._earlier_steps = self.u, 0
        self.work, self._is_copy = Work(), False

    @property
    def t(self) -> float:
        return float(self.orbit.t)

    @property
    def u(self) -> np.ndarray:
        return np.asarray(self.orbit.u)

    @property
    def peak(self) -> np.ndarray:
        return np.asarray(self.orbit.peak)

    @property
    def steps(self) -> int:
        return int(self.orbit.steps)

    @property
    def steps_of_solver(self) -> int:
        """Those since it turned implicit, if it has."""
        return self.steps - self._earlier_steps

    @property
    def status(self) -> OrbitStatus:
        return OrbitStatus(int(self.orbit.status))

    @property
    def zigzags(self) -> bool:
        """Whether it zigzags about a switch, and so is less accurate."""
        return int(self.orbit.chatter) >= CHATTERING

    @property
    def is_blurred(self) -> np.ndarray:
        """The states whose error is absolute, so that their tiny values mean nothing."""
        return np.asarray(self.orbit.absolute_error)

    @property
    def is_held_back(self) -> bool:
        """Whether the implicit solver would take longer steps."""
        return bool(self.orbit.stiff) and not self.method.implicit

    @property
    def bound(self) -> float:
        """A size beyond any that a model could mean."""
        return UNBOUNDED_RATIO * max(np.abs(self.start).max(), 1)

    @property
    def unbounded(self) -> np.ndarray:
        return self.peak >= self.bound

    @cached_property
    def longest_delay(self) -> float:
        return float(np.asarray(self.equations.delays(self.problem)).max(initial=0))

    @property
    def memory(self) -> float:
        """The longest delay or period. A shorter window can hide what is to come."""
        return max(self.longest_delay, self.forcing_period or 0)

    @cached_property
    def inputs_end(self) -> float:
        return inputs_end(self.equations, self.problem)

    @cached_property
    def unread(self) -> np.ndarray:
        """The states on which no rate depends, as far as a large change of each can tell."""
        arguments = self.problem, self.orbit.t, self.u
        return np.asarray(call(_unread, self.equations, EXPLICIT, *arguments))

    @cached_property
    def forcing_period(self) -> float | None:
        """The least time after which all inputs repeat. A map's is 1."""
        model, params = self.equations.model, np.asarray(self.problem.params)
        periods = [float(evaluate_time(model, period, params)) for period in model.periods]
        if not periods:
            return 1.0 if model.discrete else None
        longest = max(periods)
        ratios = (Fraction(longest / T).limit_denominator(MAX_PERIOD_MULTIPLE) for T in periods)
        return longest * math.lcm(*(ratio.denominator for ratio in ratios))

    def turn_implicit(self) -> None:
        self.method, self._earlier_steps = self.method._replace(implicit=True), self.steps

    def moved(self, change: np.ndarray) -> Self:
        """A copy whose present state is changed by so much."""
        other = copy.copy(self)
        other.orbit, other._is_copy = self.orbit._replace(u=self.u + change), True
        return other

    def advance(self, steps: int, until: float | None = None) -> OrbitWindow:
        """Go on for about so many steps, or up to a time, or until the orbit fails."""
        if until is None:
            until = MAX_WINDOW_SPAN * max(self.t, float(self.orbit.first_dt))
        function = _iterate if self.equations.model.discrete else _integrate
        last, kept = self.steps + steps, []
        while self.steps < last and self.t < until and self.status == OrbitStatus.RUNNING:
            limits = np.array(min(last, self.steps + FOLLOWED_PER_CALL)), np.array(until, float)
            arguments, before = (self.problem, self.orbit, *limits), self.steps
            self.orbit, pieces, count = call(function, self.equations, self.method, *arguments)
            self._count(self.steps - before)
            kept.append([np.asarray(part)[: int(count)] for part in pieces])
            kept = kept[-max(MAX_WINDOW_NUMBERS // pieces.coefficients.size, 2) :]
            if self.unbounded.any():
                break
        if not any(len(starts) for starts, *_ in kept):
            return OrbitWindow(np.array([self.t]), np.ones(1), self.u[None, None], self.t)
        starts, lengths, coefficients = map(np.concatenate, zip(*kept, strict=True))
        return OrbitWindow(starts, lengths, coefficients, self.t)

    def _count(self, steps: int) -> None:
        work = steps * (IMPLICIT_WORK if self.method.implicit else 1)
        if not self._is_copy:
            self.work.own += work
            return
        self.work.of_copies += work
        if self.work.of_copies > MAX_COPIES_WORK:
            raise OutOfWork


def inputs_end(equations: ModelEquations, problem: Problem) -> float:
    """The time from which the model is autonomous or periodic."""
    model, params = equations.model, np.asarray(problem.params)
    times = [model.inputs_end, *(e.first for e in model.events if e.first is not e.period)]
    ends = (float(evaluate_time(model, t, params)) for t in times if t is not None)
    return max(ends, default=0.0)


def _begin(equations: ModelEquations, method: Method, problem: Problem) -> OrbitState:
    return begin(equations, method, problem, jax.random.PRNGKey(0))


def _unread(
    equations: ModelEquations, method: Method, problem: Problem, t: Array, u: Array
) -> Array:
    def read(u: Array) -> Array:
        change = equations.rates(t, u, problem) - u * equations.model.discrete
        return jnp.append(change, equations.conditions(t, u, problem))

    moved = jax.vmap(read)(u + jnp.diag(jnp.abs(u) + 1))
    return jnp.isclose(moved, read(u), rtol=1e-9, atol=0).all(axis=1)


def _integrate(
    equations: ModelEquations,
    method: Method,
    problem: Problem,
    orbit: OrbitState,
    last: Array,
    until: Array,
) -> tuple[OrbitState, Pieces, Array]:
    """Go on up to the step numbered `last`. Returns the orbit, its pieces and how many they are."""

    def goes_on(carry: tuple[OrbitState, Pieces, Array]) -> Array:
        orbit = carry[0]
        return (orbit.status == OrbitStatus.RUNNING) & (orbit.steps < last) & (orbit.t < until)

    def extend(carry: tuple[OrbitState, Pieces, Array]) -> tuple[OrbitState, Pieces, Array]:
        orbit, record, count = carry
        orbit, pieces = next_stretch(equations, method, problem, orbit, until)
        return orbit, record.overwritten(count, pieces), count + jnp.isfinite(pieces.start).sum()

    record = Pieces.unused(FOLLOWED_PER_CALL + 64, len(orbit.u))  # with room for a last stretch
    return jax.lax.while_loop(goes_on, extend, (orbit, record, jnp.array(0)))


def _iterate(
    equations: ModelEquations,
    method: Method,
    problem: Problem,
    orbit: OrbitState,
    last: Array,
    until: Array,
) -> tuple[OrbitState, Pieces, Array]:
    """The same for a map."""

    def step(u: Array, _: None) -> tuple[Array, Array]:
        u = equations.rates(jnp.zeros(()), u, problem)
        u = jnp.where(jnp.abs(u) < UNDERFLOW, 0, u)
        return u, u

    states = jnp.vstack([orbit.u, jax.lax.scan(step, orbit.u, length=FOLLOWED_PER_CALL)[1]])
    wanted = jnp.minimum(last - orbit.steps, jnp.ceil(until - orbit.t)).astype(int)
    finite = jnp.cumprod(jnp.isfinite(states).all(axis=1)).sum() - 1
    count = jnp.minimum(wanted, finite)
    reached = jnp.arange(len(states))[:, None] <= count + 1
    sizes = jnp.where(reached & ~jnp.isnan(states), jnp.abs(states), 0)
    times = orbit.t + jnp.arange(len(states))
    orbit = orbit._replace(
        t=orbit.t + count,
        u=states[count],
        peak=jnp.maximum(orbit.peak, sizes.max(axis=0)),
        steps=orbit.steps + count,
        status=jnp.where(count < wanted, OrbitStatus.NOT_FINITE, orbit.status),
    )
    return orbit, Pieces(times, jnp.ones_like(times), states[:, None]), count
