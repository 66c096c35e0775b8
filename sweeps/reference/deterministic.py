"""A few adaptive steps of a differential equation, by one call of `diffrax.diffeqsolve`.

A delay reads the interpolants of the earlier steps. A step that is longer than a delay needs its
own: it begins with the last one extrapolated, and is repeated on its own result until that no
longer changes (Bellen and Zennaro, 2003, chapter 3).
"""

from typing import Any, NamedTuple

import diffrax
import equinox
import jax
import jax.numpy as jnp
import lineax
import optimistix
from jax import Array

from sweeps.reference.equations import Real, State
from sweeps.reference.orbit import OrbitField
from sweeps.reference.pieces import NODES, STEPS_PER_STRETCH, Pieces
from sweeps.reference.scales import tolerances

MAX_PASSES = 6  # of a step. What the last still changes counts as error, and may reject it
REJECTION_FACTOR = 0.2  # the least by which diffrax scales a step that it rejects
UNTESTED_GROWTH = 1.1  # of the step to try, after a call that was too short to test it


class Steps(NamedTuple):
    """What one call gave."""

    pieces: Pieces
    end: Real
    u: State  # at the end
    next_dt: Real
    attempts: Array


class StepLimits(NamedTuple):
    shortest: Real  # a step this short is accepted whatever its error
    longest: Real


class _Record(NamedTuple):
    """The accepted steps so far. diffrax restores it when it rejects one."""

    solver_state: Any
    pieces: Pieces
    accepted: Array
    end: Real
    u: State


class _Recording(diffrax.AbstractAdaptiveSolver):
    """A solver that keeps its steps as `Pieces`, and gives them to the vector field as `args`."""

    solver: diffrax.AbstractSolver
    shortest_delay: Real | None
    tolerance: State
    least_passes: int = equinox.field(static=True)

    term_structure = diffrax.ODETerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def func(self, terms: Any, t0: Any, y0: State, args: Pieces) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Pieces) -> _Record:
        return _Record(self.solver.init(terms, t0, t1, y0, args), args, jnp.array(0), t0, y0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[State, State, dict[str, State], _Record, Any]:
        before: _Record = solver_state

        def one_pass(guess: Pieces) -> tuple[_Record, State]:
            y1, error, dense, state, _ = self.solver.step(
                terms, t0, t1, y0, guess, before.solver_state, made_jump
            )
            interpolant = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)
            inner = jax.vmap(interpolant.evaluate)(t0 + (t1 - t0) * NODES[1:-1])
            piece = Pieces.through(t0[None], (t1 - t0)[None], jnp.vstack([y0, inner, y1])[None])
            pieces = before.pieces.overwritten(before.accepted, piece)
            assert error is not None  # infinite if an implicit stage has failed
            return _Record(state, pieces, before.accepted + 1, t1, y1), error

        def repeat(carry: tuple[_Record, State, State, Array]) -> tuple[Any, ...]:
            guess, _, _, passes = carry
            record, error = one_pass(guess.pieces)
            change = jnp.where(t1 - t0 > self.shortest_delay, jnp.abs(record.u - guess.u), 0)
            return record, error, change, passes + 1

        def is_unsettled(carry: tuple[_Record, State, State, Array]) -> Array:
            _, _, change, passes = carry
            wanted = jnp.where(t1 - t0 > self.shortest_delay, self.least_passes, 1)
            return (passes < wanted) | (change > self.tolerance).any() & (passes < MAX_PASSES)

        if self.shortest_delay is None:
            record, error = one_pass(before.pieces)
        else:
            start = before, 0 * y0, 0 * y0, jnp.array(0)
            record, error, change, _ = jax.lax.while_loop(is_unsettled, repeat, start)
            error = jnp.maximum(jnp.abs(error), change)
        return record.u, error, {"y0": y0, "y1": record.u}, record, diffrax.RESULTS.successful


def shortest_delay(field: OrbitField) -> Real:
    delays = jax.lax.stop_gradient(field.equations.delays(field.problem))
    return jnp.min(delays, where=delays > 0, initial=jnp.inf)


def advance(field: OrbitField, stop: Real, limits: StepLimits) -> Steps:
    """Step from the orbit's time towards `stop`."""
    equations, method, orbit = field.equations, field.method, field.orbit
    rtol, atol = tolerances(equations, orbit, method.rtol)
    tolerance = jax.lax.stop_gradient(atol + rtol * jnp.abs(orbit.u))
    dt = jnp.clip(orbit.dt, limits.shortest, jnp.maximum(limits.longest, limits.shortest))
    stepper: diffrax.AbstractSolver = diffrax.Tsit5(scan_kind="lax")
    if method.implicit:  # Kvaerno5 solves for a stage's derivative, so the tolerance is that of one
        of_derivative: Any = tolerance / dt  # an array, though diffrax declares a float
        newton = diffrax.VeryChord(rtol=1e-6, atol=of_derivative, linear_solver=lineax.LU())
        stepper = diffrax.Kvaerno5(scan_kind="lax", root_finder=newton)
    solver = _Recording(
        stepper,
        shortest_delay(field) if equations.delay_names else None,
        tolerance,
        least_passes=4 if method.differentiated else 2,  # derivatives move where the state rests
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, pieces: field.looking_at(pieces)(jnp.asarray(t), u)),
        solver,
        orbit.t,
        stop,
        dt,
        orbit.u,
        Pieces.unused(STEPS_PER_STRETCH, len(orbit.u)),
        saveat=diffrax.SaveAt(solver_state=True),
        stepsize_controller=diffrax.PIDController(
            rtol, atol, dtmin=limits.shortest, dtmax=limits.longest, norm=optimistix.max_norm
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=STEPS_PER_STRETCH,
        throw=False,
    )
    assert solution.solver_state is not None
    _, pieces, accepted, end, u = solution.solver_state
    attempts, lengths = solution.stats["num_steps"], jax.lax.stop_gradient(pieces.length)
    # The last step may have been cut short to end at `stop`, so the one before it counts too.
    recent = jnp.maximum(lengths[accepted - 1], lengths[jnp.maximum(accepted - 2, 0)])
    next_dt = jnp.where(attempts == accepted, jnp.maximum(recent, UNTESTED_GROWTH * dt), recent)
    next_dt = jnp.where(accepted > 0, next_dt, dt * REJECTION_FACTOR**attempts)
    return Steps(pieces, jnp.maximum(jax.lax.stop_gradient(end), orbit.t), u, next_dt, attempts)
