"""Shortening Newton steps, which are relative to the state.

On the flat side of a sigmoid, Newton's method jumps over the root for ever. So each state has a
reach, which halves when it swings back, as in bisection, and recovers when it does not.
"""

import math
from typing import NamedTuple

from sweeps.backend.platforms import Array, namespace
from sweeps.steady.system import Faces, States

_LONGEST = math.log(10)  # but a population may grow freely until it first overshoots
_SWING = 0.02  # a shorter move is too small to count as an overshoot
_RECOVERY = 1.3


class Damping(NamedTuple):
    """What each state remembers of its last step, in logarithms."""

    reach: States
    moved: States


def first_damping(state: States, wary: Array) -> Damping:
    """A `wary` run may not leap to where a sigmoid is flat to the last digit."""
    xp = namespace(state)
    return Damping(xp.where(wary, _LONGEST, xp.full_like(state, math.inf)), xp.zeros_like(state))


def damp(
    step: States, last: Damping, positive: Faces, straight: Array, wary: Array
) -> tuple[States, Damping]:
    """The step to take, in which `positive` states stay so.

    A `straight` run shortens its step as a whole. Only a `wary` run narrows its reach: a far root
    is sooner found without.
    """
    xp = namespace(step)

    def logarithm(move: States) -> States:
        size = xp.log1p(xp.where(positive, xp.maximum(move, math.expm1(-_LONGEST)), xp.abs(move)))
        return xp.copysign(size, move)

    before = xp.abs(last.moved)
    swings = (before > _SWING) & (logarithm(step) * last.moved < -(before**2) / 2)
    reach = xp.where(swings & wary, before / 2, _RECOVERY * last.reach)
    bounded = xp.minimum(reach, _LONGEST)
    most = xp.expm1(xp.where(positive, xp.where(step < 0, -bounded, reach), bounded))
    share = xp.minimum(xp.abs(most) / xp.abs(step), 1.0)
    taken = step * xp.where(straight, share.min(axis=0), share)
    return taken, Damping(reach, logarithm(taken))
