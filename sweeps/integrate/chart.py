"""The coordinates that are integrated: the logarithm of some states, the others as they are.

`log` says which are logarithms: per state and lane, or as one boolean for all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.platforms import Array as Either
from sweeps.backend.platforms import Same, namespace

Log = Either | bool

ABSENT = -1e30  # the logarithm that stands for a population of exactly zero
DEEP = -300.0  # the model sees no rarer population than exp(DEEP), so that f / u never underflows


@jax.custom_jvp
def exp(y: Array) -> Array:
    """It stops at 8e307, so that a state that is no logarithm has no infinite slope here."""
    return jnp.exp(jnp.minimum(y, 709.0))


exp.defjvps(lambda change, value, y: value * change)


@jax.custom_jvp
def per_capita(rates: Array, sizes: Array) -> Array:
    """A quotient whose second derivative, which Rodas4 takes of a tangent, cannot overflow.

    JAX's own rule would take the cube of a size, which may be exp(DEEP).
    """
    return rates / sizes


@per_capita.defjvp
def _per_capita_jvp(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple:
    quotient = per_capita(*values)
    return quotient, (changes[0] - quotient * changes[1]) / values[1]


def to_chart(u: Same, log: Log) -> Same:
    """Coordinates from states."""
    xp = namespace(u, log)
    return xp.where(log, xp.where(u > 0, xp.log(xp.where(u > 0, u, 1)), ABSENT), u)


def to_states(y: Same, log: Log) -> Same:
    """States from coordinates."""
    xp = namespace(y, log)
    return y if log is False else xp.where(log, np.exp(y * log) if xp is np else exp(y), y)


def lifted(y: Array, log: Log, together: bool) -> Array:
    """The states (times, states, lanes) that the model is shown, none rarer than about exp(DEEP).

    A population's present and past are raised by one factor, which keeps its growth rate. Rare
    populations are raised `together` for a model that depends on their ratios.
    """
    top = y[0] if len(y) == 1 else y.max(axis=0)
    if together:
        rare = log & (top < DEEP / 3)
        first = jnp.max(jnp.where(rare, top, 2 * ABSENT), axis=0)
        raised = jnp.where(
            rare, jnp.maximum((y - first) + jnp.maximum(first, 2 * DEEP / 3), DEEP), y
        )
    elif len(y) == 1:
        raised = jnp.maximum(y, DEEP)
    else:
        raised = jnp.maximum((y - top) + jnp.maximum(top, DEEP), 2 * DEEP)
    return to_states(jnp.where(log, raised, y), log)
