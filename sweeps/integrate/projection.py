"""Holding an orbit on an invariant set, by projection after each step.

See Hairer, Lubich and Wanner, Geometric Numerical Integration, section IV.4. A total is restored by
scaling its states, which keeps a population's sign and a rare one's digits.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.stages import Lanes, PerState
from sweeps.dynamics.invariant_sets import InvariantSet, Total
from sweeps.dynamics.linearisation import Linearisation
from sweeps.integrate import chart


def scaling_factors(totals: Sequence[Total], levels: Sequence[Lanes], u: PerState) -> PerState:
    """The factor on each state that gives the totals these values."""
    factor = jnp.ones_like(u)
    for total, level in zip(totals, levels, strict=True):
        ratio = level / total.of(u)
        ratio = ratio if total.power == 1 else jnp.sqrt(ratio)
        factor = jnp.where(_members(total, len(u)), ratio, factor)
    return factor


def project(held: InvariantSet, initial: PerState, log: chart.IsLog, y: Array) -> Array:
    """Project the coordinates and their tangent vectors onto the invariant set.

    Tangents lose the part that would change a total. Twins are states that are equal on the set.
    A single tangent measures the orbit's Lyapunov exponent, so it keeps them equal. A basis of
    tangents tests stability, and keeps the part that would separate them.
    """
    n, lanes = initial.shape
    coordinates, tangents = y[:n], y[n:].reshape(n, -1, lanes)

    def rescaled(y: PerState) -> PerState:
        levels = [total.of(initial) for total in held.totals]
        factor = scaling_factors(held.totals, levels, chart.to_states(y, log))
        return jnp.where(log, y + jnp.log(factor), y * factor)

    if held.totals:
        coordinates, jvp = jax.linearize(rescaled, coordinates)
        tangents = jax.vmap(jvp, 1, 1)(tangents) if tangents.size else tangents
    if held.twins:
        twins, log = np.array(held.twins), jnp.broadcast_to(log, initial.shape)
        comparable = log == log[twins]
        coordinates = jnp.where(comparable, coordinates[twins], coordinates)
        if tangents.shape[1] == 1:
            tangents = jnp.where(comparable[:, None], tangents[twins], tangents)
    return jnp.concatenate([coordinates, tangents.reshape(-1, lanes)])


def tangential_rates(
    totals: Sequence[Total], u: PerState, log: chart.IsLog, rates: PerState
) -> PerState:
    """The coordinates' rates without the part that changes a total, which on its level is zero.

    An error in the total then cannot grow within a step, and a population that makes up all of it
    is exactly at rest.
    """
    for total in totals:
        weights = jnp.where(log, u**total.power, u ** (total.power - 1)) / total.of(u)
        growth = total.weighted(weights * rates).sum(axis=0)
        rates -= jnp.where(_members(total, len(u)), growth * jnp.where(log, 1, u), 0)
    return rates


def linearise_on_level(
    totals: Sequence[Total],
    initial: PerState,
    linearise: Callable[[PerState], Linearisation],
    u: PerState,
) -> Linearisation:
    """Linearise equations that agree with the model's wherever its totals keep their values.

    Elsewhere they relax back to those values faster than any other mode decays. So their equilibria
    and leading eigenvalues are those of the model within the invariant set.
    """
    n, levels = len(u), [total.of(initial) for total in totals]
    target, jvp = jax.linearize(lambda u: u * scaling_factors(totals, levels, u), u)
    identity = jnp.eye(n)[..., None] * jnp.ones_like(u[0])
    projector = jax.vmap(jvp, 1, 1)(identity)
    linear = linearise(target)
    rate, jacobians = linear.rate, (linear.now, linear.lagged)
    now, lagged = ((jacobian[..., None, :] * projector).sum(axis=-3) for jacobian in jacobians)
    relaxation_rate = n * Linearisation(rate, now, lagged).fastest_rate()
    return Linearisation(
        rate + relaxation_rate * (target - u),
        now + relaxation_rate * (projector - identity),
        lagged,
    )


def _members(total: Total, n: int) -> np.ndarray:
    return np.isin(range(n), range(total.start, total.stop))[:, None]
