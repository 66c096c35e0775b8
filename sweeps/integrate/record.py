"""A step loop that keeps every step's interpolant, for drawing a trajectory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.integrate.segment import Segment
from sweeps.integrate.stepper import Lane, Setup, Stepper

STEPS = 256  # attempts in one call


class Recording(NamedTuple):
    """The attempts of one call, along the first axis. A rejected one ends where it began."""

    lane: Lane
    end: Any
    h: Any
    piece: Segment


def record(stepper: Stepper, lane: Lane, setup: Setup, until: Array) -> Recording:
    """Step every lane, no further than `until`."""

    def one_step(lane: Lane, _: None) -> tuple[Lane, tuple[Array, Array, Array]]:
        active = (lane.t < until) & stepper.has_room(lane)
        step = stepper.step(lane, setup, until)
        lane = stepper.commit(lane, setup, step, active, active & step.good)
        return lane, (lane.t, step.h, jnp.stack(step.piece))

    lane, (end, h, pieces) = lax.scan(one_step, stepper.init(lane, setup), length=STEPS)
    return Recording(stepper.stored(lane), end, h, Segment(*pieces.swapaxes(0, 1)))
