"""Damping of Newton steps, which are relative to the state.

On the flat side of a sigmoid, Newton's method jumps over the root for ever. So each state has a
trust radius, which halves when its step reverses, as in bisection, and recovers when it does not.
"""

import math
from typing import NamedTuple

from sweeps.backend.namespaces import Array, namespace
from sweeps.steady.system import Faces, States

_MAX_LOG_STEP = math.log(10)  # but a population may grow freely until it first overshoots
_MIN_OVERSHOOT = 0.02  # a shorter step does not count as an overshoot
_RADIUS_GROWTH = 1.3


class Damping(NamedTuple):
    """Each state's trust radius and its last step, both as logarithms."""

    radius: States
    last_step: States

    @classmethod
    def initial(cls, state: States, cautious: Array) -> "Damping":
        """A `cautious` run may not leap to where a sigmoid is flat to the last digit."""
        xp = namespace(state)
        radius = xp.where(cautious, _MAX_LOG_STEP, xp.full_like(state, math.inf))
        return cls(radius, xp.zeros_like(state))


def damp(
    step: States, damping: Damping, positive: Faces, keep_direction: Array, cautious: Array
) -> tuple[States, Damping]:
    """The shortened step, after which the `positive` states are still positive.

    With `keep_direction` the step is shortened as a whole, and otherwise state by state. Only a
    `cautious` run shrinks its radius: a distant root is found sooner without that.
    """
    xp = namespace(step)

    def log_of(step: States) -> States:
        change = xp.where(positive, xp.maximum(step, math.expm1(-_MAX_LOG_STEP)), xp.abs(step))
        return xp.copysign(xp.log1p(change), step)

    last_size = xp.abs(damping.last_step)
    reverses = log_of(step) * damping.last_step < -(last_size**2) / 2
    overshot = (last_size > _MIN_OVERSHOOT) & reverses
    radius = xp.where(overshot & cautious, last_size / 2, _RADIUS_GROWTH * damping.radius)
    bounded = xp.minimum(radius, _MAX_LOG_STEP)
    max_step = xp.expm1(xp.where(positive, xp.where(step < 0, -bounded, radius), bounded))
    fraction = xp.minimum(xp.abs(max_step) / xp.abs(step), 1.0)
    damped = step * xp.where(keep_direction, fraction.min(axis=0), fraction)
    return damped, Damping(radius, log_of(damped))
