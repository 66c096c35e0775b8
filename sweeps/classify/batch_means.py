"""What a long orbit shows when it is cut into blocks: its Lyapunov exponent, and any trend.

Standard errors come from the spread among the blocks, by the method of batch means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from sweeps.backend.stages import Flags, PerState, StateFlags
from sweeps.classify.thresholds import LINEAR_RANGE, STEADY_RATE
from sweeps.integrate.extent import Extent

NUM_BLOCKS = 16  # after one that lets the tangent turn
SIGNIFICANT = 4.0  # standard errors
CHAOTIC_GROWTH = 30.0  # e-folds over the estimate: more than shear or a passing saddle can give
BOUNDED_GROWTH = 1.5  # e-folds from its first half to its second; shear alone gives log 2
CHAOS_RANGE_SHIFT = 0.3  # of the range, by which a chaotic state's rare extremes may move
TORUS_RANGE_SHIFT = 5e-4  # of the range, by which a torus's extremes may move
LEAST_MEAN_SHIFT = 1e-3  # of the range: a smaller shift of the mean is no trend

PerBlock = Float[Array, "blocks lanes"]


class Blocks(NamedTuple):
    """An orbit with a tangent vector, cut into equal numbers of steps."""

    duration: PerBlock
    growth: PerBlock  # of the logarithm of the tangent's length
    highest: PerBlock  # that logarithm's largest value, counted from the orbit's start
    sine: PerBlock  # of the angle between the tangent and the flow, at the block's end
    change: Float[Array, "blocks states lanes"]  # of each logarithm, or of an angle or a tally
    extent: Extent


def judge_exponent(blocks: Blocks, forced: bool) -> tuple[Flags, Flags]:
    """Whether the tangent grows throughout, as in chaos, and whether it neither grows nor dies."""
    rate, error = rate_and_error(blocks.growth, blocks.duration)
    keeps_up = (quarter_sums(blocks.growth) >= CHAOTIC_GROWTH / 4).all(axis=0)
    is_chaotic = (rate > SIGNIFICANT * error) & keeps_up
    first, second = halves(blocks.highest).max(axis=1)
    # On a cycle, however long, all that lasts of a tangent is a shift along the flow.
    is_transverse = ((halves(blocks.sine)[1] >= LINEAR_RANGE).mean(axis=0) >= 0.5) | forced
    return is_chaotic, ~is_chaotic & (jnp.abs(second - first) <= BOUNDED_GROWTH) & is_transverse


def has_no_trend(blocks: Blocks, floor: PerState) -> StateFlags:
    """Whether each state has the same range and mean in both halves of the orbit."""
    extents = jax.tree.map(halves, blocks.extent)
    means, errors = jax.vmap(rate_and_error)(extents.integral, halves(blocks.duration)[:, :, None])
    first, second = (whole_extent(Extent(*(part[i] for part in extents))) for i in (0, 1))
    shift, width = range_shift(first, second, floor)
    allowed = SIGNIFICANT * jnp.hypot(*errors) + LEAST_MEAN_SHIFT * width
    return (shift <= CHAOS_RANGE_SHIFT * width) & (jnp.abs(means[0] - means[1]) <= allowed)


def keeps_growing(blocks: Blocks) -> StateFlags:
    """Whether each state gains significantly, and at the same rate, in both halves of the orbit."""
    durations = halves(blocks.duration)[:, :, None]
    rates, errors = jax.vmap(rate_and_error)(halves(blocks.change), durations)
    allowed = SIGNIFICANT * jnp.hypot(*errors) + STEADY_RATE * jnp.abs(rates[1])
    gains = (jnp.abs(rates) > SIGNIFICANT * errors).all(axis=0)
    return gains & (jnp.abs(rates[0] - rates[1]) <= allowed)


def rate_and_error(amounts: Array, durations: Array) -> tuple[Array, Array]:
    """An amount per unit of time, and its standard error from the spread among the blocks."""
    count, time = len(durations), durations.sum(axis=0)
    rate = amounts.sum(axis=0) / time
    spread = ((amounts - rate * durations) ** 2).sum(axis=0)
    return rate, jnp.sqrt(spread * count / (count - 1)) / time


def whole_extent(blocks: Extent) -> Extent:
    low, high, integral, peaks = blocks
    return Extent(low.min(axis=0), high.max(axis=0), integral.sum(axis=0), peaks.sum(axis=0))


def range_shift(first: Extent, second: Extent, floor: PerState) -> tuple[PerState, PerState]:
    """How far each state's extremes moved from one extent to the next, and its range in both."""
    shift = jnp.maximum(jnp.abs(first.high - second.high), jnp.abs(first.low - second.low))
    width = jnp.maximum(first.high, second.high) - jnp.minimum(first.low, second.low)
    # A state that is constant on the attractor has no range to compare with.
    return shift, jnp.maximum(width, jnp.maximum(LINEAR_RANGE * jnp.abs(first.high), floor))


def quarter_sums(amounts: Array) -> Array:
    return amounts.reshape(4, -1, *amounts.shape[1:]).sum(axis=1)


def halves(amounts: Array) -> Array:
    return amounts.reshape(2, -1, *amounts.shape[1:])
