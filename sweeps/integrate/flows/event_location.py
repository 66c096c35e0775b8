"""Where in a step an event's condition rises through zero.

A condition is followed along the step's interpolant. The turning points of the cubic through its
end values and slopes cut the step into monotone parts, so that a dip within one step is seen
(Shampine, Gladwell and Brankin, 1991).

A condition's *depth* is the lowest value that it has had since it last fired. It can fire only if
that is negative. A depth of zero says that it has just fired and is leaving its surface downwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Lanes
from sweeps.integrate.flows.interpolant import Interpolant

Levels = Float[Array, "conditions lanes"]
ConditionFlags = Bool[Array, "conditions lanes"]

DISARMED = 1.0  # the depth of a condition that must fall below zero before it can fire again
PAST_ROOT = 1e-12  # of the step: an event is put so far beyond its root, or rounding may repeat it
ROOT_TOLERANCE = 1e-7  # of the step: Newton's last correction, whose square is the error
MAX_ROOT_STEPS = 44  # bisection needs them, where a condition jumps
HOVERING = 100.0  # times its noise: a condition that stays so near zero may only be tending to it
GRAZE_MARGIN = 4.0  # times its cubic's misfit: a condition that turns so near zero may have crossed
MAX_CUBIC_MISFIT = 0.05  # of a condition's size, by which its cubic may miss it in the next step


class EventCrossing(NamedTuple):
    """The first event of a step."""

    fraction: Lanes  # of the step; 1 if there is none
    met: ConditionFlags
    depth: Levels  # up to there
    variation: Levels  # of each condition in the whole step
    step_factor: Lanes  # the most that the conditions let the step grow; zero if it is too long


class _Bracket(NamedTuple):
    """Two fractions of a step, and a condition's values there."""

    low: Levels
    high: Levels
    below: Levels
    above: Levels


def first_crossing(
    level: Callable[[Levels], Levels], depth: Levels, least_dip: Levels, noise: Levels
) -> EventCrossing:
    """Locate the first event. `level` gives each condition at a fraction of the step of its own.

    A dip counts from `least_dip` below zero. `noise` is what the solver's error does to a level.
    """

    def with_slope(s: Levels) -> tuple[Levels, Levels]:
        return fence(jax.jvp(level, (s,), (jnp.ones_like(s),)))

    zero = jnp.zeros_like(depth)
    (start, first_slope), (end, last_slope) = with_slope(zero), with_slope(zero + 1)
    cubic = Interpolant(start, end - start, first_slope, last_slope, quartic=0.0)
    turns = fence(_turning_points(cubic))
    at_turns = [fence(level(s)) for s in turns]
    knots, values = [*turns, zero + 1], [*at_turns, end]
    # Rounding may leave an armed condition just above zero. It then fires on rising from there.
    threshold = jnp.where(depth <= 0, jnp.maximum(start, 0), 0)

    crosses, bracket = zero > 0, _Bracket(zero, zero + 1, zero - 1, zero + 1)
    last_s, last_value, depths = zero, start, [depth]
    for s, value in zip(knots, values, strict=True):
        rises = jnp.where(depth == 0, value > threshold, (depth < 0) & (value >= threshold))
        rises &= ~crosses & ((value >= noise) | (start < -HOVERING * noise))
        here = _Bracket(last_s, s, last_value - threshold, value - threshold)
        bracket, crosses = choose(rises, here, bracket), crosses | rises
        depth = jnp.where(crosses, depth, updated_depth(depth, value, least_dip))
        last_s, last_value, depths = s, value, [*depths, depth]

    def excess(s: Levels) -> tuple[Levels, Levels]:
        value, slope = with_slope(s)
        return value - threshold, slope

    roots = _find_roots(excess, *fence((crosses, bracket)))
    fraction = jnp.where(crosses, roots, 1).min(axis=0)
    met, depth = crosses & (roots <= fraction), depths[0]
    for s, depth_there in zip(knots, depths[1:], strict=True):
        depth = jnp.where(s <= fraction, depth_there, depth)

    # The cubic's misfit grows with the fourth power of the step, and limits the next one.
    size = jnp.abs(jnp.stack([start, *values])).max(axis=0)
    may_have_crossed, room = zero > 0, zero + jnp.inf
    for s, value in zip(turns, at_turns, strict=True):
        misfit = jnp.abs(value - cubic.at(s))
        allowed = MAX_CUBIC_MISFIT * size * (4 * s * (1 - s)) ** 2
        room = jnp.fmin(room, allowed / jnp.where(misfit > noise, misfit, 0))
        grazes = (value * start > 0) & (jnp.abs(value) < jnp.minimum(jnp.abs(start), jnp.abs(end)))
        may_have_crossed |= grazes & (GRAZE_MARGIN * misfit > jnp.abs(value)) & (misfit > noise)
    step_factor = jnp.maximum(jnp.sqrt(jnp.sqrt(room.min(axis=0))), 0.5)
    step_factor = jnp.where(may_have_crossed.any(axis=0), 0.0, step_factor)
    slopes = jnp.nan_to_num(jnp.abs(first_slope) + jnp.abs(last_slope), posinf=0)
    return EventCrossing(fraction, met, depth, jnp.abs(end - start) + slopes, step_factor)


def updated_depth(depth: Levels, level: Levels, least_dip: Levels) -> Levels:
    """The depths once the conditions have been at this level. From above, any dip is a deep one."""
    rearmed = jnp.where(level < -least_dip, -jnp.inf, depth)
    return jnp.where(depth <= 0, jnp.minimum(depth, level), rearmed)


def _turning_points(cubic: Interpolant) -> tuple[Levels, Levels]:
    """The zeros of a cubic's slope within the step, in order. Thirds stand in for any it lacks."""
    first, last, change = cubic.first_slope, cubic.last_slope, cubic.change
    a, b = 3 * (first + last - 2 * change), 3 * change - 2 * first - last
    q = -(b + jnp.copysign(jnp.sqrt(b**2 - a * first), b))
    one, other = (
        jnp.where((s > 0) & (s < 1), s, third) for s, third in ((first / q, 1 / 3), (q / a, 2 / 3))
    )
    return jnp.minimum(one, other), jnp.maximum(one, other)


def _find_roots(
    level: Callable[[Levels], tuple[Levels, Levels]], wanted: ConditionFlags, bracket: _Bracket
) -> Levels:
    """Just past a root in each bracket, by Newton's method, or bisection where that leaves it."""

    def is_searching(carry: tuple[Array, Array]) -> Array:
        (*_, active), count = carry
        return active.any() & (count < MAX_ROOT_STEPS)

    def narrow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (s, low, high, active), count = carry
        value, slope = level(s)
        low, high = jnp.where(value < 0, s, low), jnp.where(value < 0, high, s)
        newton = s - value / slope
        inside = (newton >= low) & (newton <= high)
        done = jnp.where(inside, jnp.abs(newton - s) <= ROOT_TOLERANCE * s, high - low <= PAST_ROOT)
        new = jnp.where(inside, newton, jnp.where(done, high, (low + high) / 2))
        search = jnp.stack([jnp.where(active > 0, new, s), low, high, active * ~done])
        return fence(search), count + 1

    low, high, below, above = bracket
    secant = low + (high - low) * jnp.nan_to_num(below / (below - above))
    first = jnp.stack([secant, low, high, 1.0 * (wanted & (below < 0))]), jnp.zeros((), int)
    (roots, *_), _ = lax.while_loop(is_searching, narrow, first)
    return jnp.minimum(roots + PAST_ROOT, 1)
