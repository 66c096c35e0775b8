"""The record `verdict`: a label, its reason and the numbers that describe the attractor."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sweeps.cells import VARIABLES
from sweeps.integrate.flow import Flow, Inputs
from sweeps.integrate.observers import NOISE, Extent
from sweeps.integrate.stepper import Tolerance
from sweeps.labels import Label
from sweeps.stages import Flags, Lanes, StateFlags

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


def ranges(
    flow: Flow, inputs: Inputs, extent: Extent, duration: Lanes, survives: StateFlags
) -> Verdict:
    """The survivors' minima, maxima and means."""
    low, high = (flow.states(inputs, y) for y in extent[:2])
    found = {"state_min": low, "state_max": high, "state_mean": extent.integral / duration}
    return {name: jnp.where(survives, values, 0) for name, values in found.items()}


def loops(extent: Extent, survives: StateFlags) -> Lanes:
    """The most maxima that any of these states has in a run, and at least one."""
    return jnp.where(survives, extent.peaks, 0).max(axis=0, initial=1)


def cycle(
    flow: Flow,
    inputs: Inputs,
    extent: Extent,
    tolerance: Tolerance,
    period: Lanes,
    survives: StateFlags,
    still: Flags,
) -> Verdict:
    """The variables of a cycle, from one period of it. A `still` one is an equilibrium."""
    found = ranges(flow, inputs, extent, period, survives)
    error = tolerance.at(flow.magnitude(jnp.maximum(extent.high, -extent.low)), flow.log(inputs))
    moves = survives & (extent.high - extent.low > NOISE * error)
    return {
        name: jnp.where(still, found["state_mean"], values) for name, values in found.items()
    } | {
        "attractor": jnp.where(still, Label.EQUILIBRIUM, Label.LIMIT_CYCLE),
        "period": jnp.where(still, jnp.nan, period),
        "peaks": jnp.where(still, jnp.nan, jnp.where(moves, jnp.maximum(extent.peaks, 1), 0)),
    }
