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
from sweeps.dynamics.field import Linear
from sweeps.dynamics.invariant_sets import InvariantSet, Total
from sweeps.integrate import chart


def factors(totals: Sequence[Total], levels: Sequence[Lanes], u: PerState) -> PerState:
    """What each state must be multiplied by, for the totals to have these levels."""
    factor = jnp.ones_like(u)
    for total, level in zip(totals, levels, strict=True):
        ratio = level / total.of(u)
        ratio = ratio if total.power == 1 else jnp.sqrt(ratio)
        factor = jnp.where(_members(total, len(u)), ratio, factor)
    return factor


def projected(held: InvariantSet, initial: PerState, log: chart.Log, y: Array) -> Array:
    """A lane's coordinates and tangents, back on the set.

    Tangents lose what would change a total. A single one measures the orbit's own exponent, so it
    follows the twins too. A basis of them tests stability, and keeps what would part two twins.
    """
    n, lanes = initial.shape
    coordinates, tangents = y[:n], y[n:].reshape(n, -1, lanes)

    def rescaled(y: PerState) -> PerState:
        levels = [total.of(initial) for total in held.totals]
        factor = factors(held.totals, levels, chart.to_states(y, log))
        return jnp.where(log, y + jnp.log(factor), y * factor)

    if held.totals:
        coordinates, push = jax.linearize(rescaled, coordinates)
        tangents = jax.vmap(push, 1, 1)(tangents) if tangents.size else tangents
    if held.twins:
        twins, log = np.array(held.twins), jnp.broadcast_to(log, initial.shape)
        comparable = log == log[twins]
        coordinates = jnp.where(comparable, coordinates[twins], coordinates)
        if tangents.shape[1] == 1:
            tangents = jnp.where(comparable[:, None], tangents[twins], tangents)
    return jnp.concatenate([coordinates, tangents.reshape(-1, lanes)])


def along(totals: Sequence[Total], u: PerState, log: chart.Log, rates: PerState) -> PerState:
    """The coordinates' rates without the part that changes a total, which on its level is zero.

    An error in the total then cannot grow within a step, and a population that makes up all of it
    is exactly at rest.
    """
    for total in totals:
        weights = jnp.where(log, u**total.power, u ** (total.power - 1)) / total.of(u)
        growth = total.weighted(weights * rates).sum(axis=0)
        rates -= jnp.where(_members(total, len(u)), growth * jnp.where(log, 1, u), 0)
    return rates


def attracting(
    totals: Sequence[Total], initial: PerState, linearise: Callable[[PerState], Linear], u: PerState
) -> Linear:
    """The linearisation at `u` of equations that agree with the model's on its totals' levels.

    Off the levels they pull back faster than any other mode decays. So their roots, and the leading
    rates there, are those within the levels.
    """
    n, levels = len(u), [total.of(initial) for total in totals]
    target, push = jax.linearize(lambda u: u * factors(totals, levels, u), u)
    identity = jnp.eye(n)[..., None] * jnp.ones_like(u[0])
    projector = jax.vmap(push, 1, 1)(identity)
    rate, *jacobians = linearise(target)
    now, lagged = ((jacobian[..., None, :] * projector).sum(axis=-3) for jacobian in jacobians)
    pull = n * Linear(rate, now, lagged).fastest_rate()
    return Linear(rate + pull * (target - u), now + pull * (projector - identity), lagged)


def _members(total: Total, n: int) -> np.ndarray:
    return np.isin(range(n), range(total.start, total.stop))[:, None]
