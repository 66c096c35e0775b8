"""A computed orbit between its steps: one quartic polynomial to a step."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

NODES = np.linspace(0, 1, 5)
"""The fractions of a step at which the solver's own interpolant is sampled."""

_TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))


class Pieces(NamedTuple):
    """Steps in order of time. One holds until the next starts; unused ones start at infinity."""

    start: Float[Array, "steps"]
    length: Float[Array, "steps"]
    coefficients: Float[Array, "steps 5 states"]  # of the powers of the fraction of the step

    @classmethod
    def through(cls, start: Array, length: Array, values: Float[Array, "steps 5 states"]) -> Self:
        """The polynomials with these values at the `NODES`."""
        first = values[:, :1]
        higher = (_TO_COEFFICIENTS[1:, :, None] * (values - first)[:, None]).sum(axis=2)
        return cls(start, length, jnp.concatenate([first, higher], axis=1))

    @classmethod
    def unused(cls, steps: int, states: int) -> Self:
        return cls(jnp.full(steps, jnp.inf), jnp.ones(steps), jnp.zeros((steps, 5, states)))

    def within(self, step: Array, t: Array) -> Array:
        """The states by one step's polynomial, held constant beyond its ends."""
        fraction = (t - self.start[step]) / self.length[step]
        fraction = jnp.where(fraction < 0, 0, jnp.where(fraction > 1, 1, fraction))
        return jnp.polyval(self.coefficients[step, ::-1], fraction)

    def at(self, t: Array) -> Array:
        return self.within(jnp.maximum((self.start <= t).sum() - 1, 0), t)

    def before(self, t: Array) -> Self:
        """Without the steps that start at `t` or later."""
        return self._replace(start=jnp.where(self.start < t, self.start, jnp.inf))


class Past(NamedTuple):
    """The latest steps of a delayed orbit. Step k lies in slot k modulo the number of slots."""

    slots: Pieces
    count: Int[Array, ""]

    @property
    def capacity(self) -> int:
        return len(self.slots.start)

    def extended(self, pieces: Pieces) -> Self:
        used = jnp.isfinite(pieces.start)
        slots = jnp.where(used, (self.count + jnp.arange(len(used))) % self.capacity, self.capacity)
        stored = jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), self.slots, pieces)
        return self._replace(slots=stored, count=self.count + used.sum())

    def at(self, t: Array) -> Array:
        """The states at `t`, from the step that bisection finds. The capacity is a power of 2."""

        def narrow(halvings: Array, step: Array) -> Array:
            later = step + (self.capacity >> halvings)
            begun = (later < self.count) & (self.slots.start[later % self.capacity] <= t)
            return jnp.where(begun, later, step)

        oldest = jnp.maximum(self.count - self.capacity, 0)
        step = jax.lax.fori_loop(1, self.capacity.bit_length(), narrow, oldest)
        return self.slots.within(step % self.capacity, t)

    def reaches(self, t: Array) -> Array:
        """Whether nothing from `t` on has been overwritten."""
        return (self.count <= self.capacity) | (self.slots.start[self.count % self.capacity] <= t)
