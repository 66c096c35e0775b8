"""The record `verdict`: a label, its reason and the numbers that describe the attractor."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sweeps.backend.stages import StateFlags
from sweeps.cells import VARIABLES
from sweeps.labels import Reason

Verdict = dict[str, Array]


def verdict(survives: StateFlags, **known: ArrayLike) -> Verdict:
    """A verdict with the `known` variables, in which all others are blank."""
    known["survives"] = survives
    shapes = {True: survives.shape, False: survives.shape[1:]}
    return {
        name: jnp.broadcast_to(known.get(name, v.blank), shapes[v.per_state]).astype(v.dtype)
        for name, v in VARIABLES.items()
        if name not in ("regime", "steps")  # the driver adds these
    }


def first_reason(cases: dict[Reason, Any]) -> Array:
    """The first reason whose condition holds, or `MISSING`."""
    reason = jnp.asarray(Reason.MISSING)
    for cause, holds in reversed(cases.items()):
        reason = jnp.where(holds, cause, reason)
    return reason
