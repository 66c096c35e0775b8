"""A cycle as a closed piecewise polynomial.

The duration of every interval is an unknown. So the mesh moves with the jumps of a relaxation
cycle, and a step along a branch is not held to the width of a jump. A map's cycle has one node to
an interval, and each lasts one step.

A *move* is a flat array: the change in the nodes, in the durations' logarithms, and then in the
parameters that are free.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sweeps.analysis.cycles.field import Field, Rows
from sweeps.analysis.cycles.polynomials import DEGREE, NODES, SLOPES, WEIGHTS, basis
from sweeps.steady.equations import TURN

_FAINT = 0.1  # of its initial value: a signed state that stays smaller is measured by this
_DEPTH = 4.0  # below its peak, a logarithm is measured by this share of its depth
_SAMPLES = np.linspace(0, 1, 2 * DEGREE + 1)  # in an interval, for a first look at extremes
_AT_SAMPLES = basis(_SAMPLES)

Move = Float[np.ndarray, " unknowns"]
Nodes = Float[np.ndarray, "intervals nodes own"]


class Extent(NamedTuple):
    """A number for each of the model's states."""

    state_min: np.ndarray
    state_max: np.ndarray
    state_mean: np.ndarray


@dataclass(frozen=True, eq=False)
class Cycle:
    """A solution, or a guess at one."""

    field: Field
    params: Float[np.ndarray, " params"]
    nodes: Nodes  # an interval's last node is the first of the next
    durations: Float[np.ndarray, " intervals"]
    turns: Float[np.ndarray, " own"]  # what each angle gains in a period
    stiff: Bool[np.ndarray, " intervals"]  # see `polynomials.rules`

    @cached_property
    def edges(self) -> np.ndarray:
        """The times between the intervals, from 0 to the period."""
        return np.concatenate([[0.0], self.durations.cumsum()])

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def closed(self) -> Nodes:
        """The nodes, with the last of each interval."""
        return closed(self.nodes, self.turns)

    @cached_property
    def shares(self) -> Float[np.ndarray, "intervals nodes"]:
        """The weight of each node of `closed` in a mean over time."""
        weights = np.array([1.0, 0.0]) if self.field.discrete else WEIGHTS
        return np.outer(self.durations / self.period, weights)

    def mean(self, values: Nodes) -> np.ndarray:
        return np.asarray(self.shares.ravel() @ values.reshape(self.shares.size, -1))

    @cached_property
    def size(self) -> Float[np.ndarray, " own"]:
        """What a change in each unknown is measured by."""
        largest = np.maximum(np.abs(self.nodes).max(axis=(0, 1)), _FAINT)
        return np.where(self.field.log | self.field.angle, 1.0, largest)

    @cached_property
    def sizes(self) -> Nodes:
        """The same at each node."""
        depth = self.nodes.max(axis=(0, 1)) - self.nodes
        return np.asarray(self.size + depth * (self.field.log / _DEPTH))

    @cached_property
    def swing(self) -> Float[np.ndarray, " own"]:
        """The range of each unknown, relative to its size."""
        return np.asarray(np.ptp(self.closed, axis=(0, 1)) / self.size)

    @property
    def amplitude(self) -> float:
        return float(self.swing.max())

    def split(self, move: Move) -> tuple[Nodes, np.ndarray, np.ndarray]:
        first, last = self.nodes.size, self.nodes.size + len(self.durations)
        return move[:first].reshape(self.nodes.shape), move[first:last], move[last:]

    def move(self, nodes: np.ndarray, stretch: np.ndarray | float, values: np.ndarray) -> Move:
        move = np.empty(self.nodes.size + len(self.durations) + len(values))
        parts = self.split(move)
        parts[0][:], parts[1][:], parts[2][:] = nodes, stretch, values
        return move

    def moved(self, move: Move, free: Rows) -> "Cycle":
        (nodes, stretch, values), params = self.split(move), self.params.copy()
        params[list(free)] += values
        durations = self.durations if self.field.discrete else self.durations * np.exp(stretch)
        return Cycle(self.field, params, self.nodes + nodes, durations, self.turns, self.stiff)

    def way_to(self, other: "Cycle", free: Rows) -> Move:
        """The move to a cycle with as many intervals."""
        stretch, values = np.log(other.durations / self.durations), other.params - self.params
        return self.move(other.nodes - self.nodes, stretch, values[list(free)])

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each time: its lap, its interval, and the share of that which has passed."""
        lap, within = np.divmod(times, self.period)
        interval = np.searchsorted(self.edges[1:-1], within, side="right")
        return lap.astype(int), interval, (within - self.edges[interval]) / self.durations[interval]

    def remeshed(
        self, edges: np.ndarray, stiff: np.ndarray, moves: np.ndarray | None = None
    ) -> tuple["Cycle", np.ndarray]:
        """The cycle between other edges, which span its period, and rows of moves likewise."""
        durations = np.diff(edges)
        lap, interval, share = self.locate(edges[:-1, None] + durations[:, None] * NODES[:-1])
        weights = basis(share)[..., None, :]
        nodes = (weights @ self.closed[interval])[..., 0, :] + lap[..., None] * self.turns
        other = Cycle(self.field, self.params, nodes, durations, self.turns, stiff)
        carried = []
        for change, stretch, values in map(self.split, () if moves is None else moves):
            delay = np.interp(edges, self.edges, np.append(0, np.cumsum(stretch * self.durations)))
            change = (weights @ closed(change)[interval])[..., 0, :]
            carried.append(other.move(change, np.diff(delay) / durations, values))
        return other, np.array(carried)

    def cut(self, pieces: np.ndarray) -> np.ndarray:
        """The edges, with each interval in so many equal pieces."""
        counts = np.append(0, np.cumsum(pieces))
        return np.asarray(np.interp(np.arange(counts[-1] + 1), counts, self.edges))

    def doubled(self) -> "Cycle":
        """The cycle run through twice."""
        nodes = np.concatenate([self.nodes, self.nodes + self.turns])
        durations, stiff = np.tile(self.durations, 2), np.tile(self.stiff, 2)
        return Cycle(self.field, self.params, nodes, durations, 2 * self.turns, stiff)

    @property
    def may_halve(self) -> bool:
        """Whether half of it could close: in whole steps of a map, and whole turns of angles."""
        odd = self.field.discrete and len(self.durations) % 2
        return not odd and not (np.rint(self.turns / TURN) % 2).any()

    def halved(self) -> "Cycle":
        """The first half, as a guess at a cycle."""
        count = max(int(np.abs(self.edges - self.period / 2).argmin()), 1)
        half = replace(self, nodes=self.nodes[:count], durations=self.durations[:count])
        if not self.field.discrete:
            half = self.remeshed(np.append(self.edges[:count], self.period / 2), self.stiff)[0]
        return replace(half, turns=self.turns / 2, stiff=self.stiff[:count])

    @cached_property
    def half_difference(self) -> Float[np.ndarray, "intervals own"]:
        """By how much each edge differs from the orbit half a period later, in its size."""
        edges = self.nodes[:, 0]
        if self.field.discrete:
            gaps = np.roll(edges, len(edges) // 2, axis=0) - edges
            return np.where(self.field.angle, np.sin(gaps), gaps / self.size)
        lap, interval, share = self.locate(self.edges[:-1] + self.period / 2)
        later = (basis(share)[:, None] @ self.closed[interval])[:, 0]
        return np.asarray((later + (lap[:, None] - 0.5) * self.turns - edges) / self.size)

    def stencil_of_extremes(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """For each unknown, the interval of its greatest (1) or least value, and nodes' weights."""
        columns, values = np.arange(self.nodes.shape[-1]), sign * self.closed
        if self.field.discrete:
            return values[:, 0].argmax(axis=0), np.tile([1.0, 0.0], (len(columns), 1))
        # A peak may lie just within either of two intervals, so look in all of them.
        values = values.swapaxes(1, 2)
        share = _SAMPLES[(values @ _AT_SAMPLES.T).argmax(axis=-1)]
        slopes = values @ SLOPES.T
        bends = slopes @ SLOPES.T
        for _ in range(3):
            weights = basis(share)
            slope, bend = (weights * slopes).sum(axis=-1), (weights * bends).sum(axis=-1)
            step = np.divide(-slope, bend, out=np.zeros_like(bend), where=bend < 0)
            share = np.clip(share + np.clip(step, -_SAMPLES[1], _SAMPLES[1]), 0, 1)
        weights = basis(share)
        interval = (weights * values).sum(axis=-1).argmax(axis=0)
        return interval, weights[interval, columns]

    @cached_property
    def extent(self) -> Extent:
        """As a sweep gives it, also for angles."""
        field, columns = self.field, np.arange(self.nodes.shape[-1])
        low, high = (
            field.states((weights * self.closed[interval, :, columns]).sum(axis=-1))
            for interval, weights in map(self.stencil_of_extremes, (-1, 1))
        )
        mean = self.mean(field.states(self.closed))
        shift, turning = field.system.wrapped(mean) - mean, np.abs(field.spread(self.turns)) > 0
        return Extent(
            np.where(turning, -np.pi, low + shift),
            np.where(turning, np.pi, high + shift),
            np.where(turning, np.nan, mean + shift),
        )


def closed(nodes: Nodes, turns: np.ndarray | float = 0.0) -> Nodes:
    """The nodes, with the last of each interval."""
    whole = np.empty((len(nodes), nodes.shape[1] + 1, nodes.shape[2]))
    whole[:, :-1], whole[:-1, -1], whole[-1, -1] = nodes, nodes[1:, 0], nodes[0, 0] + turns
    return whole
