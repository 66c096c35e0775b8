"""The range that an orbit covers."""

from typing import NamedTuple

import jax.numpy as jnp

from sweeps.backend.stages import PerState


class Extent(NamedTuple):
    """The range of each coordinate. An exact extent also has an integral and counts maxima."""

    low: PerState
    high: PerState
    integral: PerState = None  # type: ignore[assignment]  # of the states, not of their logarithms
    peaks: PerState = None  # type: ignore[assignment]

    @property
    def magnitude(self) -> PerState:
        return jnp.maximum(self.high, -self.low)

    def merged(self, other: "Extent") -> "Extent":
        """The exact extent of two stretches of an orbit together."""
        low, high = jnp.minimum(self.low, other.low), jnp.maximum(self.high, other.high)
        return Extent(low, high, self.integral + other.integral, self.peaks + other.peaks)
