"""The numbers of a flow's attractor in its verdict: range, mean, period and peaks."""

import jax.numpy as jnp

from sweeps.backend.stages import Flags, Lanes, StateFlags
from sweeps.classify.verdicts import Verdict
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import NOISE
from sweeps.integrate.flows.stepper import Tolerance
from sweeps.labels import Label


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
