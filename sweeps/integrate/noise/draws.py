"""Random numbers as a pure function of the seed, the path, the step and the state.

Nothing is drawn in sequence, so no batch, order or device can change a path. The cell is not part
of the key: all cells share their random numbers, which keeps a map smooth. The generator is
SplitMix64, and its bits pick from a table of quantiles: `jax.random.normal` would cost several
times the rest of a step on a CPU.
"""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.numerics.lanes import fence

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BITS = 14  # of a draw: the normal's variance is exact, and its kurtosis within 0.1%
_PER_WORD = 64 // _BITS
_CHANCES = (np.arange(2**_BITS) + 0.5) / 2**_BITS
_QUANTILES = np.array([*map(NormalDist().inv_cdf, _CHANCES.tolist())])
_NORMAL = (_QUANTILES / _QUANTILES.std()).astype(np.float32)
_EXPONENTIAL = -np.log(_CHANCES).astype(np.float32)


def stream(seed: Array, path: Array) -> Array:
    """The key of one path."""
    return _mix(((seed.astype(jnp.uint64) << 32) | path.astype(jnp.uint64)) * _GOLDEN + _GOLDEN)


def draw(key: Array, step: Array, states: int) -> tuple[Array, Array]:
    """A standard normal and an independent standard exponential number per state and lane."""
    words = -(-states // _PER_WORD)
    place = (
        step.astype(jnp.int64).astype(jnp.uint64) * words
        + np.arange(words, dtype=np.uint64)[:, None]
    )

    def pick(table: np.ndarray, key: Array) -> Array:
        bits = fence(_mix(key + place * _GOLDEN))
        shifts = (np.arange(_PER_WORD, dtype=np.uint64) * _BITS)[:, None]
        index = (bits[:, None] >> shifts).reshape(-1, len(key))[:states] & (2**_BITS - 1)
        entries = jnp.asarray(table).at[index.astype(jnp.int32)]
        return entries.get(mode="promise_in_bounds", wrap_negative_indices=False).astype(float)

    return pick(_NORMAL, key), pick(_EXPONENTIAL, ~key)


def _mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)
