"""Motion across and along switching surfaces, in Filippov's convention.

A step keeps the sides that it began with, so it is smooth, and is cut where it meets a surface.
Where both sides push towards a surface the lane slides, with the blend of the two that is tangent
to it. Tangent vectors jump by the saltation matrix (Aizerman and Gantmakher, 1958).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweeps.dynamics.evaluation import Point
from sweeps.dynamics.surfaces import Surfaces
from sweeps.numerics.linear import inverse

ON = 1e-11  # of a level's scale: well above rounding, and below any tolerance that matters
TANGENT = 1e-9  # a blend may lie this far outside [0, 1] and still slide: one side is at rest
COINCIDENT = 1e-12  # share added to a diagonal, so that two surfaces may be the same
SAMPLES, HALVINGS, SECANTS = 4, 5, 3  # these place a crossing to about 1e-9 of its step
PULL = 4.0  # onto a surface, in a linearisation: this many times faster than any other rate


class Sides(NamedTuple):
    """Per surface, how a lane stands to it."""

    share: Array  # of the upper side in the blend
    sliding: Array
    crossings: Array  # in this round


def rates(surfaces: Surfaces, at: Point, sides: Sides) -> Array:
    """The rates on these sides. A lane leaves a surface once its blend would pass 0 or 1."""
    return surfaces.rates(at, _shares(surfaces, at, sides.share, sides.sliding)[0])


def level_scale(surfaces: Surfaces, at: Point, share: Array, size: Array) -> Array:
    """How much each level changes if the states change by their `size`."""
    by_time, by_state = _gradients(surfaces, at, share)
    return jnp.abs(by_state) @ size + 1e-4 * jnp.abs(by_time * at.t) + 1e-300


def sides_at(surfaces: Surfaces, at: Point, old: Sides, width: Array) -> Sides:
    """The sides with which to go on. A level within `width` of zero is on its surface."""
    share = old.share
    for _ in range(surfaces.depth):  # a level may depend on another surface's side
        level = surfaces.levels(at, share)
        on = jnp.abs(level) <= width
        share = jnp.where(on, old.share, 1.0 * (level > 0))
    return Sides(*_shares(surfaces, at, share, on), old.crossings)


def first_crossing(depths: Callable[[Array], Array], lanes: int) -> tuple[Array, Array]:
    """Per lane, the fraction of a step at which it first meets a surface, or 1; and that surface.

    `depths` gives, for one fraction per lane, how far within its side of each surface the lane is.
    """

    def least(depth: Array) -> Array:
        """A surface whose level is NaN is not met, and must not hide the others."""
        return jnp.min(jnp.where(jnp.isnan(depth), jnp.inf, depth), axis=0)

    def secant(ends: Array, values: Array) -> Array:
        return ends[0] + (ends[1] - ends[0]) * jnp.clip(values[0] / (values[0] - values[1]), 0, 1)

    def narrow(i: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, values = bracket
        s = jnp.where(i < SAMPLES + HALVINGS, ends.mean(axis=0), secant(ends, values))
        s = jnp.where(i < SAMPLES, (i + 1) / SAMPLES, s)
        value = least(depths(s)) + ON
        replaced = jnp.array([value >= 0, value < 0]) & (s <= ends[1])
        return jnp.where(replaced, s, ends), jnp.where(replaced, value, values)

    zero = jnp.zeros(lanes)
    bracket = jnp.stack([zero, zero + 1]), jnp.stack([least(depths(zero)), zero]) + ON
    bracket = lax.fori_loop(0, SAMPLES, narrow, bracket)
    crosses = bracket[1][1] < 0
    bracket = lax.fori_loop(
        SAMPLES, SAMPLES + crosses.any() * (HALVINGS + SECANTS), narrow, bracket
    )
    s = jnp.where(crosses, jnp.maximum(secant(*bracket), ON), 1)
    depth = depths(s)
    return s, crosses & (depth == least(depth))


def onto(surfaces: Surfaces, at: Point, share: Array, held: Array, size: Array) -> Array:
    """The least change of state, for its `size`, that puts a lane on the `held` surfaces."""
    normals = _gradients(surfaces, at, share)[1] * size
    weights = _solve(normals @ normals.T, -surfaces.levels(at, share), held)
    return size * (weights @ jnp.where(held[:, None], normals, 0))


def saltation(surfaces: Surfaces, at: Point, before: Sides, after: Sides, met: Array) -> Array:
    """The matrix that carries a perturbation over the surface `met`, and into those slid along."""
    by_time, by_state = _gradients(surfaces, at, before.share)
    old, new = rates(surfaces, at, before), surfaces.rates(at, after.share)
    speed = (by_state @ old + by_time)[:, None]
    delay = jnp.where(met[:, None] & (speed != 0), by_state / speed, 0).sum(axis=0)
    jump = jnp.eye(len(old)) + jnp.outer(new - old, delay) / jnp.maximum(met.sum(), 1)
    pushes = jax.jacfwd(surfaces.rates, 1)(at, after.share)
    return jump - pushes @ _solve(by_state @ pushes, by_state @ jump, after.sliding)


def linearised(surfaces: Surfaces, at: Point, share: Array) -> tuple[Array, Array]:
    """The rates and their Jacobians (slots, n, n) of a lane held to the surfaces between 0 and 1.

    The blend is the feedback that holds it there, and the modes that leave a surface are moved
    far to the left. If the blend does not move a level at once, as at a fused focus, it holds that
    level's rate. All is NaN if the point is across another surface, or if no blend can hold it.
    """
    held = (share > 0) & (share < 1)

    def closed_loop(share: Array) -> tuple[Array, Array, Array]:
        def open_loop(slots: Array, share: Array) -> Array:
            past = None if at.past is None else slots[1:]
            return surfaces.rates(at._replace(u=slots[0], past=past), share)

        slots = jnp.array([at.u, *(at.past or ())])
        rate, (slopes, pushes) = (
            open_loop(slots, share),
            jax.jacfwd(open_loop, (0, 1))(slots, share),
        )
        slopes, pushes = slopes.swapaxes(0, 1), jnp.where(held, pushes, 0)
        level, normals = surfaces.levels(at, share), _gradients(surfaces, at, share)[1]
        size = jnp.abs(slopes).sum(axis=0)
        fast = PULL * len(rate) * jnp.sqrt(jnp.max(size * size.T))
        fast = jnp.where(fast > 0, fast, 1)
        indirect = jnp.all(normals @ pushes == 0, axis=1)
        level = jnp.where(indirect, normals @ rate + fast * level, level)
        normals = jnp.where(indirect[:, None], normals @ slopes[0] + fast * normals, normals)
        drift = _solve(normals @ pushes, normals @ rate, held)
        pull = _solve(normals @ pushes, fast * level, held)
        gains = (normals @ slopes).at[0].add(fast * normals)
        feedback = jax.vmap(lambda gain: pushes @ _solve(normals @ pushes, gain, held))(gains)
        return share - drift, rate - pushes @ (drift + pull), slopes - feedback

    def refine(_: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return closed_loop(found[0])

    n, slots = len(at.u), 1 + len(at.past or ())
    blend, rate, slopes = lax.fori_loop(
        0, 4, refine, (share, jnp.zeros(n), jnp.zeros((slots, n, n)))
    )
    depth = (2 * share - 1) * surfaces.levels(at, share)
    depth /= level_scale(surfaces, at, share, jnp.abs(jnp.array(at.u)))
    valid = jnp.where(held, jnp.abs(blend - 0.5) <= 0.5 + TANGENT, ~(depth < -TANGENT)).all()
    return jnp.where(valid, rate, jnp.nan), jnp.where(valid, slopes, jnp.nan)


def _shares(surfaces: Surfaces, at: Point, share: Array, on: Array) -> tuple[Array, Array]:
    """The blend on the surfaces that a lane is `on`, and which of them it slides along.

    It is Newton's method with the shares kept in [0, 1], and exact for one surface.
    """

    def speeds(share: Array) -> Array:
        def levels(t: Array, u: Array) -> Array:
            return surfaces.levels(at._replace(t=t, u=u), share)

        motion = (jnp.ones_like(at.t), surfaces.rates(at, share))
        return jax.jvp(levels, (at.t, jnp.array(at.u)), motion)[1]

    def improve(_: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = carry[0]
        speed, slopes = speeds(share), jax.jacfwd(speeds)(share)
        attracts = jnp.diag(slopes) < 0
        aim = share - speed / jnp.where(attracts, jnp.diag(slopes), -1)
        free = on & attracts & (jnp.abs(aim - 0.5) <= 0.5 + TANGENT)
        side = jnp.where(attracts, 1.0 * (aim > 0.5), jnp.where(speed == 0, share, speed > 0))
        moved = jnp.where(on & ~free, side - share, 0)
        moved += _solve(slopes, -speed - slopes @ moved, free)
        return jnp.where(on & ~free, side, jnp.clip(share + moved, 0, 1)), free

    return improve(0, (share, on)) if len(share) == 1 else lax.fori_loop(0, 3, improve, (share, on))


def _gradients(surfaces: Surfaces, at: Point, share: Array) -> tuple[Array, Array]:
    """The levels' slopes by time (surfaces,) and by state (surfaces, n)."""

    def levels(t: Array, u: Array) -> Array:
        return surfaces.levels(at._replace(t=t, u=u), share)

    return jax.jacfwd(levels, (0, 1))(at.t, jnp.array(at.u))


def _solve(matrix: Array, right: Array, kept: Array) -> Array:
    """Solve the equations of the kept surfaces. The others' unknowns are zero."""
    identity, rows = jnp.eye(len(kept)), kept.reshape(-1, *[1] * (right.ndim - 1))
    matrix = jnp.where(kept & kept[:, None], matrix, identity)
    right = jnp.where(rows, right, 0)
    if len(kept) == 1:
        return right / matrix[0, 0]
    return inverse((matrix * (1 + COINCIDENT * identity))[..., None])[..., 0] @ right
