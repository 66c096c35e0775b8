"""What a long orbit shows when it is cut into blocks: its Lyapunov exponent, and any trend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from sweeps.backend.stages import Flags, PerState, StateFlags
from sweeps.classify.scales import SMALL, STEADY
from sweeps.integrate.extent import Extent

BLOCKS = 16  # after one that lets the tangent turn
SIGNIFICANT = 4.0  # standard errors
CHAOTIC_GROWTH = 30.0  # e-folds over the estimate: more than shear or a passing saddle can give
BOUNDED_GROWTH = 1.5  # e-folds from its first half to its second; shear alone gives log 2
SAME_RANGE = 0.3  # of the range, by which a chaotic state's rare extremes may move
SAME_MEAN = 1e-3  # of the range: a smaller shift of the mean is no trend
TORUS_RANGE = 5e-4  # of the range, by which a torus's extremes may move


class Blocks(NamedTuple):
    """A run cut into equal numbers of steps. Every array has the blocks first."""

    duration: Float[Array, "blocks lanes"]
    growth: Float[Array, "blocks lanes"]  # of the tangent's logarithm
    highest: Float[Array, "blocks lanes"]  # that logarithm's largest value, from the run's start
    sine: Float[Array, "blocks lanes"]  # of the angle between the tangent and the flow, at the end
    change: Float[
        Array, "blocks states lanes"
    ]  # of each state's logarithm; or an angle's, a tally's
    extent: Extent


def judge(blocks: Blocks, forced: bool) -> tuple[Flags, Flags]:
    """Whether the tangent grows throughout the run, and whether it neither grows nor dies."""
    rate, error = rate_and_error(blocks.growth, blocks.duration)
    chaos = (rate > SIGNIFICANT * error) & (quarters(blocks.growth) >= CHAOTIC_GROWTH / 4).all(
        axis=0
    )
    first, second = _halves(blocks.highest).max(axis=1)
    # On a cycle, however long, all that lasts is a shift along it.
    lasts = ((_halves(blocks.sine)[1] >= SMALL).mean(axis=0) >= 0.5) | forced
    return chaos, ~chaos & (jnp.abs(second - first) <= BOUNDED_GROWTH) & lasts


def has_no_trend(blocks: Blocks, least: PerState) -> StateFlags:
    """Whether each state has the same range and mean in both halves of the run."""
    halves = jax.tree.map(_halves, blocks.extent)
    means, errors = jax.vmap(rate_and_error)(halves.integral, _halves(blocks.duration)[:, :, None])
    first, second = (merged(Extent(*(x[i] for x in halves))) for i in (0, 1))
    moved, span = movement(first, second, least)
    allowed = SIGNIFICANT * jnp.hypot(*errors) + SAME_MEAN * span
    return (moved <= SAME_RANGE * span) & (jnp.abs(means[0] - means[1]) <= allowed)


def keeps_growing(blocks: Blocks) -> StateFlags:
    """Whether each state gains significantly, and at the same rate, in both halves of the run."""
    rates, errors = jax.vmap(rate_and_error)(
        _halves(blocks.change), _halves(blocks.duration)[:, :, None]
    )
    allowed = SIGNIFICANT * jnp.hypot(*errors) + STEADY * jnp.abs(rates[1])
    return (jnp.abs(rates) > SIGNIFICANT * errors).all(axis=0) & (
        jnp.abs(rates[0] - rates[1]) <= allowed
    )


def rate_and_error(amounts: Array, durations: Array) -> tuple[Array, Array]:
    """An amount per unit of time, and its standard error from the spread among the blocks."""
    count, time = len(durations), durations.sum(axis=0)
    rate = amounts.sum(axis=0) / time
    spread = ((amounts - rate * durations) ** 2).sum(axis=0)
    return rate, jnp.sqrt(spread * count / (count - 1)) / time


def _halves(amounts: Array) -> Array:
    return amounts.reshape(2, -1, *amounts.shape[1:])


def quarters(amounts: Array) -> Array:
    return amounts.reshape(4, -1, *amounts.shape[1:]).sum(axis=1)


def merged(extent: Extent) -> Extent:
    low, high, integral, peaks = extent
    return Extent(low.min(axis=0), high.max(axis=0), integral.sum(axis=0), peaks.sum(axis=0))


def movement(first: Extent, second: Extent, least: PerState) -> tuple[PerState, PerState]:
    """How far each state's extremes moved from one run to the next, and its range."""
    moved = jnp.maximum(jnp.abs(first.high - second.high), jnp.abs(first.low - second.low))
    span = jnp.maximum(first.high, second.high) - jnp.minimum(first.low, second.low)
    # A state that is constant on the attractor has no range to compare with.
    return moved, jnp.maximum(span, jnp.maximum(SMALL * jnp.abs(first.high), least))
