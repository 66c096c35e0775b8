"""Loops over a map's iterates. Each lane stops at its own count, and waits for the slowest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from sweeps.backend.lanes import choose, fence
from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.integrate.extent import Extent
from sweeps.integrate.maps.system import Map, MapParams, MapPoint

Carry = TypeVar("Carry")
Jacobians = Float[Array, "n n lanes"]

CHUNK_SIZE = 64  # iterates between two checks of an orbit, and two rescalings of its tangent
# Rounding can land an orbit on an unstable cycle, as it does the tent map's. Dither prevents that.
DITHER_INTERVAL = 16  # iterates between two dithers of a cheap map; others get one every iterate
DITHER = np.pi * 1e-11  # relative: it renews more last bits than that many doublings shift out


class MapOrbit(NamedTuple):
    """The current point of an orbit, and its progress."""

    point: MapPoint
    peak: PerState  # the largest magnitude of each state that a check has seen
    num_steps: Lanes
    failed: Flags  # then `point` is the last that passed its check


class MapIteration(NamedTuple):
    """The settings of a loop over iterates."""

    params: MapParams
    bound: Lanes  # the magnitude at which a state has diverged
    dither: Flags  # whether the last digits of the states are perturbed


class TangentBlock(NamedTuple):
    """The summary of consecutive iterates, along which a tangent vector was carried."""

    growth: Lanes  # of the logarithm of the tangent's length
    max_growth: Lanes  # the largest value of `growth` along the way
    change: PerState  # in `Map.position`
    repeats: StateFlags  # whether the state was ever exactly the anchor's
    extent: Extent  # of `_observables`


def distance(system: Map, z: MapPoint, anchor: MapPoint, weight: PerState) -> Lanes:
    """The weighted maximum norm of `z - anchor`. A state of weight zero may be anything."""
    return jnp.where(weight == 0, 0, weight * jnp.abs(system.offset(z, anchor))).max(axis=0)


def is_valid(system: Map, z: MapPoint, bound: Lanes) -> Flags:
    """Whether every state is finite and within the bound, and no population is negative."""
    u = system.states(z)
    size = jnp.where(system.never_negative & (u < 0), jnp.inf, jnp.abs(u))
    return size.max(axis=0) < bound


def perturb(system: Map, z: MapPoint, share: Lanes) -> MapPoint:
    """Move each state towards zero by a share of itself. Whole numbers, maybe counts, stay."""
    u = system.states(z)
    is_whole = (u == jnp.round(u)) & (u != 0)
    return z._replace(y=jnp.where(is_whole, z.y, z.y * (1 - share)))


def advance(system: Map, iteration: MapIteration, orbit: MapOrbit, num_chunks: Lanes) -> MapOrbit:
    """Iterate for so many chunks, or until one fails its check."""

    def step(z: MapPoint, _: None) -> tuple[MapPoint, None]:
        return system.step(z, iteration.params), None

    def chunk(orbit: MapOrbit, _: None) -> tuple[MapOrbit, None]:
        z, _ = _iterate(system, iteration, step, (orbit.point, None), CHUNK_SIZE)
        return _accept_if_valid(system, iteration, orbit, z, CHUNK_SIZE), None

    return _loop_over_chunks(chunk, orbit, None, num_chunks)[0]


def advance_with_tangent(
    system: Map,
    iteration: MapIteration,
    orbit: MapOrbit,
    tangent: PerState,
    weight: PerState,
    anchor: MapPoint,
    num_chunks: Lanes,
    stride: int,
) -> tuple[MapOrbit, PerState, TangentBlock]:
    """Iterate with a tangent, which is rescaled to length one (Benettin et al., 1980).

    Only one chunk in each `stride` is summed, checked and followed by a rescaling. The tangent is
    kept within the invariant set that holds the orbit, since it measures the exponent on that set.
    """
    twins = np.array(system.held_on.twins)

    def push(z: MapPoint, tangent: PerState) -> tuple[MapPoint, PerState]:
        image, tangent = _push_forward(system, iteration.params, z, tangent)
        return image, tangent[twins] if twins.size else tangent

    def push_and_sum(z: MapPoint, carry: tuple[PerState, Extent]) -> tuple[MapPoint, tuple]:
        tangent, extent = carry
        image, tangent = push(z, tangent)
        return image, (tangent, _include(extent, _observables(system, z)))

    def chunk(orbit: MapOrbit, carry: tuple[PerState, TangentBlock]) -> tuple[MapOrbit, tuple]:
        z, (tangent, block) = orbit.point, carry
        if stride > 1:
            z, tangent = _iterate(system, iteration, push, (z, tangent), CHUNK_SIZE * (stride - 1))
        start = z, (tangent, block.extent)
        z, (tangent, extent) = _iterate(system, iteration, push_and_sum, start, CHUNK_SIZE)
        orbit = _accept_if_valid(system, iteration, orbit, z, CHUNK_SIZE * stride)
        tangent = jnp.where(weight == 0, 0, tangent)
        # A population's tangent is relative to it, whatever its mantissa.
        relative = jnp.where(system.populations, tangent / jnp.maximum(orbit.point.y, 1), tangent)
        length = fence((weight * jnp.abs(relative)).max(axis=0))
        growth = fence(block.growth + jnp.log(length))
        block = block._replace(
            growth=growth,
            max_growth=jnp.maximum(block.max_growth, growth),
            repeats=block.repeats | (system.offset(orbit.point, anchor) == 0),
            extent=extent,
        )
        return orbit, (tangent / jnp.where(length == 0, 1, length), block)

    block = TangentBlock(
        growth=jnp.zeros_like(num_chunks),
        max_growth=jnp.full_like(num_chunks, -jnp.inf),
        change=None,  # type: ignore[arg-type]  # known after the loop
        repeats=jnp.zeros(tangent.shape, bool),
        extent=_empty_extent(system, orbit.point),
    )
    end, (tangent, block) = _loop_over_chunks(chunk, orbit, (tangent, block), num_chunks)
    change = system.position(end.point) - system.position(orbit.point)
    extent = block.extent._replace(integral=stride * block.extent.integral)
    return end, tangent, block._replace(change=change, extent=extent)


def sizes_ahead(system: Map, p: MapParams, z: MapPoint, count: int) -> tuple[MapPoint, PerState]:
    """The point `count` iterates on, and the largest magnitude of each state before it."""

    def step(_: Array, carry: tuple[MapPoint, PerState]) -> tuple[MapPoint, PerState]:
        z, size = carry
        return system.step(z, p), jnp.maximum(size, jnp.abs(system.states(z)))

    return lax.fori_loop(0, count, step, (z, jnp.zeros_like(z.y)))


def first_return(
    system: Map, p: MapParams, start: MapPoint, weight: PerState, radius: Lanes, max_period: Lanes
) -> tuple[Lanes, Lanes]:
    """The number and distance of the first iterate within `radius` of the start, or 0 and NaN."""

    def is_searching(carry: tuple[Array, MapPoint, tuple[Lanes, Lanes]]) -> Array:
        count, _, (period, _) = carry
        return ((period == 0) & (count < max_period)).any()

    def step(carry: tuple[Array, MapPoint, tuple[Lanes, Lanes]]) -> tuple:
        count, z, (period, gap) = carry
        z = fence(system.step(z, p))
        apart = fence(distance(system, z, start, weight))
        returned = (period == 0) & (apart < radius) & (count < max_period)
        return count + 1, z, choose(returned, (count + 1, apart), (period, gap))

    no_return = jnp.zeros_like(max_period), jnp.full_like(max_period, jnp.nan)
    return lax.while_loop(is_searching, step, (jnp.zeros(()), start, no_return))[-1]


def max_over_periods(
    system: Map, p: MapParams, f: Callable[..., Lanes], period: Lanes, repeats: Lanes, z: MapPoint
) -> Lanes:
    """The largest value of `f` on the orbit of `z`, sampled once in each of `repeats` periods."""

    def step(count: Array, carry: tuple[MapPoint, Lanes]) -> tuple[MapPoint, Lanes]:
        z, largest = carry
        sampled = (count % period == 0) & (count < period * repeats)
        return system.step(z, p), jnp.where(sampled, jnp.maximum(largest, f(z)), largest)

    return _repeat((period * repeats).max(), step, (z, jnp.zeros_like(period)))[1]


def monodromy(system: Map, p: MapParams, z: MapPoint, period: Lanes) -> tuple[MapPoint, Jacobians]:
    """The point one period after `z`, and the derivatives of its coordinates by those of `z`."""
    push_columns = jax.vmap(partial(_push_forward, system, p), (None, 1), (None, 1))

    def step(count: Array, carry: tuple[MapPoint, Jacobians]) -> tuple[MapPoint, Jacobians]:
        return choose(count < period, push_columns(*carry), carry)

    identity = jnp.eye(system.n)[..., None] + jnp.zeros_like(period)
    return _repeat(period.max(), step, (z, identity))


def trace_cycle(
    system: Map, p: MapParams, start: MapPoint, period: Lanes, weight: PerState, radius: Lanes
) -> tuple[Extent, Lanes]:
    """The extent of a cycle, and its least period: the first return to within `radius`."""

    def step(count: Array, carry: tuple[MapPoint, PerState, Extent, Lanes]) -> tuple:
        z, last_rise, extent, least = carry
        image = fence(system.step(z, p))
        rise = system.states(image) - system.states(z)
        # The start is tested for a peak last, when the way up to it is known.
        peaks = extent.peaks + ((count <= period) & (last_rise > 0) & (rise < 0))
        extent = choose(count < period, _include(extent, _observables(system, z)), extent)
        returned = distance(system, image, start, weight) <= radius
        least = jnp.where(returned, jnp.minimum(least, count + 1), least)
        return image, jnp.where(rise == 0, last_rise, rise), extent._replace(peaks=peaks), least

    zero = jnp.zeros_like(start.y)
    extent = _empty_extent(system, start)._replace(peaks=zero)
    _, _, extent, least = _repeat(period.max() + 1, step, (start, zero, extent, period))
    return extent, least


def last_valid(system: Map, iteration: MapIteration, z: MapPoint) -> tuple[MapPoint, Lanes]:
    """The last valid point of the chunk that begins at `z`, and the iterates up to it."""

    def step(carry: tuple[MapPoint, Lanes, Flags]) -> tuple[MapPoint, Lanes, Flags]:
        z, count, valid = carry
        image = fence(system.step(z, iteration.params))
        valid = fence(valid & is_valid(system, image, iteration.bound) & (count < CHUNK_SIZE))
        return choose(valid, image, z), count + valid, valid

    start = z, jnp.zeros_like(iteration.bound), jnp.ones_like(iteration.dither)
    z, count, _ = lax.while_loop(lambda carry: carry[-1].any(), step, start)
    return z, count


def _observables(system: Map, z: MapPoint) -> Array:
    """The states, followed by each angle once more without its whole turns."""
    u = system.states(z)
    return jnp.concatenate([u, z.y[system.angles[:, 0]]]) if system.angles.any() else u


def _empty_extent(system: Map, z: MapPoint) -> Extent:
    zero = jnp.zeros_like(_observables(system, z))
    return Extent(low=zero + jnp.inf, high=zero - jnp.inf, integral=zero)


def _include(extent: Extent, values: Array) -> Extent:
    # Unlike `minimum` and `maximum`, these are one instruction each, since they may drop a NaN.
    low = jnp.where(extent.low < values, extent.low, values)
    high = jnp.where(extent.high > values, extent.high, values)
    return extent._replace(low=low, high=high, integral=extent.integral + values)


def _push_forward(system: Map, p: MapParams, z: MapPoint, v: PerState) -> tuple[MapPoint, PerState]:
    """The images of a point and of a tangent vector `v` at it."""
    image, tangent = jax.jvp(lambda y: system.step(z._replace(y=y), p), (z.y,), (v,))
    return image, tangent.y


def _repeat(count: Array, step: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    return lax.fori_loop(jnp.zeros((), int), count.astype(int), step, start)


def _iterate(
    system: Map, iteration: MapIteration, step: Callable, start: tuple, count: int
) -> tuple:
    """Apply `step(point, carry)` so many times, with dither in the lanes that ask for it."""
    share = jnp.where(iteration.dither, DITHER, 0)
    interval = DITHER_INTERVAL if system.is_cheap else 1

    def dither_and_step(_: Array, state: tuple) -> tuple:
        z, carry = state
        state = perturb(system, z, share), carry
        return lax.fori_loop(0, interval, lambda _, state: step(*state), state, unroll=True)

    return lax.fori_loop(0, count // interval, dither_and_step, start)


def _accept_if_valid(
    system: Map, iteration: MapIteration, orbit: MapOrbit, z: MapPoint, count: int
) -> MapOrbit:
    """Move the orbit on by `count` iterates to `z`, or mark it as failed."""
    valid = fence(is_valid(system, z, iteration.bound))
    peak = jnp.where(valid, jnp.maximum(orbit.peak, jnp.abs(system.states(z))), orbit.peak)
    return MapOrbit(choose(valid, z, orbit.point), peak, orbit.num_steps + count * valid, ~valid)


def _loop_over_chunks(
    chunk: Callable, orbit: MapOrbit, carry: Carry, num_chunks: Lanes
) -> tuple[MapOrbit, Carry]:
    """Apply `chunk(orbit, carry)` until each lane has failed or run its chunks."""
    end = orbit.num_steps + CHUNK_SIZE * num_chunks

    def is_active(state: tuple[MapOrbit, Carry]) -> Flags:
        orbit, _ = state
        return (orbit.num_steps < end) & ~orbit.failed

    def step(state: tuple[MapOrbit, Carry]) -> tuple[MapOrbit, Carry]:
        return choose(fence(is_active(state)), chunk(*state), state)

    return lax.while_loop(lambda state: is_active(state).any(), step, (orbit, carry))
