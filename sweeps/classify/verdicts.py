"""The record `verdict`: a label, its reason and the numbers that describe the attractor."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sweeps.backend.stages import StateFlags
from sweeps.cells import VARIABLES

Verdict = dict[str, Array]


def verdict(survives: StateFlags, **known: ArrayLike) -> Verdict:
    """A verdict in which whatever is not given is blank."""
    known["survives"] = survives
    return {
        name: jnp.broadcast_to(known.get(name, v.blank), survives.shape[not v.per_state :]).astype(
            v.dtype
        )
        for name, v in VARIABLES.items()
        if name not in ("regime", "steps")
    }
