"""The linearisation of a model's equations, and the Jacobian of a function of many lanes."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact

from sweeps.backend.namespaces import Array, SameArray, namespace
from sweeps.numerics.spectrum import spectral_radius

MAX_SCALE_RATIO = 1e40  # no state is this many times larger or smaller than its scale

Matrices = Inexact[Array, "n n lanes"]


class Linearisation(NamedTuple, Generic[SameArray]):
    """The rates at a state, and their Jacobians by the present state and by each delayed one.

    Only `steady.System` fills in the last three fields. The engine's stages leave them None.
    """

    rate: Float[SameArray, "n lanes"]
    now: Float[SameArray, "n n lanes"]
    lagged: Float[SameArray, "delays n n lanes"]
    delays: Any = None  # (delays, lanes)
    smooth: Any = None  # (lanes,): false where the Jacobians exist only just off the boundary
    initial: Any = None  # (n, lanes): the initial values, if they set totals and follow parameters

    @property
    def jacobian(self) -> Float[SameArray, "n n lanes"]:
        """The Jacobian when the past moves with the present, as it does along equilibria."""
        return sum(self.lagged, self.now)

    @property
    def sizes(self) -> Float[jax.Array, "n n lanes"]:
        """How strongly each state acts on each rate, now and through the delays."""
        return jnp.abs(self.now) + jnp.abs(self.lagged).sum(axis=0)

    @property
    def fastest(self) -> Float[SameArray, " lanes"]:
        """The spectral radius of the absolute Jacobians: the fastest rate, in any units."""
        xp = namespace(self)
        return spectral_radius(sum(xp.abs(self.lagged), xp.abs(self.now)))

    def fastest_rate(self, kept: jax.Array | None = None) -> Float[jax.Array, " lanes"]:
        """A cheap estimate of `fastest`, from feedback loops of one or two of the `kept` states."""
        loops = self.sizes * self.sizes.swapaxes(0, 1)
        loops = loops if kept is None else jnp.where(kept & kept[:, None], loops, 0)
        return jnp.sqrt(loops.max(axis=0).max(axis=0))

    def block(self, states: np.ndarray | slice = slice(None)) -> tuple[Array, Array, Array]:
        """`now`, `lagged` and `delays` of the states in this mask, as `spectrum` takes them."""
        return self.now[states][:, states], self.lagged[:, states][:, :, states], self.delays

    def fed(self, present: Array) -> Array:
        """Which absent populations have an inflow, beyond what a step off the boundary causes."""
        return ~present & (namespace(self).abs(self.rate) > ~self.smooth / MAX_SCALE_RATIO)


def on_face(matrices: Matrices, present: Bool[Array, "n #lanes"]) -> Matrices:
    """The matrices with the rows and columns of absent states taken from the identity."""
    identity = np.eye(len(present), dtype=bool)[..., None]
    return namespace(matrices, present).where(present & present[:, None], matrices, identity)


def value_and_columns(
    function: Callable[[jax.Array], jax.Array], at: Float[jax.Array, "*inputs lanes"]
) -> tuple[Float[jax.Array, "n lanes"], Float[jax.Array, "inputs n lanes"]]:
    """The value of a function that acts on each lane alone, and the columns of its Jacobian."""
    *shape, lanes = at.shape
    value, push = jax.linearize(function, at)
    basis = jnp.eye(math.prod(shape)).reshape(-1, *shape, 1) * jnp.ones(lanes)
    return value, jax.vmap(push)(basis)
