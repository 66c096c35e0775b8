"""The order of convergence of delayed steps, fitted over fixed step lengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import model
from sweeps.integrate.flows import ring, stepper
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.stepper import Tolerance

END = 6.0
COUNTS = np.array([12, 24, 48, 96])


@model(
    states={"x": 0},
    params={"tau": 1},
    delays=("tau",),
    history=lambda t, u, p: jnp.sin(t),
    signed=True,
)
def sine(t, u, p, past):
    """Its solution is sin(t) for every delay."""
    return jnp.cos(t) + past.tau.x**2 - jnp.sin(t - p.tau) ** 2


@jax.jit
def errors(tau):
    flow, zero = Flow(sine, capacity=128), jnp.zeros(len(COUNTS))
    inputs, loose = (
        FlowInputs(zero[None] + tau, zero[None], zero + 1, zero),
        Tolerance(zero + 1, zero[None] + 1),
    )
    state = stepper.initial_state(flow, inputs)
    state = stepper.prepare(flow, inputs, loose, state._replace(ring=ring.to_resident(state.ring)))

    def one_step(_, carry):
        state, worst = carry
        state = state._replace(h=jnp.asarray(END / COUNTS))
        step = stepper.attempt_step(flow, inputs, loose, state, zero + END)
        state = stepper.commit(flow, state, step, *[state.t < END] * 2)
        return state, jnp.maximum(worst, jnp.abs(state.y[0] - jnp.sin(state.t)))

    return jax.lax.fori_loop(0, 2 * COUNTS[-1], one_step, (state, zero))[1]


@pytest.mark.parametrize(("tau", "least"), [(1.3, 4), (0.01, 3)], ids=["long", "within a step"])
def test_the_fitted_order(tau, least):
    order = np.polyfit(np.log(END / COUNTS), np.log(errors(tau)), 1)[0]
    assert order >= least
