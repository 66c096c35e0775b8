"""Shortening Newton steps, for NumPy and JAX arrays alike. Steps are relative to the state.

On the flat side of a sigmoid, Newton's method jumps over the root for ever. So each state has a
reach, which halves when it swings back, as in bisection, and recovers when it does not.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

_LONGEST = math.log(10)  # but a population may grow freely until it first overshoots
_SWING = 0.02  # a shorter move is too small to count as an overshoot
_RECOVERY = 1.3


class Damping(NamedTuple):
    """What each state remembers of its last step, in logarithms."""

    reach: Any
    moved: Any


def undamped(state: Any) -> Damping:
    """The memory before the first step."""
    xp = state.__array_namespace__()
    return Damping(xp.full_like(state, math.inf), xp.zeros_like(state))


def cautious(state: Any, wary: Any) -> Damping:
    """The same, but a `wary` run may not leap to where a sigmoid is flat to the last digit."""
    first = undamped(state)
    return first._replace(reach=state.__array_namespace__().where(wary, _LONGEST, first.reach))


def damp(step: Any, last: Damping, positive: Any, straight: Any, wary: Any) -> tuple[Any, Damping]:
    """The step to take, in which `positive` states stay so.

    A `straight` run shortens its step as a whole. Only a `wary` run narrows its reach: a far root
    is sooner found without.
    """
    xp = step.__array_namespace__()

    def logarithm(move: Any) -> Any:
        ratio = xp.log1p(xp.maximum(move, math.expm1(-_LONGEST)))
        return xp.where(positive, ratio, xp.sign(move) * xp.log1p(xp.abs(move)))

    before = xp.abs(last.moved)
    swings = (before > _SWING) & (logarithm(step) * last.moved < -(before**2) / 2)
    reach = xp.where(swings & wary[..., None], before / 2, _RECOVERY * last.reach)
    bounded = xp.minimum(reach, _LONGEST)
    lowest = xp.where(positive, xp.expm1(-bounded), -xp.expm1(bounded))
    clipped = xp.clip(step, lowest, xp.expm1(xp.where(positive, reach, bounded)))
    share = reduce(xp.minimum, xp.where(clipped == step, 1.0, clipped / step).T)[..., None]
    taken = xp.where(straight[..., None], share * step, clipped)
    return taken, Damping(reach, logarithm(taken))
