"""An orbit's states at chosen times."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from sweeps.reference.equations import ModelEquations, Problem, State
from sweeps.reference.orbit import TIME_EPSILON, Method, OrbitState, OrbitStatus
from sweeps.reference.pieces import Pieces
from sweeps.reference.stochastic import with_centre
from sweeps.reference.stretch import begin, next_stretch

MAX_SOLVE_STEPS = 50_000_000  # a few minutes' worth
STEPS_WORTH_IMPLICIT = 1_000_000  # explicit steps that take as long as compiling Kvaerno5
TIMES_AT_ONCE = 16  # that are read off the pieces in one pass

Times = Float[Array, "times"]


class Trajectory(NamedTuple):
    """The states at rising times. From where the orbit failed, if it did, they are NaN."""

    states: Float[Array, "times states"]
    status: Array  # an `OrbitStatus`, as a float so that the whole can be differentiated
    end: Array  # the time that was reached


class _Filling(NamedTuple):
    """An orbit under way, and its states at the wanted times that it has passed."""

    orbit: OrbitState
    states: Float[Array, "times states"]
    filled: Int[Array, ""]


def known(flag: Array) -> bool | None:
    """Its value, or None under a transformation that hides it."""
    try:
        return bool(flag)
    except jax.errors.ConcretizationTypeError:
        return None


def integrate(
    equations: ModelEquations, method: Method, problem: Problem, times: Times, key: Array
) -> Trajectory:
    """By Tsit5, and from where that proves stiff with a long way to go, by Kvaerno5."""
    problem, progress = _start(equations, method, problem, times, key)
    progress = _fill(equations, method, problem, times, progress)
    if not method.noisy and known(_is_unfinished(progress.orbit, times)) is not False:
        progress = _fill(equations, method._replace(implicit=True), problem, times, progress)
    return _finish(progress, times)


@partial(jax.jit, static_argnums=0)
def iterate(equations: ModelEquations, problem: Problem, counts: Times) -> Trajectory:
    """A map's iterates."""

    def step(_: Array, u: State) -> State:
        return equations.rates(jnp.zeros(()), u, problem)

    def skip(u: State, count: Array) -> tuple[State, State]:
        u = jax.lax.fori_loop(0, count, step, u)
        return u, u

    states = jax.lax.scan(skip, problem.initial, jnp.diff(counts, prepend=0).astype(int))[1]
    finite = jnp.isfinite(states).all(axis=1)
    status = jnp.where(finite.all(), OrbitStatus.RUNNING, OrbitStatus.NOT_FINITE).astype(float)
    return Trajectory(states, status, jnp.max(counts, where=finite, initial=0))


@partial(jax.jit, static_argnums=(0, 1))
def _start(
    equations: ModelEquations, method: Method, problem: Problem, times: Times, key: Array
) -> tuple[Problem, _Filling]:
    problem = with_centre(equations, problem) if method.noisy else problem
    orbit = begin(equations, method, problem, key)
    return problem, _Filling(orbit, jnp.zeros((len(times), len(orbit.u))), jnp.array(0))


def _is_unfinished(orbit: OrbitState, times: Times) -> Array:
    is_under_way = (orbit.status == OrbitStatus.RUNNING) & (orbit.t < times[-1])
    return is_under_way & (orbit.steps < MAX_SOLVE_STEPS)


@partial(jax.jit, static_argnums=(0, 1))
def _fill(
    equations: ModelEquations, method: Method, problem: Problem, times: Times, progress: _Filling
) -> _Filling:
    def goes_on(progress: _Filling) -> Array:
        orbit = progress.orbit
        far = times[-1] - orbit.t > STEPS_WORTH_IMPLICIT * orbit.dt
        fills_past = 2 * equations.delays(problem).max(initial=0) > method.past_capacity * orbit.dt
        too_stiff = orbit.stiff & (far | fills_past)
        return _is_unfinished(orbit, times) & (method.implicit | method.noisy | ~too_stiff)

    def advance(progress: _Filling) -> _Filling:
        orbit, pieces = next_stretch(equations, method, problem, progress.orbit, times[-1])
        return _recorded(progress._replace(orbit=orbit), pieces, times)

    return jax.lax.while_loop(goes_on, advance, progress)


def _recorded(progress: _Filling, pieces: Pieces, times: Times) -> _Filling:
    """With the states at the times that the pieces cover. An event's own time is left for later."""
    covered = progress.orbit.t * (1 - 4 * TIME_EPSILON) * jnp.isfinite(pieces.start[0])

    def record(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        states, filled = carry
        rows = filled + jnp.arange(TIMES_AT_ONCE)
        due = (rows < len(times)) & (times[rows] < covered)
        rows_due = jnp.where(due, rows, len(times))
        values = jax.vmap(pieces.at)(times[rows])
        return states.at[rows_due].set(values, mode="drop"), filled + due.sum()

    def is_due(carry: tuple[Array, Array]) -> Array:
        _, filled = carry
        return (filled < len(times)) & (times[filled] < covered)

    return _Filling(progress.orbit, *jax.lax.while_loop(is_due, record, progress[1:]))


@jax.jit
def _finish(progress: _Filling, times: Times) -> Trajectory:
    orbit, states, filled = progress
    cut_short = (orbit.status == OrbitStatus.RUNNING) & (orbit.t < times[-1])
    status = jnp.where(cut_short, OrbitStatus.STEP_LIMIT, orbit.status)
    last = orbit.u * jnp.where(status == OrbitStatus.RUNNING, 1, jnp.nan)  # its derivatives too
    states = jnp.where(jnp.arange(len(times))[:, None] < filled, states, last)
    return Trajectory(states, status.astype(float), orbit.t)
