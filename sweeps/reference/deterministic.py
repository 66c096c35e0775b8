"""A few adaptive steps of a differential equation, by one call of `diffrax.diffeqsolve`.

A delay equation is solved by the method of steps (Bellen and Zennaro, 2003, chapter 3): a call
covers at most the shortest delay, so it reads only what is already known. If that delay is far
shorter than a step, the call is repeated on its own result until that no longer changes.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import optimistix
from jax import Array

from sweeps.reference.equations import Scalar, State
from sweeps.reference.orbit import Field
from sweeps.reference.pieces import NODES, STEPS_PER_STRETCH, Pieces
from sweeps.reference.scales import tolerances

SHORT_DELAY = 1 / 8  # of a step: repeating a step costs about as much as eight steps
MOST_REPEATS = 16
AGREEMENT = 4.0  # tolerances between two repeats, whose steps may differ
REJECTION_FACTOR = 0.2  # the least by which diffrax scales a step that it rejects
GROWTH = 1.1  # of the step to try, after a call that was too short to test it


class Steps(NamedTuple):
    """What one call gave."""

    pieces: Pieces
    end: Scalar
    u: State  # at the end
    next_dt: Scalar
    attempts: Array


class StepLimits(NamedTuple):
    shortest: Scalar  # a step this short is accepted whatever its error
    longest: Scalar


def shortest_delay(field: Field) -> Scalar:
    delays = jax.lax.stop_gradient(field.equations.delays(field.problem))
    return jnp.min(delays, where=delays > 0, initial=jnp.inf)


def advance(field: Field, stop: Scalar, limits: StepLimits) -> Steps:
    """Step from the orbit's time towards `stop`."""
    orbit = field.orbit
    if not field.equations.delay_names:
        return _call(field, stop, limits)
    delay = shortest_delay(field)
    overlaps = delay < SHORT_DELAY * orbit.dt
    stop = jnp.minimum(stop, orbit.t + jnp.where(overlaps, orbit.dt, delay))
    rtol, atol = tolerances(field.equations, orbit, field.method.rtol)

    def repeat(carry: tuple[Steps, Array, Array]) -> tuple[Steps, Array, Array]:
        guess, _, repeats = carry
        steps = _call(field.looking_at(guess.pieces), stop, limits)
        change = jnp.abs(steps.u - guess.pieces.at(steps.end))
        settled = (change <= AGREEMENT * (atol + rtol * jnp.abs(steps.u))).all()
        steps = steps._replace(attempts=steps.attempts + guess.attempts)
        return steps, settled | (steps.end <= orbit.t + delay), repeats + 1

    start = _euler_guess(field, stop), jnp.array(False), jnp.array(0)
    steps, settled, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < MOST_REPEATS), repeat, start)
    end = jnp.where(settled, steps.end, orbit.t + delay)  # up to there no guess was read
    return steps._replace(
        pieces=steps.pieces.before(end),
        end=end,
        u=jnp.where(settled, steps.u, steps.pieces.at(end)),
        next_dt=jnp.where(settled, steps.next_dt, REJECTION_FACTOR * steps.next_dt),
    )


def _euler_guess(field: Field, stop: Scalar) -> Steps:
    t, u = field.orbit.t, field.orbit.u
    unused = Pieces.unused(STEPS_PER_STRETCH, len(u))
    span = jnp.maximum(stop - t, field.orbit.first_dt)
    line = unused.coefficients.at[0, :2].set(jnp.stack([u, span * field(t, u)]))
    pieces = Pieces(unused.start.at[0].set(t), unused.length.at[0].set(span), line)
    return Steps(pieces, stop, u, field.orbit.dt, jnp.array(0))


def _call(field: Field, stop: Scalar, limits: StepLimits) -> Steps:
    orbit = field.orbit
    rtol, atol = tolerances(field.equations, orbit, field.method.rtol)
    dt = jnp.clip(orbit.dt, limits.shortest, jnp.maximum(limits.longest, limits.shortest))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, _: field(t, u)),
        _implicit(atol + rtol * jnp.abs(orbit.u), dt) if field.method.implicit else diffrax.Tsit5(),
        orbit.t,
        stop,
        dt,
        orbit.u,
        saveat=diffrax.SaveAt(t0=True, steps=True, dense=True),
        stepsize_controller=diffrax.PIDController(
            rtol, atol, dtmin=limits.shortest, dtmax=limits.longest, norm=optimistix.max_norm
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=STEPS_PER_STRETCH,
        throw=False,
    )
    times, states = jax.lax.stop_gradient(solution.ts), solution.ys
    assert times is not None and states is not None
    accepted, attempts = solution.stats["num_accepted_steps"], solution.stats["num_steps"]
    taken = jnp.arange(len(times) - 1) < accepted
    lengths = jnp.where(taken, jnp.diff(times), 0)
    start = jnp.where(taken, times[:-1], orbit.t)
    between = jax.vmap(jax.vmap(solution.evaluate))(start[:, None] + lengths[:, None] * NODES[1:-1])
    values = jnp.concatenate([states[:-1, None], between, states[1:, None]], axis=1)
    pieces = Pieces.through(
        jnp.where(taken, start, jnp.inf),
        jnp.where(lengths > 0, lengths, 1),
        jnp.where(taken[:, None, None], values, 0),
    )
    # The last step may have been cut short to end at `stop`, so the one before it counts too.
    recent = jnp.maximum(lengths[accepted - 1], lengths[jnp.maximum(accepted - 2, 0)])
    next_dt = jnp.where(attempts == accepted, jnp.maximum(recent, GROWTH * dt), recent)
    next_dt = jnp.where(accepted > 0, next_dt, dt * REJECTION_FACTOR**attempts)
    return Steps(pieces, times[accepted], states[accepted], next_dt, attempts)


def _implicit(tolerance: State, dt: Scalar) -> diffrax.AbstractSolver:
    """Kvaerno5 solves for a stage's derivative, whose error may be a state's over one step."""
    newton = diffrax.VeryChord(
        rtol=1e-6, atol=jax.lax.stop_gradient(tolerance) / dt, linear_solver=lineax.LU()
    )
    return diffrax.Kvaerno5(root_finder=newton)
