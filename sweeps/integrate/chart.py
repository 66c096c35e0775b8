"""The coordinates that are integrated: the logarithm of some states, the others as they are.

These functions take NumPy or JAX arrays. `log` says, per state and lane, which are logarithms.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

ABSENT = -1e30  # the logarithm that stands for a population of exactly zero
DEEP = -300.0  # the model sees no rarer population than exp(DEEP), so that f / u never underflows


def _library(*arrays: Any) -> Any:
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def to_chart(u: Any, log: Any) -> Any:
    """Coordinates from states."""
    xp = _library(u, log)
    return xp.where(log, xp.where(u > 0, xp.log(xp.where(u > 0, u, 1)), ABSENT), u)


def to_states(y: Any, log: Any) -> Any:
    """States from coordinates."""
    xp = _library(y, log)
    return xp.where(log, xp.exp(xp.where(log, y, 0)), y)


def lifted_together(y: Any, log: Any, top: Any) -> Any:
    """Like `lifted`, for a model that depends on the ratios of rare populations: they are kept."""
    rare = log & (top < DEEP / 3)
    first = jnp.max(jnp.where(rare, top, 2 * ABSENT), axis=0)
    raised = jnp.maximum((y - first) + jnp.maximum(first, 2 * DEEP / 3), DEEP)
    return to_states(jnp.where(rare, raised, y), log)


def lifted(y: Any, log: Any, top: Any = None) -> Any:
    """The states that the model is shown, with very rare populations raised to exp(DEEP).

    With delays, `top` is the largest of a state's present and past coordinates. All are raised
    by one factor, which keeps their ratios and so the growth rate.
    """
    if top is None:
        return jnp.where(log, jnp.exp(jnp.where(log, jnp.maximum(y, DEEP), 0)), y)
    raised = jnp.maximum((y - top) + jnp.maximum(top, DEEP), 2 * DEEP)
    return to_states(jnp.where(log, raised, y), log)
