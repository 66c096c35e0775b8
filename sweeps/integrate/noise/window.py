"""The statistics of each path over a window of consecutive steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from sweeps.backend.stages import Lanes, PerState

PackedWindow = Float[Array, "rows *lanes"]  # a window as one array, which is far less to compile

_NUM_SCALARS = 4  # the first fields of a window; the others have a row for each state


class PathWindow(NamedTuple):
    """Integrals and extremes over a window, with a lane for each path."""

    time: Lanes  # its duration
    status: Lanes  # at its end
    distance: Lanes  # the greatest from the noise's centre, relatively
    stretch: Lanes  # the change in the logarithm of that distance
    mean: PerState
    scatter: PerState  # the integral of the squared deviation from the mean
    drift: PerState  # the integral of the coordinate's drift
    noise: PerState  # the Ito integral of the coordinate's noise
    change: PerState  # of the coordinate
    growth: PerState  # the integral of the growth per head, without its noise where that is known
    low: PerState
    high: PerState
    log_low: PerState  # log |low|, which is exact where `low` underflows
    log_high: PerState  # the logarithm of the greatest magnitude
    log_final: PerState  # the logarithm of the magnitude at its end

    @property
    def variance(self) -> PerState:
        return self.per_time(self.scatter)

    def per_time(self, total: Array) -> Array:
        """An integral as a time average; zero for a path that had already stopped."""
        return total / jnp.where(self.time > 0, self.time, jnp.inf)

    @staticmethod
    def empty(states: int, lanes: tuple[int, ...]) -> PackedWindow:
        return jnp.zeros((_NUM_SCALARS + states * (len(PathWindow._fields) - _NUM_SCALARS), *lanes))

    def pack(self) -> PackedWindow:
        return jnp.concatenate([jnp.stack(self[:_NUM_SCALARS]), *self[_NUM_SCALARS:]])

    @staticmethod
    def unpack(packed: PackedWindow) -> "PathWindow":
        per_state = jnp.split(packed[_NUM_SCALARS:], len(PathWindow._fields) - _NUM_SCALARS)
        return PathWindow(*packed[:_NUM_SCALARS], *per_state)


def join_windows(first: PackedWindow, second: PackedWindow) -> PackedWindow:
    """Join consecutive windows. The scatter is updated as by Chan, Golub and LeVeque (1979)."""
    early, late = PathWindow.unpack(first), PathWindow.unpack(second)
    total = PathWindow(*map(jnp.add, early, late))
    share = late.time / jnp.where(total.time > 0, total.time, 1)
    return total._replace(
        status=late.status,
        distance=jnp.maximum(early.distance, late.distance),
        mean=(1 - share) * early.mean + share * late.mean,
        scatter=total.scatter + (late.mean - early.mean) ** 2 * share * early.time,
        low=jnp.minimum(early.low, late.low),
        high=jnp.maximum(early.high, late.high),
        log_low=jnp.minimum(early.log_low, late.log_low),
        log_high=jnp.maximum(early.log_high, late.log_high),
        log_final=late.log_final,
    ).pack()
