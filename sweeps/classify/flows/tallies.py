"""Whether a tally, a state on which no rate depends, keeps growing on a cycle or stays bounded."""

from typing import NamedTuple

import jax.numpy as jnp

from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.thresholds import CLOSED_GAP, REST_DISTANCE, STEADY_RATE
from sweeps.integrate.flows.flow import Flow, FlowInputs
from sweeps.integrate.flows.runs import Run


class TallyChange(NamedTuple):
    """What the tallies did in one period."""

    rate: PerState
    size: PerState
    grows: StateFlags  # at a steady rate
    is_bounded: StateFlags
    is_constant: StateFlags

    def is_settled(self, flow: Flow) -> Flags:
        return (self.grows | self.is_bounded | ~flow.tallies).all(axis=0)

    @property
    def drift(self) -> PerState:
        return jnp.where(self.grows, self.rate, 0)

    @property
    def none_oscillates(self) -> Flags:
        return (self.is_constant | ~self.is_bounded).all(axis=0)


def over_period(
    flow: Flow, inputs: FlowInputs, y0: PerState, run: Run, period: Lanes, earlier_rate: PerState
) -> TallyChange:
    """Measure the tallies in a run over one period from the coordinates `y0`."""
    rows = jnp.stack([y0, run.state.y[: flow.n], run.extent.low, run.extent.high])
    first, last, low, high = flow.states(inputs, rows)
    rate, size = (last - first) / period, jnp.maximum(high, -low)
    grows, is_bounded = (flow.tallies & x for x in judge(rate, earlier_rate, period, low, high))
    return TallyChange(rate, size, grows, is_bounded, is_constant=is_negligible(high - low, size))


def judge(
    rate: PerState, earlier_rate: PerState, period: Lanes, low: PerState, high: PerState
) -> tuple[StateFlags, StateFlags]:
    """Which tallies keep growing, and which stay bounded. One that does neither has not settled."""
    comes_back = jnp.abs(rate) * period <= CLOSED_GAP * (high - low)
    grows = ~comes_back & (jnp.abs(rate - earlier_rate) <= STEADY_RATE * jnp.abs(rate))
    return grows, ~grows & (comes_back | is_negligible(high - low, jnp.maximum(high, -low)))


def is_negligible(change: PerState, size: PerState) -> StateFlags:
    """Whether what a tally still gains in a period no longer shows in it."""
    return jnp.abs(change) <= REST_DISTANCE * size
