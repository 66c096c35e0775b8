"""What each path did over a stretch of steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from sweeps.backend.stages import Lanes, PerState

Packed = Float[Array, "rows *lanes"]  # a window as one array, which is far less to compile

_PER_PATH = 4  # its first fields; the others have a row for each state


class Window(NamedTuple):
    """A summary per path. A level is the logarithm of a state's size."""

    time: Lanes
    status: Lanes  # at its end
    distance: Lanes  # the farthest from the noise's centre, relatively
    stretch: Lanes  # the change in the logarithm of that distance
    mean: PerState
    scatter: PerState  # the integral of the squared deviation from the mean
    drift: PerState  # the integral of the coordinate's drift
    noise: PerState  # and of its noise
    change: PerState  # of the coordinate
    growth: PerState  # the integral of the growth per head, without its noise where that is known
    low: PerState
    high: PerState
    bottom: PerState  # the level of `low`
    top: PerState  # the level of the greatest size
    final: PerState  # the level at its end

    @property
    def variance(self) -> PerState:
        return self.per_time(self.scatter)

    def per_time(self, total: Array) -> Array:
        """An integral as a time average; zero for a path that had already stopped."""
        return total / jnp.where(self.time > 0, self.time, jnp.inf)

    @staticmethod
    def rows(states: int) -> int:
        return _PER_PATH + states * (len(Window._fields) - _PER_PATH)

    def packed(self) -> Packed:
        return jnp.concatenate([jnp.stack(self[:_PER_PATH]), *self[_PER_PATH:]])

    @staticmethod
    def of(packed: Packed) -> "Window":
        per_state = jnp.split(packed[_PER_PATH:], len(Window._fields) - _PER_PATH)
        return Window(*packed[:_PER_PATH], *per_state)


def joined(first: Packed, second: Packed) -> Packed:
    """Two windows in a row as one, with Chan, Golub and LeVeque's update of the scatter."""
    early, late = Window.of(first), Window.of(second)
    total = Window(*map(jnp.add, early, late))
    share = late.time / jnp.where(total.time > 0, total.time, 1)
    return total._replace(
        status=late.status,
        distance=jnp.maximum(early.distance, late.distance),
        mean=(1 - share) * early.mean + share * late.mean,
        scatter=total.scatter + (late.mean - early.mean) ** 2 * share * early.time,
        low=jnp.minimum(early.low, late.low),
        high=jnp.maximum(early.high, late.high),
        bottom=jnp.minimum(early.bottom, late.bottom),
        top=jnp.maximum(early.top, late.top),
        final=late.final,
    ).packed()
