"""The first error floor of the states that start at zero: the size that they soon reach.

Down a chain such a state rises like a high power of time. No first step is accurate relative to
that, so without a floor the steps would shrink until it underflowed, and then climb all the way.
"""

import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.stepper import FIRST_CHANGE

_SHORTENING = 1e-2  # of a duration over which Euler's method is unstable
_MAX_SHORTENINGS = 8


def initial_floor(flow: Flow, inputs: FlowInputs, y: PerState) -> PerState | float:
    """Those sizes by Euler's method, over a time in which they only rise. Zero for other states."""
    if flow.all_log or flow.delayed or flow.n < 3:
        return 0.0
    start, zero = flow.states(inputs, y), jnp.zeros_like(inputs.rtol)
    num_steps = 2 * flow.n  # each step reaches one more link of a chain

    def euler_step(_: Array, carry: tuple[PerState, Lanes, Flags]) -> tuple[PerState, Lanes, Flags]:
        u, duration, stable = carry
        rates = flow.dynamics.rates(zero, u, inputs.params)
        speed = jnp.where(start != 0, jnp.abs(rates / start), 0).max(axis=0)
        first_duration = FIRST_CHANGE / jnp.where(speed > 0, speed, 1)
        duration = jnp.where(duration < jnp.inf, duration, first_duration)
        orderly = jnp.where(start == 0, rates * u >= 0, jnp.abs(u / start - 1) <= 2 * FIRST_CHANGE)
        return u + rates * duration / num_steps, duration, stable & orderly.all(axis=0)

    def is_trying(carry: tuple) -> Array:
        *_, pending, tries = carry
        return pending.any() & (tries < _MAX_SHORTENINGS)

    def try_duration(carry: tuple) -> tuple:
        sizes, duration, pending, tries = carry
        u, duration, stable = lax.fori_loop(0, num_steps, euler_step, (start, duration, pending))
        sizes = jnp.where(stable & (start == 0) & jnp.isfinite(u), jnp.abs(u), sizes)
        return sizes, _SHORTENING * duration, pending & ~stable, tries + 1

    first = 0 * start, zero + jnp.inf, (start == 0).any(axis=0), 0
    return lax.while_loop(is_trying, try_duration, first)[0]
