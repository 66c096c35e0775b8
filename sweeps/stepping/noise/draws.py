"""Random numbers as a pure function of the seed, the path, the step and the state.

Nothing is drawn in sequence, so no batch, order or device can change a path. The cell is not part
of the key: all cells share their random numbers, which keeps a map smooth. The generator is
SplitMix64, and its bits pick from a table of quantiles: `jax.random.normal` would cost several
times the rest of a step on a CPU.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BITS = 14  # of a draw: the normal's variance is exact, and its kurtosis within 0.1%
_CHANCES = (np.arange(2**_BITS) + 0.5) / 2**_BITS
_NORMAL = (ndtri(_CHANCES) / ndtri(_CHANCES).std()).astype(np.float32)
_EXPONENTIAL = -np.log(_CHANCES).astype(np.float32)


def stream(seed: Array, path: Array) -> Array:
    """The key of one path."""
    return _mix(((seed.astype(jnp.uint64) << 32) | path.astype(jnp.uint64)) * _GOLDEN + _GOLDEN)


def draw(key: Array, step: Array, states: int) -> tuple[Array, Array]:
    """A standard normal and an independent standard exponential number per state and lane."""
    place = step.astype(jnp.uint64) * states + np.arange(states, dtype=np.uint64)[:, None]
    bits = _mix(key + place * _GOLDEN)
    return _pick(_NORMAL, bits), _pick(_EXPONENTIAL, bits << 32)


def _mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _pick(table: np.ndarray, bits: Array) -> Array:
    """The entry that the highest bits name."""
    index = (bits >> (64 - _BITS)).astype(jnp.int32)
    entry = jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return entry.astype(float)
