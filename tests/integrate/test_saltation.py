"""Tangents through events, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import every, model, when
from sweeps.cells import Settings
from sweeps.engine import flows
from sweeps.grid import freeze_model
from sweeps.integrate.flows import dense_output, ring, stepper
from tests.engine.support import cells

EVENTS = [
    when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": -0.3 * u.x, "x": 1.7 * u.x}),
    when(lambda t, u, p: u.x - 1.1, lambda t, u, p: {"x": 0.8 * u.x, "v": u.v / 2}),
    every(0.7, lambda t, u, p: {"v": u.v + 0.1 * u.x}),
]


@model(
    states={"v": 0.1, "x": 0.9}, params={"tau": 0.4}, signed=["v"], delays=["tau"], events=EVENTS
)
def kicked(t, u, p, past):
    return 1 + 0.5 * past.tau.v * u.x, -u.x * (0.2 + 0.3 * past.tau.v)


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "method"), [(0.4, "tsit5"), (0, "rodas4")])
def test_a_tangent_follows_a_perturbed_orbit_through_resets_cascades_and_their_echoes(tau, method):
    frozen, nudge = freeze_model(kicked), 1e-5
    batch = cells(frozen, tau=tau, v=0.1 + nudge * np.array([0, 1, -1]))
    [job] = flows.jobs(frozen, batch, np.arange(3), Settings(method, 1e-10))
    flow, inputs = job.strategy.system, job.inputs
    tolerance = stepper.Tolerance(inputs.rtol, np.full((2, 3), 1e-3))

    @jax.jit
    def onward(state):
        return dense_output.record_steps(flow, inputs, tolerance, state, jnp.full(3, 4.05))[0]

    state = jax.jit(stepper.initial_state, static_argnums=0)(flow, inputs)
    y = jnp.concatenate([state.y, jnp.ones((1, 3)), jnp.zeros((1, 3))])
    state = state._replace(y=y, f=0 * y, ring=state.ring and ring.constant(flow.capacity, 1, y))
    for _ in range(12):
        state = onward(state)
    assert (state.t == 4.05).all()
    difference = (state.y[:2, 1] - state.y[:2, 2]) / (2 * nudge)
    np.testing.assert_allclose(state.y[2:, 0], difference, rtol=1e-3)
