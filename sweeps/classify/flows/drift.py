"""States that may move on for ever while the cell is settled: tallies, and angles that turn.

The criteria leave tallies out of their distances, and take angles modulo 2 pi. What either gains
per unit of time on the attractor is its drift, from which the verdict is completed here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.scales import AT_REST, CLOSED, STEADY
from sweeps.classify.verdicts import Verdict
from sweeps.dynamics.dependence import other_movers
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Label, Reason

RANGE = "state_min", "state_max", "state_mean"
CUT = np.pi * (1 + CLOSED)  # angles lie below this, so that rounding cannot turn pi into -pi


def of_tallies(
    rate: PerState, earlier: PerState, period: Lanes, low: PerState, high: PerState
) -> tuple[StateFlags, StateFlags]:
    """From one period and an earlier mean rate: which tallies keep growing, and which stay."""
    returns = jnp.abs(rate) * period <= CLOSED * (high - low)
    grows = ~returns & (jnp.abs(rate - earlier) <= STEADY * jnp.abs(rate))
    return grows, ~grows & (returns | is_spent(high - low, jnp.maximum(high, -low)))


class Tallied(NamedTuple):
    """What the tallies did in one period."""

    rate: PerState
    size: PerState
    grows: StateFlags
    stays: StateFlags
    rests: StateFlags

    def is_known(self, flow: Flow) -> Flags:
        return (self.grows | self.stays | ~flow.tallies).all(axis=0)

    @property
    def drift(self) -> PerState:
        return jnp.where(self.grows, self.rate, 0)

    @property
    def is_still(self) -> Flags:
        return (self.rests | ~self.stays).all(axis=0)


def in_period(
    flow: Flow, inputs: Inputs, start: PerState, run: Run, period: Lanes, earlier: PerState
) -> Tallied:
    """From a run over one period from these coordinates, and the tallies' earlier mean rates."""
    rows = jnp.stack([start, run.now.lane.y[: flow.n], *run.now.extent[:2]])
    first, last, low, high = flow.states(inputs, rows)
    rate, size = (last - first) / period, jnp.maximum(high, -low)
    grows, stays = (flow.tallies & x for x in of_tallies(rate, earlier, period, low, high))
    return Tallied(rate, size, grows, stays, is_spent(high - low, size))


def is_spent(change: PerState, size: PerState) -> StateFlags:
    """Whether what a tally still gains in a period no longer shows in it."""
    return jnp.abs(change) <= AT_REST * size


def completed(flow: Flow, found: Verdict, drift: PerState | float | None = None) -> Verdict:
    """The verdict as it is stored. `drift` is zero for a state that stays within bounds."""
    drift = jnp.zeros_like(found["state_mean"]) + (0.0 if drift is None else drift)
    if flow.tally_rows:
        found = _with_tallies(flow, found, jnp.where(flow.tallies, drift, 0))
    return _with_angles(flow, found, drift) if flow.model.angles else found


def _with_tallies(flow: Flow, found: Verdict, drift: PerState) -> Verdict:
    grows = drift != 0
    others = other_movers(flow.model, flow.tallies)
    alone = ~(others & (found["survives"] | ~jnp.isnan(found["growth_rate"]))).any(axis=0)
    label, reason = found["attractor"], found["reason"]
    for holds, *failure in (
        (grows.any(axis=0) & alone, Label.DIVERGED, Reason.UNBOUNDED),
        ((flow.populations & (drift < 0)).any(axis=0), Label.UNDECIDED, Reason.WENT_NEGATIVE),
    ):
        label, reason = (
            jnp.where(holds, np.int8(a), b) for a, b in zip(failure, (label, reason), strict=True)
        )
    failed = label != found["attractor"]
    found |= {name: jnp.where(grows, drift * jnp.inf, found[name]) for name in RANGE}
    found["peaks"] = jnp.where(grows, 0 * found["peaks"], found["peaks"])
    numbers = {name: x for name, x in found.items() if x.dtype.kind == "f"}
    blanked = {name: jnp.where(failed, jnp.nan, x) for name, x in numbers.items()}
    return found | blanked | {"attractor": label, "reason": reason}


def _with_angles(flow: Flow, found: Verdict, drift: PerState) -> Verdict:
    low, high, mean = (found[name] for name in RANGE)
    turns = flow.angles & ((drift != 0) | (high - low >= 2 * np.pi))
    shift = jnp.where(flow.angles, 2 * np.pi * jnp.ceil((mean - CUT) / (2 * np.pi)), 0)
    ranges = zip(RANGE, (-np.pi, np.pi, jnp.nan), strict=True)
    found |= {name: jnp.where(turns, whole, found[name] - shift) for name, whole in ranges}
    known = flow.angles & ~jnp.isnan(mean)
    return found | {"winding": jnp.where(known, drift / (2 * np.pi), jnp.nan)}
