"""Where in a step an event's condition rises through zero.

A condition is followed along the step's interpolant. The turning points of its own cubic cut the
step into monotone parts, so a dip within one step is seen (Shampine, Gladwell and Brankin, 1991).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Lanes
from sweeps.integrate.flows.segment import Segment

Levels = Float[Array, "conditions lanes"]
Met = Bool[Array, "conditions lanes"]

ABOVE = 1.0  # the depth of a condition that must fall below zero before it can fire again
PAST = 1e-12  # of the step: an event is put this far beyond its root, or rounding could repeat it
FOUND = 1e-7  # of the step: Newton's last correction, whose square is the error
MOST_ITERATIONS = 44  # bisection needs them, where a condition jumps
HOVER = 100.0  # blurs: a condition that stays so near zero may only be tending to it
DOUBT = 4.0  # times its cubic's misfit: a condition that turns so near zero may have crossed
MISFIT = 0.05  # of a condition's size, by which its cubic may miss it in the next step


class Crossing(NamedTuple):
    """The first event of a step."""

    fraction: Lanes  # of the step; 1 if there is none
    met: Met
    depth: Levels  # the lowest that each condition has been since it fired, up to there
    swing: Levels  # of each in the whole step
    growth: Lanes  # that the conditions allow the next step; zero if this one is too long for them


def first_crossing(
    level: Callable[[Levels], Levels], depth: Levels, least: Levels, blur: Levels
) -> Crossing:
    """`level` gives each condition at a fraction of its own. A dip counts from `least` below zero.

    A `depth` of zero says that the condition has fired and is leaving its surface downwards.
    `blur` is what the solver's error can do to it.
    """

    def with_slope(s: Levels) -> tuple[Levels, Levels]:
        return fence(jax.jvp(level, (s,), (jnp.ones_like(s),)))

    zero = jnp.zeros_like(depth)
    (start, first), (end, last) = with_slope(zero), with_slope(zero + 1)
    knots = *fence(_turning_points(end - start, first, last)), zero + 1
    values = *(fence(level(s)) for s in knots[:2]), end
    base = jnp.where(depth <= 0, jnp.maximum(start, 0), 0)

    crosses, bracket, earlier, depths = (
        zero > 0,
        (zero, zero + 1, zero - 1, zero + 1),
        (zero, start),
        [depth],
    )
    for s, value in zip(knots, values, strict=True):
        rises = ~crosses & jnp.where(depth == 0, value > base, (depth < 0) & (value >= base))
        rises &= (value >= blur) | (start < -HOVER * blur)
        bracket = choose(rises, (earlier[0], s, earlier[1] - base, value - base), bracket)
        crosses, earlier = crosses | rises, (s, value)
        depth = jnp.where(crosses, depth, deepened(depth, value, least))
        depths.append(depth)

    def rebased(s: Levels) -> tuple[Levels, Levels]:
        value, slope = with_slope(s)
        return value - base, slope

    roots = _root(rebased, *fence((crosses, *bracket)))
    fraction = jnp.where(crosses, roots, 1).min(axis=0)
    met, depth = crosses & (roots <= fraction), depths[0]
    for s, then in zip(knots, depths[1:], strict=True):
        depth = jnp.where(s <= fraction, then, depth)

    size, doubt, room = jnp.abs(jnp.stack([start, *values])).max(axis=0), zero > 0, zero + jnp.inf
    cubic = Segment(start, end - start, first, last, 0.0)
    for s, value in zip(knots[:2], values, strict=False):
        misfit = jnp.abs(value - cubic.at(s))
        room = jnp.fmin(
            room, MISFIT * size * (4 * s * (1 - s)) ** 2 / jnp.where(misfit > blur, misfit, 0)
        )
        grazes = (value * start > 0) & (jnp.abs(value) < jnp.minimum(jnp.abs(start), jnp.abs(end)))
        doubt |= grazes & (DOUBT * misfit > jnp.abs(value)) & (misfit > blur)
    swing = jnp.abs(end - start) + jnp.nan_to_num(jnp.abs(first) + jnp.abs(last), posinf=0)
    growth = jnp.maximum(jnp.sqrt(jnp.sqrt(room.min(axis=0))), 0.5)
    return Crossing(fraction, met, depth, swing, jnp.where(doubt.any(axis=0), 0.0, growth))


def deepened(depth: Levels, level: Levels, least: Levels) -> Levels:
    """The depths once the conditions have been at this level. From above, any dip is a deep one."""
    return jnp.where(
        depth <= 0, jnp.minimum(depth, level), jnp.where(level < -least, -jnp.inf, depth)
    )


def _turning_points(change: Levels, first: Levels, last: Levels) -> tuple[Levels, Levels]:
    """Those of the cubic with these slopes, in order. Thirds stand in for any that it lacks."""
    a, b = 3 * (first + last - 2 * change), 3 * change - 2 * first - last
    q = -(b + jnp.copysign(jnp.sqrt(b**2 - a * first), b))
    one, other = (
        jnp.where((s > 0) & (s < 1), s, spare) for s, spare in ((first / q, 1 / 3), (q / a, 2 / 3))
    )
    return jnp.minimum(one, other), jnp.maximum(one, other)


def _root(
    level: Callable[[Levels], tuple[Levels, Levels]],
    wanted: Met,
    low: Levels,
    high: Levels,
    below: Levels,
    above: Levels,
) -> Levels:
    """Just past a root in each bracket, by Newton's method, or bisection where that leaves it."""

    def narrow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (s, low, high, going), count = carry
        value, slope = level(s)
        low, high = jnp.where(value < 0, s, low), jnp.where(value < 0, high, s)
        aim = s - value / slope
        inside = (aim >= low) & (aim <= high)
        done = jnp.where(inside, jnp.abs(aim - s) <= FOUND * s, high - low <= PAST)
        new = jnp.where(inside, aim, jnp.where(done, high, (low + high) / 2))
        return fence(jnp.stack([jnp.where(going > 0, new, s), low, high, going * ~done])), count + 1

    guess = low + (high - low) * jnp.nan_to_num(below / (below - above))
    first = jnp.stack([guess, low, high, 1.0 * (wanted & (below < 0))]), jnp.zeros((), int)
    found = lax.while_loop(lambda c: c[0][3].any() & (c[1] < MOST_ITERATIONS), narrow, first)[0][0]
    return jnp.minimum(found + PAST, 1)
