"""`filippov` for a pool of lanes, in the coordinates that are integrated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweeps.dynamics import filippov
from sweeps.dynamics.evaluation import Point
from sweeps.dynamics.filippov import Sides
from sweeps.dynamics.surfaces import Surfaces
from sweeps.integrate.flows.segment import Segment

SHORT = 0.5  # of the way to a surface, for a step that must not end on it


class View(NamedTuple):
    """How the model sees a pool's coordinates."""

    at: Callable[[Array, Array], Point]
    log: Array | bool
    floor: Array
    rtol: Array

    def unit(self, at: Point) -> Array:
        """The change of each state with its coordinate."""
        return jnp.where(self.log, jnp.array(at.u), 1)

    def size(self, at: Point) -> Array:
        return jnp.maximum(jnp.abs(jnp.array(at.u)), self.floor)


class Arrival(NamedTuple):
    """A step, up to the first surface that it meets."""

    fraction: Array
    piece: Segment
    met: Array


def begin(surfaces: Surfaces, view: View, t: Array, y: Array) -> tuple[Array, Sides]:
    """The sides of lanes of which only the state is known."""
    zero = jnp.zeros((len(surfaces.level_nodes), len(t)))
    return go_on(surfaces, view, t, y, Sides(zero, zero > 0, zero), zero > 0)


def cut(
    surfaces: Surfaces, view: View, t: Array, h: Array, piece: Segment, sides: Sides, cornered: Any
) -> Arrival:
    """End each step on the first surface that it meets, and on those that it slides along."""
    n, first = len(view.floor), view.at(t, piece.start)
    size = jnp.maximum(view.size(first), view.unit(first) * jnp.abs(piece.change[:n]))
    scale = _each(filippov.level_scale, surfaces, first, sides.share, size)

    def levels(s: Array) -> Array:
        return _each(Surfaces.levels, surfaces, view.at(t + s * h, piece.at(s)), sides.share)

    # A lane that has only just left a surface may lie a little on its wrong side.
    sign = (2 * sides.share - 1) / scale
    behind = jnp.minimum(sign * levels(0 * t), 0)
    s, met = filippov.first_crossing(
        lambda s: jnp.where(sides.sliding, jnp.inf, sign * levels(s) - behind), len(t)
    )
    s, met = jnp.where((s < 1) & ~jnp.asarray(cornered), SHORT * s, s), met & cornered
    piece = piece.up_to(s)
    last = view.at(t + s * h, piece.at(1.0))
    move = _each(filippov.onto, surfaces, last, sides.share, sides.sliding | met, view.size(last))
    move = jnp.where(jnp.isfinite(move), move, 0) / view.unit(last)
    # A longer move is not the solver's drift: the lane has left the surface within this step.
    drift = jnp.abs(move) * view.unit(last) <= view.rtol * jnp.maximum(size, view.size(last))
    change = piece.change.at[:n].add(jnp.where(drift.all(axis=0), move, 0))
    return Arrival(s, piece._replace(change=change), met)


def go_on(
    surfaces: Surfaces, view: View, t: Array, y: Array, old: Sides, met: Array
) -> tuple[Array, Sides]:
    """The sides at the end of a step, and the coordinates with their tangents carried over."""
    n, at = len(view.floor), view.at(t, y)
    scale = _each(filippov.level_scale, surfaces, at, old.share, view.size(at))
    width = scale * jnp.where(old.sliding | met, view.rtol, filippov.ON)
    sides = _each(filippov.sides_at, surfaces, at, old, width)
    if len(y) > n:
        jump, unit = _each(filippov.saltation, surfaces, at, old, sides, met), view.unit(at)
        tangents = y[n:].reshape(n, -1, len(t))
        carried = ((jump * unit / unit[:, None])[:, :, None] * tangents).sum(axis=1)
        y = y.at[n:].set(carried.reshape(-1, len(t)))
    return y, sides._replace(crossings=sides.crossings + met)


def _each(function: Callable[..., Any], surfaces: Surfaces, *args: Any) -> Any:
    return jax.vmap(partial(function, surfaces), -1, -1)(*args)
