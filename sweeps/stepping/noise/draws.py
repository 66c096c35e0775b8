"""Random numbers as a pure function of the seed, the path, the step and the state.

Nothing is drawn in sequence, so no batch, order or device can change a path. The cell is not part
of the key: all cells share their random numbers, which keeps a map smooth. The generator is
SplitMix64, because `jax.random`'s costs several times the rest of a step on a CPU.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BITS = 23  # of a draw: with the half that centres it, they fill a float32


def stream(seed: Array, path: Array) -> Array:
    """The key of one path."""
    return _mix(((seed.astype(jnp.uint64) << 32) | path.astype(jnp.uint64)) * _GOLDEN + _GOLDEN)


def draw(key: Array, step: Array, states: int) -> tuple[Array, Array]:
    """A standard normal and an independent uniform number per state and lane."""
    place = step.astype(jnp.uint64) * states + np.arange(states, dtype=np.uint64)[:, None]
    bits = _mix(key + place * _GOLDEN)
    normal = math.sqrt(2) * lax.erf_inv(2 * _uniform(bits >> 32) - 1)
    return normal.astype(float), _uniform(bits)


def _mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _uniform(bits: Array) -> Array:
    """Strictly between 0 and 1, and symmetric about a half."""
    whole = (bits.astype(jnp.uint32) >> (32 - _BITS)).astype(jnp.int32)
    return (whole.astype(jnp.float32) + 0.5) * 2.0**-_BITS
