"""A cycle as a closed piecewise polynomial.

The duration of every mesh interval is an unknown. So the mesh moves with the jumps of a relaxation
cycle, and a step along a branch is not held to the width of a jump. A map's cycle has one node to
an interval, and each interval lasts one step.

A *move* is a flat array: the change in the nodes, then in the logarithms of the durations (their
*stretch*), and then in the parameters that are free.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sweeps.analysis.continuation.cycles import polynomials
from sweeps.analysis.continuation.cycles.field import CycleField, ParamRows
from sweeps.analysis.continuation.cycles.polynomials import DEGREE, LOBATTO, lagrange_basis
from sweeps.steady.equations import TURN

SAME_CYCLE = 1e-5  # the scaled values of one cycle on two meshes differ by less
_MIN_SCALE = 0.1  # of its initial value: the scale of a signed state that stays smaller
_TROUGH_DEPTH = 4.0  # a logarithm's scale grows by 1 for each such depth below its peak
_PEAK_GUESSES = np.linspace(0, 1, 2 * DEGREE + 1)  # the places in an interval that are compared
_AT_PEAK_GUESSES = lagrange_basis(_PEAK_GUESSES)

CycleMove = Float[np.ndarray, " unknowns"]
NodeValues = Float[np.ndarray, "intervals nodes coordinates"]


class CycleExtent(NamedTuple):
    """The range and the mean over time of each of the model's states."""

    state_min: np.ndarray
    state_max: np.ndarray
    state_mean: np.ndarray

    @property
    def ranges(self) -> Float[np.ndarray, "2 n"]:
        return np.array([self.state_min, self.state_max])


@dataclass(frozen=True, eq=False, kw_only=True)
class Cycle:
    """A periodic solution, or a guess at one, in the coordinates of its field."""

    field: CycleField
    params: Float[np.ndarray, " params"]
    nodes: NodeValues  # without each interval's last node, which is the first of the next
    durations: Float[np.ndarray, " intervals"]
    turns: Float[np.ndarray, " coordinates"]  # what each angle gains in a period
    stiff: Bool[np.ndarray, " intervals"]  # see `collocation_rule`

    @staticmethod
    def guess(
        field: CycleField, params: np.ndarray, nodes: NodeValues, durations: np.ndarray
    ) -> "Cycle":
        """A cycle in which no angle turns and no interval is stiff."""
        turns, stiff = np.zeros(nodes.shape[-1]), np.zeros(len(durations), bool)
        return Cycle(
            field=field, params=params, nodes=nodes, durations=durations, turns=turns, stiff=stiff
        )

    @cached_property
    def mesh(self) -> np.ndarray:
        """The mesh points: the times between the intervals, from 0 to the period."""
        return np.concatenate([[0.0], self.durations.cumsum()])

    @property
    def period(self) -> float:
        return float(self.mesh[-1])

    @cached_property
    def all_nodes(self) -> NodeValues:
        return with_last_nodes(self.nodes, self.turns)

    @cached_property
    def time_weights(self) -> Float[np.ndarray, "intervals nodes"]:
        """The weight of each of `all_nodes` in a mean over time."""
        weights = np.array([1.0, 0.0]) if self.field.discrete else polynomials.TO_MEAN
        return np.outer(self.durations / self.period, weights)

    def mean(self, values: NodeValues) -> np.ndarray:
        return np.asarray(self.time_weights.ravel() @ values.reshape(self.time_weights.size, -1))

    @cached_property
    def scale(self) -> Float[np.ndarray, " coordinates"]:
        """The size against which a change in each coordinate is measured."""
        largest = np.maximum(np.abs(self.nodes).max(axis=(0, 1)), _MIN_SCALE)
        return np.where(self.field.log | self.field.angle, 1.0, largest)

    @cached_property
    def node_scales(self) -> NodeValues:
        """The scale at each node, which is larger in the trough of a logarithm."""
        depth = self.nodes.max(axis=(0, 1)) - self.nodes
        return np.asarray(self.scale + depth * (self.field.log / _TROUGH_DEPTH))

    @cached_property
    def amplitudes(self) -> Float[np.ndarray, " coordinates"]:
        """The range of each coordinate, relative to its scale."""
        return np.asarray(np.ptp(self.all_nodes, axis=(0, 1)) / self.scale)

    @property
    def amplitude(self) -> float:
        return float(self.amplitudes.max())

    def unpack(self, move: CycleMove) -> tuple[NodeValues, np.ndarray, np.ndarray]:
        """Views of a move's parts: of the nodes, the stretch and the parameters."""
        first, last = self.nodes.size, self.nodes.size + len(self.durations)
        return move[:first].reshape(self.nodes.shape), move[first:last], move[last:]

    def pack(
        self, nodes: np.ndarray | float, stretch: np.ndarray | float, values: np.ndarray
    ) -> CycleMove:
        """The move with these parts, of which the first two are broadcast."""
        move = np.empty(self.nodes.size + len(self.durations) + len(values))
        of_nodes, of_stretch, of_values = self.unpack(move)
        of_nodes[:], of_stretch[:], of_values[:] = nodes, stretch, values
        return move

    def moved(self, move: CycleMove, free: ParamRows) -> "Cycle":
        (nodes, stretch, values), params = self.unpack(move), self.params.copy()
        params[list(free)] += values
        durations = self.durations if self.field.discrete else self.durations * np.exp(stretch)
        return replace(self, params=params, nodes=self.nodes + nodes, durations=durations)

    def move_to(self, other: "Cycle", free: ParamRows) -> CycleMove:
        """The move to a cycle with as many intervals."""
        stretch, values = np.log(other.durations / self.durations), other.params - self.params
        return self.pack(other.nodes - self.nodes, stretch, values[list(free)])

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each time: the whole periods before it, its interval, and its place in that."""
        periods, within = np.divmod(times, self.period)
        interval = np.searchsorted(self.mesh[1:-1], within, side="right")
        place = (within - self.mesh[interval]) / self.durations[interval]
        return periods.astype(int), interval, place

    def remeshed(
        self, mesh: np.ndarray, stiff: np.ndarray, moves: np.ndarray | None = None
    ) -> tuple["Cycle", np.ndarray]:
        """The cycle, and these moves from it, interpolated on another mesh."""
        durations = np.diff(mesh)
        periods, interval, place = self.locate(mesh[:-1, None] + durations[:, None] * LOBATTO[:-1])
        weights = lagrange_basis(place)[..., None, :]
        nodes = (weights @ self.all_nodes[interval])[..., 0, :] + periods[..., None] * self.turns
        cycle, new_moves = replace(self, nodes=nodes, durations=durations, stiff=stiff), []
        for change, stretch, values in map(self.unpack, () if moves is None else moves):
            shift = np.interp(mesh, self.mesh, np.append(0, np.cumsum(stretch * self.durations)))
            change = (weights @ with_last_nodes(change)[interval])[..., 0, :]
            new_moves.append(cycle.pack(change, np.diff(shift) / durations, values))
        return cycle, np.array(new_moves)

    def subdivided_mesh(self, pieces: np.ndarray) -> np.ndarray:
        """The mesh, with each interval cut into so many equal pieces."""
        counts = np.append(0, np.cumsum(pieces))
        return np.asarray(np.interp(np.arange(counts[-1] + 1), counts, self.mesh))

    def doubled(self) -> "Cycle":
        """The cycle run through twice."""
        nodes = np.concatenate([self.nodes, self.nodes + self.turns])
        durations, stiff = np.tile(self.durations, 2), np.tile(self.stiff, 2)
        return replace(self, nodes=nodes, durations=durations, turns=2 * self.turns, stiff=stiff)

    @property
    def may_halve(self) -> bool:
        """Whether half of it could close: in whole steps of a map, and whole turns of angles."""
        odd = self.field.discrete and len(self.durations) % 2
        return not odd and not (np.rint(self.turns / TURN) % 2).any()

    def halved(self) -> "Cycle":
        """The first half, as a guess at a cycle."""
        count = max(int(np.abs(self.mesh - self.period / 2).argmin()), 1)
        half = replace(self, nodes=self.nodes[:count], durations=self.durations[:count])
        if not self.field.discrete:
            half, _ = self.remeshed(np.append(self.mesh[:count], self.period / 2), self.stiff)
        return replace(half, turns=self.turns / 2, stiff=self.stiff[:count])

    @cached_property
    def half_period_gap(self) -> Float[np.ndarray, "intervals coordinates"]:
        """The scaled difference between each mesh point and the orbit half a period later."""
        now = self.nodes[:, 0]
        if self.field.discrete:
            gaps = np.roll(now, len(now) // 2, axis=0) - now
            return np.where(self.field.angle, np.sin(gaps), gaps / self.scale)
        periods, interval, place = self.locate(self.mesh[:-1] + self.period / 2)
        later = (lagrange_basis(place)[:, None] @ self.all_nodes[interval])[:, 0]
        return np.asarray((later + (periods[:, None] - 0.5) * self.turns - now) / self.scale)

    def locate_extremes(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """The interval of each coordinate's maximum (1) or minimum (-1), and its nodes' weights."""
        columns, values = np.arange(self.nodes.shape[-1]), sign * self.all_nodes
        if self.field.discrete:
            return values[:, 0].argmax(axis=0), np.tile([1.0, 0.0], (len(columns), 1))
        # A peak may lie just within either of two intervals, so Newton's method runs in all.
        values, max_step = values.swapaxes(1, 2), _PEAK_GUESSES[1]
        place = _PEAK_GUESSES[(values @ _AT_PEAK_GUESSES.T).argmax(axis=-1)]
        slopes = values @ polynomials.TO_SLOPES.T
        curvatures = slopes @ polynomials.TO_SLOPES.T
        for _ in range(3):
            weights = lagrange_basis(place)
            slope, curvature = (weights * slopes).sum(axis=-1), (weights * curvatures).sum(axis=-1)
            step = np.divide(-slope, curvature, out=np.zeros_like(slope), where=curvature < 0)
            place = np.clip(place + np.clip(step, -max_step, max_step), 0, 1)
        weights = lagrange_basis(place)
        interval = (weights * values).sum(axis=-1).argmax(axis=0)
        return interval, weights[interval, columns]

    @cached_property
    def extent(self) -> CycleExtent:
        """The states' ranges and means. As in a sweep, a turning angle spans -pi to pi."""
        field, columns = self.field, np.arange(self.nodes.shape[-1])
        low, high = (
            field.states((weights * self.all_nodes[interval, :, columns]).sum(axis=-1))
            for interval, weights in map(self.locate_extremes, (-1, 1))
        )
        mean = self.mean(field.states(self.all_nodes))
        shift, turning = field.system.wrapped(mean) - mean, np.abs(field.spread(self.turns)) > 0
        return CycleExtent(
            np.where(turning, -np.pi, low + shift),
            np.where(turning, np.pi, high + shift),
            np.where(turning, np.nan, mean + shift),
        )


def with_last_nodes(nodes: NodeValues, turns: np.ndarray | float = 0.0) -> NodeValues:
    """Append to each interval's nodes the first node of the next."""
    whole = np.empty((len(nodes), nodes.shape[1] + 1, nodes.shape[2]))
    whole[:, :-1], whole[:-1, -1], whole[-1, -1] = nodes, nodes[1:, 0], nodes[0, 0] + turns
    return whole
