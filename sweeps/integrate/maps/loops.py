"""The loops over a map's iterates. Each lane has its own count, and waits for the pool's last."""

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
from sweeps.integrate.maps.system import Map, Params, Point

Carry = TypeVar("Carry")
Tangents = Float[Array, "n n lanes"]

CHUNK = 64  # iterates between two checks of an orbit, and two rescalings of its tangent
GROUP = 16  # iterates between two shakes of a cheap map
SPARSE = 8  # the longest stride of `measure`: its sums and checks cost thrice a cheap iterate
SHAKE = np.pi * 1e-11  # relative: it renews more last bits than a group of doublings shifts out


class Orbit(NamedTuple):
    """Where a cell has got to."""

    point: Point
    peak: PerState  # the largest size of each state that a check has seen
    count: Lanes  # type: ignore[assignment]  # iterates spent
    failed: Flags  # then the point is the last that passed its check


class Rules(NamedTuple):
    """What holds throughout a loop."""

    params: Params
    bound: Lanes  # of every state
    shaken: Flags  # whether the lane's last digits are stirred


class Sums(NamedTuple):
    """The values that `observed` took."""

    low: Float[Array, "rows lanes"]
    high: Float[Array, "rows lanes"]
    total: Float[Array, "rows lanes"]

    @classmethod
    def empty(cls, like: Array) -> "Sums":
        zero = jnp.zeros_like(like)
        return cls(zero + jnp.inf, zero - jnp.inf, zero)

    def add(self, values: Array) -> "Sums":
        # Unlike `minimum`, these are one instruction each, since they may drop a NaN.
        return Sums(
            jnp.where(self.low < values, self.low, values),
            jnp.where(self.high > values, self.high, values),
            self.total + values,
        )


class Block(NamedTuple):
    """A stretch of an orbit with a tangent."""

    growth: Lanes  # of the tangent's logarithm
    highest: Lanes  # that logarithm's largest value, from the stretch's start
    change: PerState  # of the position
    repeats: StateFlags  # whether the state was ever exactly the anchor's
    sums: Sums


class Tour(NamedTuple):
    """One period of a cycle."""

    sums: Sums
    peaks: PerState
    least: Lanes  # the first iterate that is back at the start


def observed(system: Map, z: Point) -> Array:
    """The states, and then each angle once more without its whole turns."""
    u = system.states(z)
    return jnp.concatenate([u, z.y[system.angles[:, 0]]]) if system.angles.any() else u


def distance(system: Map, z: Point, anchor: Point, weight: PerState) -> Lanes:
    """The largest weighted offset. A state without weight may be anything."""
    return jnp.where(weight == 0, 0, weight * jnp.abs(system.offset(z, anchor))).max(axis=0)


def is_sound(system: Map, z: Point, bound: Lanes) -> Flags:
    """Whether every state is finite and bounded, and no population negative."""
    u = system.states(z)
    size = jnp.where(system.never_negative & (u < 0), jnp.inf, jnp.abs(u))
    return size.max(axis=0) < bound


def shaken(system: Map, z: Point, share: Lanes) -> Point:
    """Each state a little nearer to zero. Whole numbers, which may be counts, stay exact."""
    u = system.states(z)
    whole = (u == jnp.round(u)) & (u != 0)
    return z._replace(y=jnp.where(whole, z.y, z.y * (1 - share)))


def advance(system: Map, rules: Rules, orbit: Orbit, chunks: Lanes) -> Orbit:
    """Iterate, and do no more."""

    def step(z: Point, nothing: None) -> tuple[Point, None]:
        return system.step(z, rules.params), None

    def chunk(orbit: Orbit, nothing: None) -> tuple[Orbit, None]:
        z, _ = _iterate(system, rules, step, (orbit.point, None), CHUNK)
        return _checked(system, rules, orbit, z, CHUNK), None

    return _in_chunks(chunk, orbit, None, chunks)[0]


def measure(
    system: Map,
    rules: Rules,
    orbit: Orbit,
    tangent: PerState,
    weight: PerState,
    anchor: Point,
    chunks: Lanes,
    stride: int,
) -> tuple[Orbit, PerState, Block]:
    """Iterate with a tangent, which is kept at length one in these weights.

    Only one chunk in each `stride` is summed, checked and followed by a rescaling. The tangent
    measures the orbit's own exponent, so it follows any twins.
    """
    twins = np.array(system.held_on.twins)

    def push(z: Point, tangent: PerState) -> tuple[Point, PerState]:
        new, pushed = jax.jvp(partial(_moved, system, rules.params, z), (z.y,), (tangent,))
        return new, pushed.y[twins] if twins.size else pushed.y

    def step(z: Point, rest: tuple[PerState, Sums]) -> tuple[Point, tuple[PerState, Sums]]:
        new, tangent = push(z, rest[0])
        return new, (tangent, rest[1].add(observed(system, z)))

    def chunk(orbit: Orbit, rest: tuple[PerState, Block]) -> tuple[Orbit, tuple[PerState, Block]]:
        z, (tangent, block) = orbit.point, rest
        if stride > 1:
            z, tangent = _iterate(system, rules, push, (z, tangent), CHUNK * (stride - 1))
        z, (tangent, sums) = _iterate(system, rules, step, (z, (tangent, block.sums)), CHUNK)
        orbit = _checked(system, rules, orbit, z, CHUNK * stride)
        tangent = jnp.where(weight == 0, 0, tangent)
        # A population's tangent is relative to it, whatever its mantissa.
        relative = jnp.where(system.populations, tangent / jnp.maximum(orbit.point.y, 1), tangent)
        length = fence((weight * jnp.abs(relative)).max(axis=0))
        growth = fence(block.growth + jnp.log(length))
        repeats = block.repeats | (system.offset(orbit.point, anchor) == 0)
        block = Block(growth, jnp.maximum(block.highest, growth), block.change, repeats, sums)
        return orbit, (tangent / jnp.where(length == 0, 1, length), block)

    zero, sums = jnp.zeros_like(chunks), Sums.empty(observed(system, orbit.point))
    first = Block(zero, zero - jnp.inf, None, jnp.zeros(tangent.shape, bool), sums)  # type: ignore[arg-type]
    end, (tangent, block) = _in_chunks(chunk, orbit, (tangent, first), chunks)
    change = system.position(end.point) - system.position(orbit.point)
    sums = block.sums._replace(total=stride * block.sums.total)
    return end, tangent, block._replace(change=change, sums=sums)


def look_ahead(system: Map, p: Params, z: Point, count: int) -> tuple[Point, PerState]:
    """The point so many iterates on, and the largest size of each state up to there."""

    def step(_: Array, carry: tuple[Point, PerState]) -> tuple[Point, PerState]:
        return system.step(carry[0], p), jnp.maximum(carry[1], jnp.abs(system.states(carry[0])))

    return lax.fori_loop(0, count, step, (z, jnp.zeros_like(z.y)))


def first_return(
    system: Map, p: Params, anchor: Point, weight: PerState, near: Lanes, most: Lanes
) -> tuple[Lanes, Lanes]:
    """The first iterate that is nearer than this to the anchor, and how near; or 0 and NaN."""

    def going(carry: tuple[Array, Point, Lanes, Lanes]) -> Array:
        return ((carry[2] == 0) & (carry[0] < most)).any()

    def step(carry: tuple[Array, Point, Lanes, Lanes]) -> tuple[Array, Point, Lanes, Lanes]:
        count, z, period, gap = carry
        z = fence(system.step(z, p))
        apart = fence(distance(system, z, anchor, weight))
        found = (period == 0) & (apart < near) & (count < most)
        return count + 1, z, jnp.where(found, count + 1, period), jnp.where(found, apart, gap)

    zero = jnp.zeros_like(most)
    return lax.while_loop(going, step, (jnp.zeros(()), anchor, zero, zero + jnp.nan))[2:]


def farthest(
    system: Map, p: Params, z: Point, gauge: Callable[[Point], Lanes], period: Lanes, laps: Lanes
) -> Lanes:
    """The largest value of the gauge at the starts of so many laps."""

    def step(count: Array, carry: tuple[Point, Lanes]) -> tuple[Point, Lanes]:
        z, most = carry
        counts = (count % period == 0) & (count < period * laps)
        return system.step(z, p), jnp.where(counts, jnp.maximum(most, gauge(z)), most)

    return _repeat((period * laps).max(), step, (z, jnp.zeros_like(period)))[1]


def lap(system: Map, p: Params, start: Point, period: Lanes) -> tuple[Point, Tangents]:
    """The point after one period, and the derivatives of its coordinates by the start's."""

    def step(count: Array, carry: tuple[Point, Tangents]) -> tuple[Point, Tangents]:
        z, tangents = carry

        def push(tangent: PerState) -> tuple[Point, PerState]:
            new, pushed = jax.jvp(partial(_moved, system, p, z), (z.y,), (tangent,))
            return new, pushed.y

        return choose(count < period, jax.vmap(push, 1, (None, 1))(tangents), carry)

    identity = jnp.eye(system.n)[..., None] + 0 * period
    return _repeat(period.max(), step, (start, identity))


def tour(
    system: Map, p: Params, start: Point, period: Lanes, weight: PerState, near: Lanes
) -> Tour:
    """Go once round a cycle."""

    def step(count: Array, carry: tuple[Point, PerState, Tour]) -> tuple[Point, PerState, Tour]:
        z, slope, (sums, peaks, least) = carry
        new = fence(system.step(z, p))
        rise = system.states(new) - system.states(z)
        # The first point's turn comes last, when the way up to it is known.
        peaks += (count <= period) & (slope > 0) & (rise < 0)
        sums = choose(count < period, sums.add(observed(system, z)), sums)
        back = distance(system, new, start, weight) <= near
        least = jnp.where(back, jnp.minimum(least, count + 1), least)
        return new, jnp.where(rise == 0, slope, rise), Tour(sums, peaks, least)

    zero = jnp.zeros_like(start.y)
    first = Tour(Sums.empty(observed(system, start)), zero, period)
    return _repeat(period.max() + 1, step, (start, zero, first))[2]


def last_sound(system: Map, rules: Rules, z: Point) -> tuple[Point, Lanes]:
    """The point of a failed chunk whose image fails, and the iterates up to it."""

    def step(carry: tuple[Point, Lanes, Flags]) -> tuple[Point, Lanes, Flags]:
        z, count, going = carry
        new = fence(system.step(z, rules.params))
        going = fence(going & is_sound(system, new, rules.bound) & (count < CHUNK))
        return choose(going, new, z), count + going, going

    first = z, jnp.zeros_like(rules.bound), jnp.ones_like(rules.shaken)
    return lax.while_loop(lambda carry: carry[2].any(), step, first)[:2]


def _moved(system: Map, p: Params, z: Point, y: PerState) -> Point:
    return system.step(z._replace(y=y), p)


def _repeat(count: Array, step: Callable[[Array, Carry], Carry], first: Carry) -> Carry:
    return lax.fori_loop(jnp.zeros((), int), count.astype(int), step, first)


def _iterate(
    system: Map,
    rules: Rules,
    step: Callable[[Point, Carry], tuple[Point, Carry]],
    first: tuple[Point, Carry],
    count: int,
) -> tuple[Point, Carry]:
    share = jnp.where(rules.shaken, SHAKE, 0)

    size = GROUP if system.is_cheap else 1

    def group(_: Array, carry: tuple[Point, Carry]) -> tuple[Point, Carry]:
        start = shaken(system, carry[0], share), carry[1]
        return lax.fori_loop(0, size, lambda _, own: step(*own), start, unroll=True)

    return lax.fori_loop(0, count // size, group, first)


def _checked(system: Map, rules: Rules, orbit: Orbit, z: Point, count: int) -> Orbit:
    """The orbit so many iterates on at this point, if that is sound."""
    sound = fence(is_sound(system, z, rules.bound))
    peak = jnp.where(sound, jnp.maximum(orbit.peak, jnp.abs(system.states(z))), orbit.peak)
    return Orbit(choose(sound, z, orbit.point), peak, orbit.count + count * sound, ~sound)


def _in_chunks(
    chunk: Callable[[Orbit, Carry], tuple[Orbit, Carry]], orbit: Orbit, rest: Carry, chunks: Lanes
) -> tuple[Orbit, Carry]:
    end = orbit.count + CHUNK * chunks

    def going(carry: tuple[Orbit, Carry]) -> Flags:
        return (carry[0].count < end) & ~carry[0].failed

    def step(carry: tuple[Orbit, Carry]) -> tuple[Orbit, Carry]:
        return choose(fence(going(carry)), chunk(*carry), carry)

    return lax.while_loop(lambda carry: going(carry).any(), step, (orbit, rest))
