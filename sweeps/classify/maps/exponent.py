"""Chaos and invariant circles, by the largest Lyapunov exponent over the blocks of a long run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Counts, Flags, Lanes, PerState, StateFlags
from sweeps.classify import batch_means, thresholds
from sweeps.classify.batch_means import NUM_BLOCKS, SIGNIFICANT, TORUS_RANGE_SHIFT, halves
from sweeps.classify.maps import records
from sweeps.classify.maps.cycles import weights
from sweeps.classify.maps.records import MapAttractor, MapInputs, MapProgress
from sweeps.classify.thresholds import LEAST_DECLINE, LINEAR_RANGE, ROUNDING, ZERO_SHARE
from sweeps.integrate.extent import Extent
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK_SIZE, MapOrbit, TangentBlock
from sweeps.integrate.maps.system import ROUNDOFF, TWO_PI, Map, MapParams

MAX_TORUS_SHRINKAGE = 0.1  # e-folds of a tangent between halves of a run; a bifurcation gives 0.35
ANGLE_PERIODS = (TWO_PI, 1.0)  # those in which people write angles


class ExponentEstimate(NamedTuple):
    """What a long run shows about the attractor."""

    chaos: Flags
    torus: Flags
    exponent: Lanes
    error: Lanes
    fading: StateFlags
    growth: PerState  # per iterate, of the lost populations
    summary: MapAttractor
    steady: StateFlags  # the states without a trend


def run_blocks(
    system: Map, inputs: MapInputs, progress: MapProgress, steps: Counts, chunks: Lanes, stride: int
) -> tuple[MapOrbit, PerState, TangentBlock]:
    """Run `NUM_BLOCKS` blocks of so many chunks each, after one that lets the tangent align."""
    unit = jnp.where(system.populations | system.angles | (progress.peak == 0), 1, progress.peak)
    weight, iteration = weights(system, progress, unit), progress.iteration(inputs)
    generic = np.random.default_rng(0).uniform(0.5, 1.5, (system.n, 1))  # in no symmetric subspace
    # Near a weak attractor the tangent takes many runs to align, so each goes on with the last's.
    last = jnp.where(jnp.isfinite(progress.tangent), progress.tangent, 0)
    tangent = last + LINEAR_RANGE * generic * unit
    # A state that is zero for ever has no say in the exponent.
    tangent = jnp.where((weight > 0) & (progress.point.y != 0), tangent, 0)

    def run_block(carry: tuple, number: Array) -> tuple[tuple, TangentBlock]:
        orbit, tangent, anchor = carry
        anchor = choose(number == 1, orbit.point, anchor)
        orbit, tangent, block = loops.advance_with_tangent(
            system, iteration, orbit, tangent, weight, anchor, chunks, stride
        )
        return (orbit, tangent, anchor), block

    start = progress.orbit(steps), tangent, progress.point
    (orbit, tangent, _), blocks = lax.scan(run_block, start, jnp.arange(NUM_BLOCKS + 1))
    return orbit, tangent, jax.tree.map(lambda x: x[1:], blocks)


def judge(system: Map, progress: MapProgress, run: TangentBlock, chunks: Lanes) -> ExponentEstimate:
    """Judge the blocks of a run that ended at `progress.point`, without the fading populations."""
    n, duration = system.n, CHUNK_SIZE * chunks + jnp.zeros((NUM_BLOCKS, 1))
    low, high, total, _ = jax.tree.map(lambda rows: rows[:, :n], run.extent)
    drift, position = run.change.sum(axis=0) / duration.sum(axis=0), system.position(progress.point)
    lost, fading, absent = declines(system.populations, run.change, high, position, progress.peak)
    survives = ~lost & ~absent
    ignored = ~survives | system.tallies

    # A map has no flow to shift along, so it counts as forced, and `sine` and `peaks` go unread.
    blocks = batch_means.Blocks(
        duration=duration,
        growth=run.growth,
        highest=jnp.cumsum(run.growth, axis=0) - run.growth + run.max_growth,
        sine=duration,
        change=run.change,
        extent=Extent(low, high, integral=total, peaks=total),
    )
    chaos, torus = batch_means.judge_exponent(blocks, forced=True)
    steady = batch_means.has_no_trend(blocks, jnp.zeros_like(progress.peak))
    steady = steady & ~(system.populations & (high[-1] == 0)) | system.angles
    # Rounding can hold an orbit on a cycle that is unstable.
    periodic = (run.repeats.any(axis=0) | ignored).all(axis=0)
    settled = (steady | ignored).all(axis=0) & ~periodic

    wrapped = np.arange(n)  # the row of each state in the extent, an angle's without its turns
    wrapped[system.angles[:, 0]] = n + np.arange(system.angles.sum())
    covered = covers_twice(run.extent.low[:, wrapped], run.extent.high[:, wrapped])
    torus &= (covered | ignored).all(axis=0) & ~is_shrinking(blocks.highest)
    torus &= (progress.fading == lost).all(axis=0) & (fading == lost).all(axis=0)

    low, high, mean = low.min(axis=0), high.max(axis=0), total.sum(axis=0) / duration.sum(axis=0)
    drifts = system.angles & (high - low >= TWO_PI)
    drifts |= system.tallies & batch_means.keeps_growing(blocks)
    decline = jnp.where(records.has_underflowed(position), -jnp.inf, drift)
    exponent, error = batch_means.rate_and_error(run.growth, duration)
    return ExponentEstimate(
        chaos=chaos & settled & (run.growth[-1] > 0),
        torus=torus & settled,
        exponent=exponent,
        error=error,
        fading=fading,
        growth=jnp.where(lost | absent & (progress.peak > 0), decline, jnp.nan),
        summary=MapAttractor(survives, low, high, mean=mean, drift=jnp.where(drifts, drift, 0)),
        steady=steady,
    )


def declines(
    populations: np.ndarray, change: Array, high: Array, final: PerState, peak: PerState
) -> tuple[StateFlags, StateFlags, StateFlags]:
    """The populations that are lost, those that are or may yet be, and those that are absent.

    `change` is that of their logarithms in each block, and `final` has those logarithms at the end.
    """
    rate, error = batch_means.rate_and_error(change, jnp.ones_like(change))
    quarters = batch_means.quarter_sums(change)
    stayed_zero = (high[NUM_BLOCKS // 2 :] == 0).all(axis=0)
    absent = populations & (final == -jnp.inf) & stayed_zero
    falling = (rate < -SIGNIFICANT * error) & (quarters < -LEAST_DECLINE).all(axis=0)
    falling |= records.has_underflowed(final) & stayed_zero
    lost = populations & ~absent & falling & (high[-1] <= ZERO_SHARE * peak)
    fading = populations & ~absent & (quarters < 0).all(axis=0) & (high[-1] <= LINEAR_RANGE * peak)
    return lost, lost | fading, absent


def covers_twice(low: Array, high: Array) -> StateFlags:
    """Whether each state has the same extremes in both halves of the blocks."""
    low, high = halves(low).min(axis=1), halves(high).max(axis=1)
    moved = jnp.maximum(jnp.abs(low[0] - low[1]), jnp.abs(high[0] - high[1]))
    return moved <= TORUS_RANGE_SHIFT * (high[0] - low[0]) + ROUNDING * jnp.abs(high[0])


def is_shrinking(max_log_length: Array) -> Flags:
    """Whether the tangent shrinks, however slowly, as on the way to a cycle. NaN counts too."""
    first, second = halves(max_log_length).max(axis=1)
    return ~(second >= first - MAX_TORUS_SHRINKAGE)


def has_undeclared_angle(system: Map, p: MapParams, u: PerState, extent: Extent) -> Flags | bool:
    """Whether the map is periodic in states whose range grew by many periods on the way to `u`."""
    graph, images = system.graph
    waves = (i for i in graph.needed_for(images) if graph.nodes[i].op in ("sin", "cos", "tan"))
    rows = {node.value[1] for i in waves for node in graph.inputs(i) if node.op == "state"}
    candidates = np.isin(np.arange(system.n), list(rows))[:, None] & ~system.angles
    if not candidates.any():
        return False
    low = halves(extent.low[:, : system.n]).min(axis=1)
    high = halves(extent.high[:, : system.n]).max(axis=1)
    widening = jnp.maximum(low[0] - low[1], high[1] - high[0])

    def image(u: PerState) -> PerState:
        return system.image(system.point(u), p).value

    def rotates_with(period: float) -> Flags:
        rotating = candidates & (widening >= thresholds.MIN_RETURNS * period)
        turns = (image(u + period * rotating) - image(u)) / period
        error = ROUNDOFF * jnp.abs(u).max(axis=0) / period + ROUNDING
        return rotating.any(axis=0) & (jnp.abs(turns - jnp.round(turns)) <= error).all(axis=0)

    return jnp.stack([rotates_with(period) for period in ANGLE_PERIODS]).any(axis=0)
