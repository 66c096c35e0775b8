"""A step loop that keeps every step's interpolant, for drawing a trajectory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.backend.stages import Lanes
from sweeps.integrate.flows import ring, stepper
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.segment import Segment
from sweeps.integrate.flows.stepper import Lane, Tolerance

STEPS = 256  # attempts in one call


class Recording(NamedTuple):
    """The attempts of one call, along the first axis. A rejected one ends where it began."""

    end: Array
    h: Array
    piece: Segment
    y: Array  # at its end, after any event


def record(
    flow: Flow, inputs: Inputs, tolerance: Tolerance, lane: Lane, until: Lanes
) -> tuple[Lane, Recording]:
    """Step every lane, no further than `until`."""

    def one_step(lane: Lane, _: None) -> tuple[Lane, tuple[Array, ...]]:
        active = (lane.t < until) & stepper.can_go_on(flow, lane)
        step = stepper.step(flow, inputs, tolerance, lane, until)
        lane = stepper.commit(flow, lane, step, active, active & (step.error <= 1))
        return lane, (lane.t, step.h, jnp.stack(step.piece), lane.y)

    lane = stepper.init(
        flow, inputs, tolerance, lane._replace(ring=lane.ring and ring.opened(lane.ring))
    )
    lane, (end, h, pieces, y) = lax.scan(one_step, lane, length=STEPS)
    lane = lane._replace(ring=lane.ring and ring.closed(lane.ring))
    return lane, Recording(end, h, Segment(*pieces.swapaxes(0, 1)), y)
