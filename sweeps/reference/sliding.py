"""Sliding along a switch towards which both sides push (Filippov, 1988).

The two sides' fields are the user's own function, called just below and just above the switch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from sweeps.reference.equations import Real, State

SIDE_OFFSET = 1e-12  # of the states' sizes: so far from a switch, rounding cannot change the side
MAX_SURFACE_DRIFT = 1e-5  # and so near, a state has drifted off it, and was not moved by an event


class Surface(NamedTuple):
    """Where one of the switches of the state changes branch."""

    switch: Array  # its number, or -1 for none
    level: Real


class SurfaceSides(NamedTuple):
    """A surface's two sides, the lower level first, at the points nearest to some state."""

    points: Float[Array, "2 states"]
    velocities: Float[Array, "2 states"]
    climbs: Float[Array, "2"]  # the rate at which each raises the level
    is_near: Array

    @property
    def pushes(self) -> Array:
        """Whether each side pushes towards the surface."""
        return self.climbs * jnp.array([1, -1]) > 0

    @property
    def velocity(self) -> State:
        """The mean of the two that keeps to the surface."""
        below, above = self.velocities
        return below + self.climbs[0] / (self.climbs[0] - self.climbs[1]) * (above - below)


def sides(
    level: Callable[[Real, State], Real],
    drift: Callable[[Real, State], State],
    t: Real,
    u: State,
    sizes: State,
) -> SurfaceSides:
    """Those of the surface on which `level` is zero. Distances are relative to `sizes`."""
    height, (by_time, normal) = jax.value_and_grad(level, (0, 1))(t, u)
    unit = jnp.linalg.norm(normal * sizes)
    points = u + jnp.outer(
        jnp.array([-SIDE_OFFSET, SIDE_OFFSET]) - height / unit, normal * sizes**2 / unit
    )
    velocities = jax.vmap(drift, (None, 0))(t, points)
    climbs = by_time + (velocities * normal).sum(axis=1)
    return SurfaceSides(points, velocities, climbs, jnp.abs(height) <= MAX_SURFACE_DRIFT * unit)
