"""A computed orbit between its steps: one quartic polynomial to a step."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

NODES = np.linspace(0, 1, 5)
"""The fractions of a step at which the solver's own interpolant is sampled."""

STEPS_PER_STRETCH = 32
"""A call of the solver is short, since whatever follows an event is thrown away."""

_REACH = (-0.01, 4.0)  # the fractions of a step between which its polynomial is followed
_TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))


class Pieces(NamedTuple):
    """Steps, each of which holds until the next starts. Unused ones start at infinity."""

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

    def at(self, t: Array) -> Array:
        """The states at `t`, extrapolated beyond the last step."""
        step = jnp.where(self.start <= t, self.start, -jnp.inf).argmax()
        fraction = (t - self.start[step]) / self.length[step]
        fraction = jnp.clip(fraction, *_REACH)
        value, *lower = self.coefficients[step][::-1]
        for coefficient in lower:
            value = value * fraction + coefficient
        return value

    def overwritten(self, first: Array, other: Self) -> Self:
        """With the other's steps in the places from `first` on."""
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, self, other)

    def followed_by(self, later: Self) -> Self:
        return jax.tree.map(lambda *both: jnp.concatenate(both), self, later)

    def before(self, t: Array) -> Self:
        """Without the steps that start at `t` or later."""
        return self._replace(start=jnp.where(self.start < t, self.start, jnp.inf))


class Past(NamedTuple):
    """The latest steps of a delayed orbit. Step k lies in slot k modulo the number of slots."""

    slots: Pieces
    written: Int[Array, ""]

    @property
    def capacity(self) -> int:
        return len(self.slots.start)

    def extended(self, pieces: Pieces) -> Self:
        used = jnp.isfinite(pieces.start)
        steps = self.written + jnp.arange(len(used))
        slots = jnp.where(used, steps % self.capacity, self.capacity)
        stored = jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), self.slots, pieces)
        return self._replace(slots=stored, written=self.written + used.sum())

    def since(self, t: Array) -> tuple[Pieces, Array]:
        """A stretch of steps from `t` on, and the time at which it ends if more are stored.

        The first is found by bisection, for which the capacity is a power of 2.
        """

        def narrow(halvings: Array, step: Array) -> Array:
            later = step + (self.capacity >> halvings)
            begun = (later < self.written) & (self.slots.start[later % self.capacity] <= t)
            return jnp.where(begun, later, step)

        oldest = jnp.maximum(self.written - self.capacity, 0)
        first = jax.lax.fori_loop(1, self.capacity.bit_length(), narrow, oldest)
        steps = first + jnp.arange(STEPS_PER_STRETCH + 1)
        start, length, coefficients = (part[steps % self.capacity] for part in self.slots)
        start = jnp.where(steps < self.written, start, jnp.inf)
        return Pieces(start, length, coefficients), start[-1]

    def reaches(self, t: Array) -> Array:
        """Whether nothing from `t` on has been overwritten."""
        oldest_start = self.slots.start[self.written % self.capacity]
        return (self.written <= self.capacity) | (oldest_start <= t)
