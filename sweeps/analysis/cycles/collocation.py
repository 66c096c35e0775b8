"""Orthogonal collocation of a cycle, and Newton's method for it.

The equations leave each edge of the mesh free to slide along the orbit. Of the moves that differ
only in that way, Newton's method takes the shortest, which is a phase condition for every edge.
Without delays the inner nodes are eliminated interval by interval (condensation of parameters).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sweeps.analysis.cycles.cycle import Cycle, Move
from sweeps.analysis.cycles.field import Jet, Rows
from sweeps.analysis.cycles.polynomials import DEGREE, SLOPES, Rule, basis, rules
from sweeps.analysis.cycles.systems import Entries, factorised, joined
from sweeps.steady.equations import TURN
from sweeps.steady.system import FAR

STATE_UNIT = 0.4  # of its size: the most that a step along a branch may change an unknown
STRETCH_UNIT = 0.5  # and the logarithm of a duration
_CONVERGED = 1e-7  # units: the last step, and so the error of the linearisation that is kept
_ROUNDED = 1e-4  # units: a smaller step that no longer shrinks is rounding, at a singular point
_LONGEST = 2.0  # units of one of Newton's steps
_BORDER = 2.0**-20  # a dense row is scaled down, so that it is not made a pivot and fills the rest

Borders = Float[np.ndarray, "free unknowns"]
"""A linear condition on a move for each free parameter. They ignore the inner nodes."""


class Past(NamedTuple):
    """Where each collocation point looks back to, as (intervals, points, delays)."""

    times: np.ndarray
    lap: Int[np.ndarray, "..."]
    interval: Int[np.ndarray, "..."]
    weights: np.ndarray  # of the nodes of that interval, along a further axis


@dataclass(frozen=True, eq=False)
class Linearised:
    """The equations at a cycle. The `jet` is at each collocation point, and then at the edge."""

    cycle: Cycle
    free: Rows
    rule: Rule
    jet: Jet
    past: Past | None
    residual: Float[np.ndarray, "intervals points own"]

    def own(self, array: np.ndarray) -> np.ndarray:
        """The unknowns' rows of a part of the jet."""
        own = self.cycle.field.own
        return array if len(own) == array.shape[2] else array[:, :, own]

    def slopes(self, states: np.ndarray) -> Float[np.ndarray, "intervals points a slots b"]:
        """The slopes among these coordinates at the collocation points."""
        slopes = self.jet.by_state[:, : self.residual.shape[1]]
        return slopes if len(states) == slopes.shape[2] else slopes[:, :, states][..., states]

    def blocks(self, states: np.ndarray) -> np.ndarray:
        """For each interval, the slopes of its equations by its nodes; the past is left out."""
        now, rule = self.slopes(states)[:, :, :, :1], self.rule
        if self.cycle.field.discrete:
            identity = np.broadcast_to(np.eye(len(states)), now[:, 0, :, 0].shape)
            return np.concatenate([-now[:, 0, :, 0], identity], axis=-1)
        values = self.cycle.durations[:, None, None] * rule.values
        blocks = -values[:, :, None, :, None] * now
        np.einsum("jcaka->jcak", blocks)[...] += rule.slopes[..., None, :]
        return np.asarray(blocks.reshape(len(now), DEGREE * len(states), -1))

    def entries(self, states: np.ndarray) -> Entries:
        """The slopes by all nodes. Those of earlier laps have negative numbers."""
        blocks, size = self.blocks(states), len(states)
        count, height, width = blocks.shape
        rows = np.arange(count * height).reshape(count, height, 1)
        parts = [(rows, rows[:, :1] + np.arange(width), blocks)]
        if (past := self.past) is not None:
            first = (past.lap * count + past.interval)[:, :, None, :, None, None] * height
            lagged = self.slopes(states)[:, :, :, 1:, None]
            weights = self.cycle.durations[:, None, None, None] * past.weights
            values = -weights[:, :, None, :, :, None] * lagged
            columns = first + np.arange(width).reshape(-1, size)
            parts.append((rows.reshape(count, -1, size, 1, 1, 1), columns, values))
        return joined(parts)

    @cached_property
    def condensed(self) -> Float[np.ndarray, "intervals later_nodes columns"]:
        """An interval's later nodes by its first, its stretch, the free parameters, and one."""
        cycle, size = self.cycle, len(self.cycle.field.own)
        blocks = self.blocks(cycle.field.own)
        others = self._pushes().reshape(len(blocks), blocks.shape[1], -1)
        right = np.concatenate([-blocks[..., :size], others], axis=-1)
        return np.asarray(np.linalg.solve(blocks[..., size:], right))

    def solve(self, borders: Borders) -> Float[np.ndarray, "moves unknowns"]:
        """Newton's step, which no border sees, and then a tangent that only that border sees."""
        return self._whole(borders) if self.past is not None else self._reduced(borders)

    def _pushes(self) -> Float[np.ndarray, "intervals points own columns"]:
        """Minus the slopes by the interval's stretch and the parameters, and minus the residual."""
        points, durations = self.residual.shape[1], self.cycle.durations[:, None, None, None]
        rate, by_params = (self.own(a)[:, :points] for a in (self.jet.rate, self.jet.by_params))
        parts = [durations * rate[..., None], durations * by_params, -self.residual[..., None]]
        return np.concatenate(parts, axis=-1)

    def _sliding(self) -> Float[np.ndarray, "intervals own_and_2"]:
        """Each edge's phase condition: on the edge, on the next stretch and on the last."""
        cycle, durations = self.cycle, self.cycle.durations
        rows = np.zeros((len(durations), len(cycle.field.own) + 2))
        if cycle.field.discrete:
            rows[:, -2] = 1.0
            return rows
        if cycle.field.switches.size:  # every edge keeps its time of the clock
            rows[:, -3] = 1.0
            return rows
        before = durations[np.arange(-1, len(durations) - 1)]
        share = before / (before + durations)
        units = cycle.sizes[:, 0] * (STATE_UNIT / STRETCH_UNIT)
        rows[:, :-2] = SLOPES[0] @ cycle.closed * share[:, None] / units**2
        rows[:, -2], rows[:, -1] = -share, 1 - share
        return rows

    def _reduced(self, borders: Borders) -> np.ndarray:
        (count, points, size), free = self.residual.shape, len(self.free)
        skeleton, rows, columns = _reduced_pattern(count, points, size, free)
        inner, ends = self.condensed[:, :-size], self.condensed[:, -size:]
        parts = -ends[..., :-1], np.ones(count * size), self._sliding()
        values = np.concatenate([*parts, _BORDER * borders[:, skeleton]], axis=None)
        right = _right(len(skeleton), ends[..., -1], free)
        found = factorised((rows, columns, values), len(skeleton))(right)
        given = np.zeros((count, size + free + 2, 1 + free))
        given[:, :size] = found[: count * size].reshape(count, size, -1)
        given[:, size] = found[count * size : count * (size + 1)]
        given[:, size + 1 : -1], given[:, -1, 0] = found[count * (size + 1) :], 1.0
        nodes = np.concatenate([given[:, :size], inner @ given], axis=1)
        return np.concatenate([nodes.reshape(-1, 1 + free), found[count * size :]]).T

    def _whole(self, borders: Borders) -> np.ndarray:
        cycle, past, free = self.cycle, self.past, len(self.free)
        assert past is not None
        count, nodes = len(self.residual), self.residual.size
        rows, columns, values = self.entries(cycle.field.own)
        pushes, index = self._pushes(), np.arange(nodes).reshape(self.residual.shape)
        # A stretch between then and now, or a longer delay, moves the past along the orbit.
        velocity = (past.weights @ SLOPES)[..., None, :] @ cycle.closed[past.interval]
        velocity = velocity[..., 0, :] / cycle.durations[past.interval, None]
        lagged = self.slopes(cycle.field.own)[:, :, :, 1:]
        drift = np.einsum("j,jcakb,jckb->jcak", cycle.durations, lagged, velocity)
        delays = cycle.params[cycle.field.delay_rows]
        by_stretch = drift @ (_spent(cycle, past.times + delays) - _spent(cycle, past.times))
        by_stretch[np.arange(count), :, :, np.arange(count)] += pushes[..., 0]
        by_params = pushes[..., 1:-1] - drift @ (cycle.field.delay_rows[:, None] == self.free)
        others = -np.concatenate([by_stretch, by_params], axis=-1).reshape(nodes, -1)
        some, seen, edge = np.nonzero(others), np.nonzero(borders), np.arange(count)[:, None]
        sliding = np.hstack([index[:, 0], nodes + edge, nodes + (edge - 1) % count])
        parts = [
            (rows, columns % nodes, values),
            (some[0], nodes + some[1], others[some]),
            (nodes + edge, sliding, self._sliding()),
            (nodes + count + seen[0], seen[1], _BORDER * borders[seen]),
        ]
        total = nodes + count + free
        return factorised(joined(parts), total)(_right(total, -self.residual, free)).T


def _right(size: int, first: np.ndarray, free: int) -> np.ndarray:
    right = np.zeros((size, 1 + free), order="F")
    right[: first.size, 0], right[size - free :, 1:] = first.ravel(), _BORDER * np.eye(free)
    return right


def _spent(cycle: Cycle, times: np.ndarray) -> np.ndarray:
    """How long each interval has lasted from time 0 to each of these."""
    lap, within = np.divmod(times[..., None], cycle.period)
    return np.asarray(lap * cycle.durations + (within - cycle.edges[:-1]).clip(0, cycle.durations))


@lru_cache(maxsize=64)
def _reduced_pattern(count: int, points: int, size: int, free: int) -> tuple[np.ndarray, ...]:
    """The places in a move of the edges, stretches and parameters, and the entries among them."""
    edges, total = np.arange(count * size).reshape(count, size), count * (size + 1) + free
    stretch = count * size + np.arange(count)[:, None]
    params = np.arange(total - free, total)
    given = np.hstack([edges, stretch, np.tile(params, (count, 1))])
    zero = np.zeros(1)
    parts = [
        (edges[..., None], given[:, None], zero),
        (edges, np.roll(edges, -1, axis=0), zero),
        (stretch, np.hstack([edges, stretch, np.roll(stretch, 1)]), zero),
        (params[:, None], np.arange(total), zero),
    ]
    first = edges + edges[:, :1] * (points - 1)
    return np.append(first, count * points * size + np.arange(count + free)), *joined(parts)[:2]


def linearise(cycle: Cycle, free: Rows = ()) -> Linearised:
    """The equations at a cycle. They are NaN if an absent population has an inflow there."""
    field, rule, past = cycle.field, rules(cycle.stiff), None
    if field.discrete:
        jet = field.jet(cycle.nodes[:, :, None], cycle.params, free)
        residual = cycle.closed[:, 1:] - jet.rate[..., field.own]
        residual -= TURN * np.rint(residual / TURN) * field.angle
    else:
        stack = np.concatenate([rule.values @ cycle.closed, cycle.nodes[:, :1]], axis=1)[:, :, None]
        if field.delayed:
            past, earlier = _look_back(cycle, rule)
            stack = np.concatenate([stack, earlier[:, [*range(DEGREE), 0]]], axis=2)
        jet = field.jet(stack, cycle.params, free)
        rate = jet.rate[:, :DEGREE, field.own]
        residual = rule.slopes @ cycle.closed - cycle.durations[:, None, None] * rate
    if field.invaders and (np.abs(jet.rate[..., np.flatnonzero(~field.present)]) > 1 / FAR).any():
        residual = residual * np.nan
    return Linearised(cycle, free, rule, jet, past, residual)


def _look_back(cycle: Cycle, rule: Rule) -> tuple[Past, np.ndarray]:
    now = cycle.edges[:-1, None] + cycle.durations[:, None] * rule.points
    times = now[..., None] - cycle.params[cycle.field.delay_rows]
    lap, interval, share = cycle.locate(times)
    weights = basis(share)
    values = (weights[..., None, :] @ cycle.closed[interval])[..., 0, :]
    return Past(times, lap, interval, weights), values + lap[..., None] * cycle.turns


class Solution(NamedTuple):
    """A cycle, the equations just short of it, and a tangent for each border."""

    cycle: Cycle
    linear: Linearised
    tangents: Float[np.ndarray, "free unknowns"]


def units(cycle: Cycle, of_params: np.ndarray) -> Move:
    """The most that one step along a branch may change each unknown."""
    return cycle.move(STATE_UNIT * cycle.sizes, STRETCH_UNIT, of_params)


def newton(
    guess: Cycle, free: Rows, borders: Borders, unit: Move, iterations: int = 8
) -> Solution | None:
    """The cycle that a move which the borders do not see leads to; None if it is not found."""
    cycle, last = guess, np.inf
    for left in reversed(range(iterations)):
        linear = linearise(cycle, free)
        try:
            moves = linear.solve(borders)
        except np.linalg.LinAlgError:
            return None
        length = float(np.abs(moves[0] / unit).max())
        if not np.isfinite(length) or left < 6 and length > max(last, _ROUNDED):
            return None
        cycle = cycle.moved(moves[0] * min(1.0, _LONGEST / (length or 1.0)), free)
        if length < _CONVERGED or last / 4 < length < _ROUNDED and last < _ROUNDED:
            return Solution(cycle, linear, moves[1:])
        last = length
    return None


def at_fixed_params(guess: Cycle, free: Rows = (), iterations: int = 8) -> Solution | None:
    """The cycle at the guess's parameters. Its tangents are its slopes by the `free` ones."""
    unit = units(guess, np.ones(len(free)))
    borders = np.eye(len(free), len(unit), len(unit) - len(free))
    return newton(guess, free, borders, unit, iterations)
