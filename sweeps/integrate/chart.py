"""The coordinates that are integrated: the logarithm of some states, and the others as they are.

Throughout, `u` are states and `y` coordinates. `log` says which coordinates are logarithms, per
state and lane or as one boolean for all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from sweeps.backend.namespaces import Array as AnyArray
from sweeps.backend.namespaces import SameArray, namespace
from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.dynamics import field
from sweeps.dynamics.dependence import changed_states
from sweeps.model import Model

IsLog = AnyArray | bool

ABSENT = -1e30  # the logarithm that stands for a population of exactly zero
LOG_FLOOR = -300.0  # the model is given no lower logarithm, so that f / u never underflows
_LARGEST_LOG = 709.0  # of a float
EventFlags = Bool[Array, "events lanes"]


@jax.custom_jvp
def exp(y: Array) -> Array:
    """`jnp.exp` that never overflows, so that an unused branch has no infinite derivative."""
    return jnp.exp(jnp.minimum(y, _LARGEST_LOG))


exp.defjvps(lambda tangent, value, y: value * tangent)


@jax.custom_jvp
def per_capita(rates: Array, sizes: Array) -> Array:
    """`rates / sizes`, with a second derivative that cannot overflow.

    Rodas4 takes that derivative when it steps a tangent. JAX's rule would cube a size, which may be
    as small as exp(LOG_FLOOR).
    """
    return rates / sizes


@per_capita.defjvp
def _per_capita_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    quotient = per_capita(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def to_chart(u: SameArray, log: IsLog) -> SameArray:
    xp = namespace(u, log)
    return xp.where(log, xp.where(u > 0, xp.log(xp.where(u > 0, u, 1)), ABSENT), u)


def to_states(y: SameArray, log: IsLog) -> SameArray:
    xp = namespace(y, log)
    return y if log is False else xp.where(log, np.exp(y * log) if xp is np else exp(y), y)


def floored_states(y: Array, log: IsLog, keep_ratios: bool) -> Array:
    """The states (times, states, lanes) with each population raised to about exp(LOG_FLOOR).

    A population's present and past are raised by one factor, which keeps its growth rate. With
    `keep_ratios`, all rare populations share a factor, for a model that depends on their ratios.
    """
    highest = y[0] if len(y) == 1 else y.max(axis=0)
    if keep_ratios:
        rare = log & (highest < LOG_FLOOR / 3)
        commonest = jnp.max(jnp.where(rare, highest, 2 * ABSENT), axis=0)
        shifted = (y - commonest) + jnp.maximum(commonest, 2 * LOG_FLOOR / 3)
        raised = jnp.where(rare, jnp.maximum(shifted, LOG_FLOOR), y)
    elif len(y) == 1:
        raised = jnp.maximum(y, LOG_FLOOR)
    else:
        raised = jnp.maximum((y - highest) + jnp.maximum(highest, LOG_FLOOR), 2 * LOG_FLOOR)
    return to_states(jnp.where(log, raised, y), log)


def apply_events(
    model: Model, params: Array, log: IsLog, t: Lanes, y: PerState, due: EventFlags
) -> tuple[PerState, Flags]:
    """The coordinates after the events that are `due`, and whether a population went negative.

    A population that is integrated as its logarithm only ever jumps by a factor.
    """
    went_negative = jnp.zeros(len(t), bool)
    for event, changes, fires in zip(model.events, changed_states(model), due, strict=True):
        u = floored_states(y[None], log, False)[0]
        new = field.after_event(model, event.change, t, u, params)
        changes = changes[:, None] & fires
        if log is not False:
            factor = jnp.where(log & changes, new / jnp.where(log, u, 1), 1)
            went_negative |= ((factor < 0) & (y > ABSENT)).any(axis=0)
            scaled = y + jnp.log(jnp.where(factor <= 0, 1, factor))
            new = jnp.where(log, jnp.where(factor <= 0, ABSENT, scaled), new)
        y = jnp.where(changes, new, y)
    return y, went_negative
