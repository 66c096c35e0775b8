"""A flow's verdict: the range, mean, period and peaks of its attractor, and what drifts on it.

Tallies and angles may move on for ever while the cell is settled. What either gains per unit of
time on the attractor is its *drift*, which is zero for a state that stays within bounds.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.flows.windows import is_present
from sweeps.classify.thresholds import CLOSED_GAP
from sweeps.classify.verdicts import Verdict, verdict
from sweeps.dynamics.dependence import dynamic_states
from sweeps.integrate.extent import Extent
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.observers import SOLVER_NOISE
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Label, Reason

RANGE_VARIABLES = "state_min", "state_max", "state_mean"
_BRANCH_CUT = np.pi * (1 + CLOSED_GAP)  # angles lie below this, so that rounding keeps pi from -pi


def ranges(
    flow: Flow, inputs: FlowInputs, extent: Extent, duration: Lanes, survives: StateFlags
) -> Verdict:
    """The survivors' minima, maxima and means."""
    low, high = flow.states(inputs, extent.low), flow.states(inputs, extent.high)
    values = zip(RANGE_VARIABLES, (low, high, extent.integral / duration), strict=True)
    return {name: jnp.where(survives, x, 0) for name, x in values}


def count_loops(extent: Extent, states: StateFlags) -> Lanes:
    """The most maxima that any of these states has in a run, and at least one."""
    return jnp.where(states, extent.peaks, 0).max(axis=0, initial=1)


def cycle_variables(
    flow: Flow, inputs: FlowInputs, run: Run, period: Lanes, survives: StateFlags, is_point: Flags
) -> Verdict:
    """A cycle's variables, from a run over one period. One that is a point is an equilibrium."""
    extent, log = run.extent, flow.log(inputs)
    variables = ranges(flow, inputs, extent, period, survives)
    noise = SOLVER_NOISE * run.tolerance.allowed_error(flow.magnitude(extent.magnitude), log)
    oscillates = survives & (extent.high - extent.low > noise)
    peaks, mean = jnp.where(oscillates, jnp.maximum(extent.peaks, 1), 0), variables["state_mean"]
    return {name: jnp.where(is_point, mean, values) for name, values in variables.items()} | {
        "attractor": jnp.where(is_point, Label.EQUILIBRIUM, Label.LIMIT_CYCLE),
        "period": jnp.where(is_point, jnp.nan, period),
        "peaks": jnp.where(is_point, jnp.nan, peaks),
    }


def without_attractor(
    flow: Flow, inputs: FlowInputs, label: ArrayLike, reason: ArrayLike
) -> Verdict:
    """The verdict on a cell that failed or is handed on, in which nobody is known to be lost."""
    start = flow.states(inputs, flow.history(inputs, 0 * inputs.rtol))
    return with_drift(flow, verdict(is_present(flow, start), attractor=label, reason=reason))


def with_drift(flow: Flow, variables: Verdict, drift: PerState | None = None) -> Verdict:
    """The verdict as it is stored. Every verdict on a flow passes through here."""
    drift = jnp.zeros_like(variables["state_mean"]) + (0.0 if drift is None else drift)
    if flow.tally_rows:
        variables = _with_tallies(flow, variables, jnp.where(flow.tallies, drift, 0))
    return _with_angles(flow, variables, drift) if flow.model.angles else variables


def _with_tallies(flow: Flow, variables: Verdict, drift: PerState) -> Verdict:
    """A tally that grows has an infinite range. If nothing else moves, the cell diverges."""
    grows, label, reason = drift != 0, variables["attractor"], variables["reason"]
    was_present = variables["survives"] | ~jnp.isnan(variables["growth_rate"])
    has_dynamics = (dynamic_states(flow.model, flow.tallies) & was_present).any(axis=0)
    diverges = grows.any(axis=0) & ~has_dynamics
    goes_negative = (flow.populations & (drift < 0)).any(axis=0)
    for fails, new_label, new_reason in (
        (diverges, Label.DIVERGED, Reason.UNBOUNDED),
        (goes_negative, Label.UNDECIDED, Reason.WENT_NEGATIVE),
    ):
        label = jnp.where(fails, np.int8(new_label), label)
        reason = jnp.where(fails, np.int8(new_reason), reason)
    failed = label != variables["attractor"]
    for name in RANGE_VARIABLES:
        variables[name] = jnp.where(grows, drift * jnp.inf, variables[name])
    variables["peaks"] = jnp.where(grows, 0 * variables["peaks"], variables["peaks"])
    numbers = {name: x for name, x in variables.items() if x.dtype.kind == "f"}
    blanked = {name: jnp.where(failed, jnp.nan, x) for name, x in numbers.items()}
    return variables | blanked | {"attractor": label, "reason": reason}


def _with_angles(flow: Flow, variables: Verdict, drift: PerState) -> Verdict:
    """An angle that turns covers the circle. Any other is shifted to have its mean in (-pi, pi]."""
    low, high, mean = (variables[name] for name in RANGE_VARIABLES)
    turns = flow.angles & ((drift != 0) | (high - low >= 2 * np.pi))
    shift = jnp.where(flow.angles, 2 * np.pi * jnp.ceil((mean - _BRANCH_CUT) / (2 * np.pi)), 0)
    circle = zip(RANGE_VARIABLES, (-np.pi, np.pi, jnp.nan), strict=True)
    variables |= {name: jnp.where(turns, x, variables[name] - shift) for name, x in circle}
    winding = jnp.where(flow.angles & ~jnp.isnan(mean), drift / (2 * np.pi), jnp.nan)
    return variables | {"winding": winding}
