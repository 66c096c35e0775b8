"""What events do to the coordinates, with or without noise."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from sweeps.backend.stages import Flags, Lanes, PerState
from sweeps.dynamics import field
from sweeps.dynamics.dependence import changed_states
from sweeps.integrate import chart
from sweeps.model import Model

EventFlags = Bool[Array, "events lanes"]


def apply_events(
    model: Model, params: Array, log: chart.IsLog, t: Lanes, y: PerState, due: EventFlags
) -> tuple[PerState, Flags]:
    """The coordinates after the events that are `due`, and whether a population went negative.

    A population that is integrated as its logarithm only ever jumps by a factor.
    """
    went_negative = jnp.zeros(len(t), bool)
    for event, changes, fires in zip(model.events, changed_states(model), due, strict=True):
        u = chart.floored_states(y[None], log, False)[0]
        new = field.after_event(model, event.change, t, u, params)
        changes = changes[:, None] & fires
        if log is not False:
            factor = jnp.where(log & changes, new / jnp.where(log, u, 1), 1)
            went_negative |= ((factor < 0) & (y > chart.ABSENT)).any(axis=0)
            scaled = y + jnp.log(jnp.where(factor <= 0, 1, factor))
            new = jnp.where(log, jnp.where(factor <= 0, chart.ABSENT, scaled), new)
        y = jnp.where(changes, new, y)
    return y, went_negative
