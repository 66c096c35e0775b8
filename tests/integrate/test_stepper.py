"""The order of convergence of delayed steps, fitted over fixed step lengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import model
from sweeps.integrate import ring
from sweeps.integrate.stepper import Lane, Setup, Stepper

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
    stepper, zero = Stepper(sine, capacity=128), jnp.zeros(len(COUNTS))
    setup = Setup(zero[None] + tau, zero[None], zero[None] > 0, zero[None] + 1, zero + 1)
    past = jax.tree.map(jnp.asarray, ring.empty(128, 1, 1, len(COUNTS)))
    lane = stepper.init(Lane(zero, END / COUNTS, zero[None], zero[None], past), setup)

    def one_step(_, carry):
        lane, worst = carry
        lane = lane._replace(h=jnp.asarray(END / COUNTS))
        lane = stepper.commit(
            lane, setup, stepper.step(lane, setup, zero + END), *[lane.t < END] * 2
        )
        return lane, jnp.maximum(worst, jnp.abs(lane.y[0] - jnp.sin(lane.t)))

    return jax.lax.fori_loop(0, 2 * COUNTS[-1], one_step, (lane, zero))[1]


@pytest.mark.parametrize(("tau", "least"), [(1.3, 4), (0.01, 3)], ids=["long", "within a step"])
def test_the_fitted_order(tau, least):
    order = np.polyfit(np.log(END / COUNTS), np.log(errors(tau)), 1)[0]
    assert order >= least
