"""A few steps of a sample path, by one call of `diffrax.diffeqsolve`.

Heun's method converges to the Stratonovich solution, so it is given the drift that makes that the
Ito one (Kloeden and Platen, 1992, section 4.9). No step is rejected, which would bias the noise.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array

from sweeps.reference.deterministic import StepLimits, Steps, shortest_delay
from sweeps.reference.equations import ModelEquations, Problem, Real, State
from sweeps.reference.orbit import OrbitField
from sweeps.reference.pieces import NODES, STEPS_PER_STRETCH, Pieces
from sweeps.reference.scales import spectral_radius

CENTRE_GUESSES = 32  # from which the centre of the noise is sought
GUESS_DECADES = 3.0  # by which they differ from the initial values, at most


def advance(field: OrbitField, stop: Real, limits: StepLimits, drift_rate: Real) -> Steps:
    """Take equal steps, each `rtol ** (1/5)` of the fastest time constant, towards `stop`."""
    equations, method, problem, orbit = field.equations, field.method, field.problem, field.orbit
    count = STEPS_PER_STRETCH
    noise_rate = spectral_radius(lambda u: equations.amplitudes(orbit.t, u, problem), orbit)
    wanted = jnp.minimum(method.rtol**0.2 / jnp.maximum(drift_rate, noise_rate**2), 2 * orbit.dt)
    # A power of 2 does not move with the parameters, so nearby models meet the same noise.
    wanted = 2 ** jnp.floor(jnp.log2(jnp.minimum(wanted, limits.longest)))
    end = jnp.minimum(stop, orbit.t + jnp.minimum(count * wanted, shortest_delay(field)))
    taken = jnp.clip(jnp.ceil((end - orbit.t) / wanted), 1, count).astype(int)
    dt = jnp.maximum(end - orbit.t, limits.shortest) / taken
    times = orbit.t + dt * jnp.arange(count + 1)
    normals = jax.random.normal(jax.random.fold_in(orbit.key, orbit.steps), (count, len(orbit.u)))
    brownian = jnp.sqrt(dt) * jnp.cumsum(jnp.pad(normals, ((1, 0), (0, 0))), axis=0)
    absorbing = _absorbing(field)

    def clipped(u: State) -> State:
        return jnp.where(absorbing & (u < 0), 0, u)

    def amplitudes(t: Any, u: State) -> State:
        return equations.amplitudes(t, clipped(u), problem)

    def drift(t: Any, u: State, _: None) -> State:
        slopes = jnp.diagonal(jax.jacfwd(amplitudes, 1)(t, u))
        return field(t, clipped(u)) - jnp.nan_to_num(amplitudes(t, u) * slopes / 2)

    noise = diffrax.ControlTerm(
        lambda t, u, _: lineax.DiagonalLinearOperator(amplitudes(t, u)),
        diffrax.LinearInterpolation(times, brownian),
    )
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), noise),
        diffrax.Heun(),
        orbit.t,
        times[taken],
        dt,
        orbit.u,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=count,
        throw=False,
    )
    assert solution.ys is not None
    states, used = clipped(solution.ys), jnp.arange(count) < taken
    lines = states[:-1, None] + NODES[:, None] * jnp.diff(states, axis=0)[:, None]
    starts, values = jnp.where(used, times[:-1], jnp.inf), jnp.where(used[:, None, None], lines, 0)
    pieces = Pieces.through(starts, jnp.full(count, dt), values)
    return Steps(pieces, end, states[taken], wanted, taken)


def _absorbing(field: OrbitField) -> Array:
    """The populations that neither noise nor drift takes below zero, though a step may."""
    equations, problem, orbit = field.equations, field.problem, field.orbit

    def at_zero(row: Array) -> Array:
        u = orbit.u.at[row].set(0)
        quiet = equations.amplitudes(orbit.t, u, problem)[row] == 0
        return quiet & (field(orbit.t, u)[row] >= 0)

    return equations.populations & jax.vmap(at_zero)(jnp.arange(len(orbit.u)))


def with_centre(equations: ModelEquations, problem: Problem) -> Problem:
    """The problem with the centre of its `around_equilibrium` noise, which is NaN if there is none.

    That is the equilibrium with every population positive. Of several, it is the one with the
    fewest unstable directions, and then the one nearest the initial values.
    """
    if getattr(equations.model.noise, "kind", None) != "around_equilibrium":
        return problem
    positive, zero = equations.populations, jnp.zeros(())

    def states(y: State) -> State:
        return jnp.where(positive, jnp.exp(jnp.where(positive, y, 0)), y)

    def per_capita(y: State, problem: Problem) -> State:
        return equations.rates(zero, states(y), problem) / jnp.where(positive, states(y), 1)

    def root_from(guess: State, problem: Problem) -> optimistix.Solution:
        newton: Any = optimistix.Newton(rtol=1e-10, atol=1e-10, linear_solver=lineax.LU())
        return optimistix.root_find(per_capita, newton, guess, problem, max_steps=100, throw=False)

    fixed = jax.lax.stop_gradient(problem)
    size = jnp.where(fixed.initial == 0, 1, jnp.abs(fixed.initial))
    start = jnp.where(positive, jnp.log(size), fixed.initial)
    spread = np.random.default_rng(0).uniform(-1, 1, (CENTRE_GUESSES, len(start)))
    spread *= np.linspace(0, GUESS_DECADES * np.log(10), CENTRE_GUESSES)[:, None]
    roots = jax.vmap(root_from, (0, None))(start + spread * jnp.where(positive, 1, size), fixed)
    converged = (roots.result == optimistix.RESULTS.successful) & jnp.isfinite(roots.value).all(1)
    jacobians = jax.vmap(jax.jacfwd(lambda u: equations.rates(zero, u, fixed)))(states(roots.value))
    unstable = (jnp.linalg.eigvals(jnp.nan_to_num(jacobians)).real > 0).sum(axis=1)
    distance = jnp.linalg.norm(roots.value - start, axis=1)
    best = jnp.lexsort((distance, unstable, ~converged))[0]
    centre = states(root_from(roots.value[best], problem).value)
    return problem._replace(centre=jnp.where(converged[best], centre, jnp.nan))
