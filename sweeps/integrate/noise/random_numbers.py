"""Random numbers as a pure function of the seed, the path, the step and the state.

Nothing is drawn in sequence, so no batch or order can change a path. The cell is not part of the
key: all cells share their random numbers, which keeps a sweep smooth. The bits are SplitMix64's
(Steele, Lea and Flood, 2014), and the normals Box and Muller's (1958), in single precision:
`jax.random.normal` would cost several times the rest of a step on a CPU.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float32, UInt64

from sweeps.backend.lanes import fence
from sweeps.backend.stages import Lanes

PathKeys = UInt64[Array, " lanes"]
Draws = Float32[Array, "2 states lanes"]

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)  # of SplitMix64's counter
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_ANGLE_BITS = 20  # the other 44 set the radius, which so reaches 7.9: a chance of 1e-14


def path_key(seed: Lanes, path: Lanes) -> PathKeys:
    stream = (seed.astype(jnp.uint64) << 32) | path.astype(jnp.uint64)
    return _mix(stream * _INCREMENT + _INCREMENT)


def draw(key: PathKeys, step: Lanes, states: int) -> tuple[Draws, Draws]:
    """Standard normal and exponential numbers, all independent, for this step and the next."""
    step_counter = fence(_to_integer(step) * np.uint64(states * int(_INCREMENT) % 2**64))
    counter = step_counter + np.arange(states, dtype=np.uint64)[:, None] * _INCREMENT
    second_stream = ~key + 2 * counter + np.arange(2, dtype=np.uint64)[:, None, None] * _INCREMENT
    return normals(fence(_mix(key + counter))), exponentials(_mix(second_stream))


def exponentials(bits: UInt64[Array, "*words"]) -> Float32[Array, "*words"]:
    """Minus the logarithm of a uniform number, which keeps all its digits near zero."""
    return -jnp.log(fence(_uniform(bits >> _ANGLE_BITS, 64 - _ANGLE_BITS)))


def normals(bits: UInt64[Array, "states lanes"]) -> Draws:
    """Two independent normal numbers from each word, by the Box-Muller transform."""
    radius = fence(jnp.sqrt(2 * exponentials(bits)))
    turn = fence(_uniform(bits & (2**_ANGLE_BITS - 1), _ANGLE_BITS))
    # A sine is a cosine a quarter turn on. Both fold to sin(x) with |x| <= pi / 2, where
    # Taylor's series is short.
    turns = turn + np.array([0, 0.25], np.float32)[:, None, None]
    x = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.floor(turns) - 0.5))
    series = jnp.ones_like(x)
    for k in range(10, 0, -2):
        series = 1 - series * (x * x) * (1 / (k * (k + 1)))
    return fence(radius * x * series)


def _uniform(index: Array, bits: int) -> Array:
    """The middle of part `index` of 2**bits parts of (0, 1), built as a float's mantissa."""
    one_to_two = lax.bitcast_convert_type(index << (52 - bits) | _BITS_OF_ONE, jnp.float64)
    return (one_to_two - (1 - 2.0 ** -(bits + 1))).astype(jnp.float32)


def _to_integer(count: Lanes) -> Array:
    """A count as an integer; a cast would not be vectorised."""
    return lax.bitcast_convert_type(count + 2.0**52, jnp.uint64) & (2**52 - 1)


def _mix(z: Array) -> Array:
    """The output function of SplitMix64."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)
