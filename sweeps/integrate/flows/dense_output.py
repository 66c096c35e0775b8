"""A step loop that keeps every step's interpolant, for drawing a trajectory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend.stages import Lanes
from sweeps.integrate.flows import ring, stepper
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.interpolant import Interpolant
from sweeps.integrate.flows.stepper import SolverState, Tolerance

STEPS_PER_CALL = 256


class DenseOutput(NamedTuple):
    """The attempted steps of one call, along the first axis. A rejected one ends where it began."""

    t: Array  # at its end
    h: Array
    interpolant: Interpolant
    y: Array  # at its end, after any event


def record_steps(
    flow: Flow, inputs: FlowInputs, tolerance: Tolerance, state: SolverState, until: Lanes
) -> tuple[SolverState, DenseOutput]:
    """Attempt `STEPS_PER_CALL` steps in every lane, no further than `until`."""

    def one_step(state: SolverState, _: None) -> tuple[SolverState, tuple[Array, ...]]:
        active = (state.t < until) & stepper.can_go_on(flow, state)
        attempt = stepper.attempt_step(flow, inputs, tolerance, state, until)
        state = stepper.commit(flow, state, attempt, active, active & (attempt.error <= 1))
        return state, (state.t, attempt.h, jnp.stack(attempt.interpolant), state.y)

    state = state._replace(ring=state.ring and ring.to_resident(state.ring))
    state = stepper.prepare(flow, inputs, tolerance, state)
    state, (t, h, coefficients, y) = lax.scan(one_step, state, length=STEPS_PER_CALL)
    state = state._replace(ring=state.ring and ring.from_resident(state.ring))
    return state, DenseOutput(t, h, Interpolant(*coefficients.swapaxes(0, 1)), y)
