"""How large the states that start at zero soon get, which is what their first errors are held to.

Down a chain such a state rises like a high power of time. No first step is accurate relative to
that, so without a floor the steps would shrink until it underflowed, and then climb all the way.
"""

import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.stepper import FIRST_CHANGE

SHORTER = 1e-2  # of a time over which Euler's method is unstable
MOST_TRIES = 8


def first_sizes(flow: Flow, inputs: Inputs, y: PerState) -> PerState | float:
    """By Euler's method, over a time in which each only rises. Zero for all other states."""
    if flow.all_log or flow.delayed or flow.n < 3:
        return 0.0
    start, zero = flow.states(inputs, y), jnp.zeros_like(inputs.rtol)
    count = 2 * flow.n  # each step reaches one more link of a chain

    def euler(_: Array, carry: tuple[PerState, Lanes, Flags]) -> tuple[PerState, Lanes, Flags]:
        u, time, rises = carry
        rates = flow.dynamics.rates(zero, u, inputs.params)
        speed = jnp.where(start != 0, jnp.abs(rates / start), 0).max(axis=0)
        time = jnp.where(time < jnp.inf, time, FIRST_CHANGE / jnp.where(speed > 0, speed, 1))
        onward = jnp.where(start == 0, rates * u >= 0, jnp.abs(u / start - 1) <= 2 * FIRST_CHANGE)
        return u + rates * time / count, time, rises & onward.all(axis=0)

    def attempt(carry: tuple[PerState, Lanes, Flags, int]) -> tuple[PerState, Lanes, Flags, int]:
        sizes, time, open_, tries = carry
        u, time, rises = lax.fori_loop(0, count, euler, (start, time, open_))
        sizes = jnp.where(rises & (start == 0) & jnp.isfinite(u), jnp.abs(u), sizes)
        return sizes, SHORTER * time, open_ & ~rises, tries + 1

    first = 0 * start, zero + jnp.inf, (start == 0).any(axis=0), 0
    return lax.while_loop(lambda c: c[2].any() & (c[3] < MOST_TRIES), attempt, first)[0]
