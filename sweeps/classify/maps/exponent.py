"""Chaos and invariant circles, by the largest Lyapunov exponent over the blocks of a long run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend.stages import Counts, Flags, Lanes, PerState, StateFlags
from sweeps.classify import batch_means
from sweeps.classify.batch_means import BLOCKS, SIGNIFICANT, TORUS_RANGE, Blocks, rate_and_error
from sweeps.classify.maps.records import RARE, Description, Inputs, Track, is_at_bottom
from sweeps.classify.scales import SMALL
from sweeps.dynamics.reading import read
from sweeps.integrate.extent import Extent
from sweeps.integrate.maps import loops
from sweeps.integrate.maps.loops import CHUNK, Block, Orbit
from sweeps.integrate.maps.system import ROUNDED, TURN, Map

SINKING = 0.1  # e-folds from one half to the next; an approach on a bifurcation gives 0.35
CONSTANT = 1e-9  # of its size: a state with a smaller range does not move
LEAST_TURNS = 4  # fewer may be those of a transient
PERIODS = (TURN, 1.0)  # in which people write angles


class Estimate(NamedTuple):
    """What a long run showed."""

    chaos: Flags
    bounded: Flags  # as on a torus
    rate: Lanes
    error: Lanes
    fading: StateFlags
    growth: PerState  # of the lost populations
    description: Description
    steady: StateFlags  # without a trend


def run(
    system: Map, inputs: Inputs, track: Track, spent: Counts, chunks: Lanes, stride: int
) -> tuple[Orbit, PerState, Block]:
    """`BLOCKS` blocks of so many chunks each, after one that lets the tangent turn."""
    unit = jnp.where(system.populations | system.angles | (track.peak == 0), 1, track.peak)
    weight = jnp.where(system.tallies | track.faders, 0, 1 / unit)
    direction = np.random.default_rng(0).uniform(0.5, 1.5, (system.n, 1))
    # Beside a weak attractor the tangent takes many runs to turn, so each goes on with the last's.
    tangent = jnp.where(jnp.isfinite(track.tangent), track.tangent, 0) + SMALL * direction * unit
    # A state that is zero for ever has no say in the exponent.
    tangent = jnp.where((weight > 0) & (track.point.y != 0), tangent, 0)

    def block(carry: tuple, number: Array) -> tuple[tuple, Block]:
        orbit, tangent, anchor = carry
        anchor = jax.tree.map(lambda a, b: jnp.where(number == 1, a, b), orbit.point, anchor)
        rules = track.rules(inputs)
        orbit, tangent, found = loops.measure(
            system, rules, orbit, tangent, weight, anchor, chunks, stride
        )
        return (orbit, tangent, anchor), found

    first = track.orbit(spent), tangent, track.point
    (orbit, tangent, _), blocks = lax.scan(block, first, jnp.arange(BLOCKS + 1))
    return orbit, tangent, jax.tree.map(lambda x: x[1:], blocks)


def weigh(system: Map, track: Track, blocks: Block, chunks: Lanes) -> Estimate:
    """Judge a run that ended at the track's point. Its tangent left out the track's faders."""
    n, duration = system.n, CHUNK * chunks + jnp.zeros((BLOCKS, 1))
    low, high, total = (x[:, :n] for x in blocks.sums)
    drift = blocks.change.sum(axis=0) / duration.sum(axis=0)
    lost, fading, absent = declines(
        system.populations, blocks.change, high, system.position(track.point), track.peak
    )
    survives = ~lost & ~absent
    counts = survives & ~system.tallies

    before = jnp.cumsum(blocks.growth, axis=0) - blocks.growth
    extent = Extent(low, high, total, total)
    own = Blocks(duration, blocks.growth, before + blocks.highest, duration, blocks.change, extent)
    chaos, bounded = batch_means.judge(own, forced=True)
    steady = batch_means.has_no_trend(own, 0 * track.peak) & ~(system.populations & (high[-1] == 0))
    # Rounding can hold an orbit on a cycle that is unstable.
    repeats = (blocks.repeats.any(axis=0) | ~counts).all(axis=0)
    calm = (steady | ~counts | system.angles).all(axis=0) & ~repeats

    rows = np.arange(n)
    rows[system.angles[:, 0]] = n + np.arange(system.angles.sum())
    covered = covers_twice(blocks.sums.low[:, rows], blocks.sums.high[:, rows])
    bounded &= (covered | ~counts).all(axis=0) & ~is_sinking(own.highest)
    bounded &= (track.faders == lost).all(axis=0) & (fading == lost).all(axis=0)

    turns = system.angles & (high.max(axis=0) - low.min(axis=0) >= TURN)
    grows = system.tallies & batch_means.keeps_growing(own)
    description = Description(
        survives,
        low.min(axis=0),
        high.max(axis=0),
        total.sum(axis=0) / duration.sum(axis=0),
        jnp.where(turns | grows, drift, 0),
    )
    bottom = is_at_bottom(system.position(track.point))
    growth = jnp.where(
        lost | absent & (track.peak > 0), jnp.where(bottom, -jnp.inf, drift), jnp.nan
    )
    rate, error = rate_and_error(blocks.growth, duration)
    chaos &= calm & (blocks.growth[-1] > 0)
    return Estimate(
        chaos, bounded & calm, rate, error, fading, growth, description, steady | system.angles
    )


def declines(
    populations: np.ndarray, change: Array, high: Array, last: PerState, peak: PerState
) -> tuple[StateFlags, StateFlags, StateFlags]:
    """The populations that are lost, those that are or may yet be, and those that are absent.

    `change` is that of their logarithms in each block, and `last` those logarithms at the end.
    """
    rate, error = rate_and_error(change, jnp.ones_like(change))
    quarters = change.reshape(4, -1, *change.shape[1:]).sum(axis=1)
    absent = populations & (last == -jnp.inf) & (high[BLOCKS // 2 :] == 0).all(axis=0)
    falling = (rate < -SIGNIFICANT * error) & (quarters < -1).all(axis=0)
    falling |= is_at_bottom(last) & (high[BLOCKS // 2 :] == 0).all(axis=0)
    lost = populations & ~absent & falling & (high[-1] <= RARE * peak)
    fading = populations & ~absent & (quarters < 0).all(axis=0) & (high[-1] <= SMALL * peak)
    return lost, lost | fading, absent


def covers_twice(low: Array, high: Array) -> StateFlags:
    """Whether each state has the same extremes in both halves of the blocks."""
    low, high = _halves(low).min(axis=1), _halves(high).max(axis=1)
    moved = jnp.maximum(jnp.abs(low[0] - low[1]), jnp.abs(high[0] - high[1]))
    return moved <= TORUS_RANGE * (high[0] - low[0]) + CONSTANT * jnp.abs(high[0])


def is_sinking(highest: Array) -> Flags:
    """Whether the tangent shrinks, however slowly, as it does on the way to a cycle."""
    first, second = _halves(highest).max(axis=1)
    return ~(second >= first - SINKING)


def has_undeclared_angle(system: Map, inputs: Inputs, track: Track, blocks: Block) -> Flags | bool:
    """Whether states have gone through many periods of the map, and beyond all that they had."""
    graph, nexts = read(system.model)[:2]
    waves = (x for x in graph.needed_for(nexts) if graph.nodes[x].op in ("sin", "cos", "tan"))
    rows = {node.value[1] for x in waves for node in graph.inputs(x) if node.op == "state"}
    suspect = np.isin(np.arange(system.n), list(rows))[:, None] & ~system.angles
    if not suspect.any():
        return False
    low, high = (_halves(x[:, : system.n]) for x in blocks.sums[:2])
    low, high = low.min(axis=1), high.max(axis=1)
    further = jnp.maximum(low[0] - low[1], high[1] - high[0])
    u, found = system.states(track.point), jnp.zeros_like(track.bounded)

    def image(u: PerState) -> PerState:
        return system.image(system.point(u), inputs.params).value

    for period in PERIODS:
        turning = suspect & (further >= LEAST_TURNS * period)
        turns = (image(u + period * turning) - image(u)) / period
        error = ROUNDED * jnp.abs(u).max(axis=0) / period + CONSTANT
        found |= turning.any(axis=0) & (jnp.abs(turns - jnp.round(turns)) <= error).all(axis=0)
    return found


def _halves(blocks: Array) -> Array:
    return blocks.reshape(2, -1, *blocks.shape[1:])
