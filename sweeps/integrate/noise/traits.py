"""A model's noise on a pool of lanes."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.dynamics.field import field
from sweeps.model import Model, NamedNoise, call, param_rows

TRACE = 1e-100  # a density too small to matter in any units
HIDDEN = 1e-40  # the factor that takes a population out of play


def is_centred(model: Model) -> bool:
    """Whether the noise is measured from an equilibrium."""
    return isinstance(model.noise, NamedNoise) and model.noise.kind == "around_equilibrium"


def levels(model: Model, p: Any) -> list[Any]:
    """The level of ready-made noise on each state."""
    assert isinstance(model.noise, NamedNoise)
    names = model.noise.levels
    return [p[param_rows(model, [name])[0]] if name else np.zeros(p[0].shape) for name in names]


def amplitudes(model: Model, t: Array, u: Iterable, p: Iterable) -> tuple:
    """The amplitudes in every lane. Ready-made noise takes `u` from where it vanishes."""
    noise = model.noise
    if not callable(noise):
        return tuple(level * state for level, state in zip(levels(model, p), u, strict=True))

    def one_lane(t: Array, u: tuple, p: tuple) -> tuple:
        return tuple(jnp.asarray(value, float) for value in call(model, noise, t, u, p))

    return jax.vmap(one_lane)(t, tuple(u), tuple(p))


def per_capita(model: Model, t: Array, u: Array, hidden: Array, p: Array) -> Array:
    """The drift per head at these states, and with the `hidden` ones made very rare together."""

    def at(u: Array) -> Array:
        return jnp.stack(field(model, t, u, p, None)) / u

    u = jnp.where(hidden, jnp.maximum(u, TRACE**2), u)
    return jax.vmap(at)(jnp.stack([u, jnp.where(hidden, HIDDEN * u, u)]))
