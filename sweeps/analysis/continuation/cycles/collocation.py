"""Orthogonal collocation of a cycle, and Newton's method for it.

The equations leave each mesh point free to slide along the orbit. Of the moves that differ only in
that way, Newton's method takes the shortest, which is a phase condition for every mesh point.
Without delays the inner nodes are eliminated interval by interval, as in AUTO's condensation of
parameters. A vector `states` lists the coordinates of the field among which a Jacobian is taken.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from sweeps.analysis.continuation.cycles import polynomials
from sweeps.analysis.continuation.cycles.cycle import Cycle, CycleMove
from sweeps.analysis.continuation.cycles.field import NEGLIGIBLE, Jet, ParamRows
from sweeps.analysis.continuation.cycles.polynomials import DEGREE, TO_SLOPES, CollocationRule
from sweeps.steady.equations import TURN

STATE_UNIT = 0.4  # of its scale: the most that a step along a branch may change a coordinate
_STRETCH_UNIT = 0.5  # the most that it may change the logarithm of a duration
_COLLOCATION_TOL = 1e-7  # units: the last step, and so the error of the linearisation that is kept
_ROUNDING_STEP = 1e-4  # units: a smaller step that no longer shrinks is rounding, if singular
_MAX_NEWTON_MOVE = 2.0  # units
_CONSTRAINT_WEIGHT = 2.0**-20  # keeps a dense row from being made a pivot, which fills the rest
_MAX_DENSE_UNKNOWNS = 220  # up to here, a dense solve takes less time than setting up a sparse one

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The rows, columns and values of a matrix's entries. They broadcast, and duplicates are added."""
Constraints = Float[np.ndarray, "free unknowns"]
"""The rows that border the Jacobian, one for each free parameter. They ignore the inner nodes."""


class DelayedPoints(NamedTuple):
    """Where the delayed arguments lie on the cycle, as (intervals, points, delays)."""

    times: np.ndarray
    periods: np.ndarray  # the whole periods before each time, which are 0 or negative
    interval: np.ndarray
    weights: np.ndarray  # of the nodes of that interval, along a further axis


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearised:
    """The collocation equations, linearised at a cycle."""

    cycle: Cycle
    free: ParamRows
    rule: CollocationRule
    jet: Jet  # at each interval's collocation points, and then at its mesh point
    delayed: DelayedPoints | None
    residual: Float[np.ndarray, "intervals points coordinates"]

    def of_unknowns(self, array: np.ndarray) -> np.ndarray:
        """A part of the jet, without the rows of absent states and tallies."""
        rows = self.cycle.field.unknowns
        return array if len(rows) == array.shape[2] else array[:, :, rows]

    def jacobians(self, states: np.ndarray) -> Float[np.ndarray, "intervals points a lags b"]:
        """The field's Jacobians at the collocation points: by the present, then by each delay."""
        full = self.jet.by_state[:, : self.residual.shape[1]]
        return full if len(states) == full.shape[2] else full[:, :, states][..., states]

    def blocks(self, states: np.ndarray) -> np.ndarray:
        """The Jacobian of each interval's equations by its nodes, without the delayed terms."""
        now, rule = self.jacobians(states)[:, :, :, :1], self.rule
        if self.cycle.field.discrete:
            identity = np.broadcast_to(np.eye(len(states)), now[:, 0, :, 0].shape)
            return np.concatenate([-now[:, 0, :, 0], identity], axis=-1)
        values = self.cycle.durations[:, None, None] * rule.values
        blocks = -values[:, :, None, :, None] * now
        np.einsum("jcaka->jcak", blocks)[...] += rule.slopes[..., None, :]  # on the diagonal
        return np.asarray(blocks.reshape(len(now), DEGREE * len(states), -1))

    def triplets(self, states: np.ndarray) -> Triplets:
        """The Jacobian by all nodes. Those of earlier periods have negative columns."""
        blocks, size = self.blocks(states), len(states)
        count, height, width = blocks.shape
        rows = np.arange(count * height).reshape(count, height, 1)
        parts = [(rows, rows[:, :1] + np.arange(width), blocks)]
        if (past := self.delayed) is not None:
            first = (past.periods * count + past.interval)[:, :, None, :, None, None] * height
            lagged = self.jacobians(states)[:, :, :, 1:, None]
            weights = self.cycle.durations[:, None, None, None] * past.weights
            values = -weights[:, :, None, :, :, None] * lagged
            columns = first + np.arange(width).reshape(-1, size)
            parts.append((rows.reshape(count, -1, size, 1, 1, 1), columns, values))
        return concatenate_triplets(parts)

    @cached_property
    def condensed(self) -> Float[np.ndarray, "intervals later_nodes columns"]:
        """Each interval's later nodes, as affine in its first, its stretch and the parameters."""
        size, blocks = len(self.cycle.field.unknowns), self.blocks(self.cycle.field.unknowns)
        sources = self._sources().reshape(len(blocks), blocks.shape[1], -1)
        rhs = np.concatenate([-blocks[..., :size], sources], axis=-1)
        return np.asarray(np.linalg.solve(blocks[..., size:], rhs))

    def solve(self, constraints: Constraints) -> Float[np.ndarray, "moves unknowns"]:
        """Newton's step, on which all constraints are 0, and for each a tangent that makes it 1."""
        if self.delayed is None:
            return self._solve_condensed(constraints)
        return self._solve_with_delays(constraints, self.delayed)

    def _sources(self) -> Float[np.ndarray, "intervals points coordinates columns"]:
        """Minus the residual's derivatives by the stretch and the parameters, and minus itself."""
        points, durations = self.residual.shape[1], self.cycle.durations[:, None, None, None]
        rate = self.of_unknowns(self.jet.rate)[:, :points, :, None]
        by_params = self.of_unknowns(self.jet.by_params)[:, :points]
        parts = [durations * rate, durations * by_params, -self.residual[..., None]]
        return np.concatenate(parts, axis=-1)

    def _phase_conditions(self) -> np.ndarray:
        """A row for each mesh point: on its coordinates, on the stretch after it, and before it."""
        cycle, durations = self.cycle, self.cycle.durations
        rows = np.zeros((len(durations), len(cycle.field.unknowns) + 2))
        if cycle.field.discrete:  # no interval stretches
            rows[:, -2] = 1.0
            return rows
        if cycle.field.switches.size:  # every mesh point keeps its time on the clock
            rows[:, -3] = 1.0
            return rows
        before = durations[np.arange(-1, len(durations) - 1)]
        weight = before / (before + durations)
        units = cycle.node_scales[:, 0] * (STATE_UNIT / _STRETCH_UNIT)
        rows[:, :-2] = TO_SLOPES[0] @ cycle.all_nodes * weight[:, None] / units**2
        rows[:, -2], rows[:, -1] = -weight, 1 - weight
        return rows

    def _solve_condensed(self, constraints: Constraints) -> np.ndarray:
        """Solve for the mesh points, stretches and parameters, and then recover the inner nodes."""
        (count, points, size), free = self.residual.shape, len(self.free)
        kept, rows, columns = _condensed_pattern(count, points, size, free)
        inner, last = self.condensed[:, :-size], self.condensed[:, -size:]
        parts = -last[..., :-1], np.ones(count * size), self._phase_conditions()
        values = np.concatenate([*parts, _CONSTRAINT_WEIGHT * constraints[:, kept]], axis=None)
        rhs = _right_hand_sides(len(kept), last[..., -1], free)
        solution = factorise((rows, columns, values), len(kept))(rhs)
        known = np.zeros((count, size + free + 2, 1 + free))  # the columns of `condensed`
        known[:, :size] = solution[: count * size].reshape(count, size, -1)
        known[:, size] = solution[count * size : count * (size + 1)]
        known[:, size + 1 : -1], known[:, -1, 0] = solution[count * (size + 1) :], 1.0
        nodes = np.concatenate([known[:, :size], inner @ known], axis=1)
        return np.concatenate([nodes.reshape(-1, 1 + free), solution[count * size :]]).T

    def _solve_with_delays(self, constraints: Constraints, past: DelayedPoints) -> np.ndarray:
        """Solve for all unknowns at once, since a delay couples distant intervals."""
        cycle, free = self.cycle, len(self.free)
        count, nodes = len(self.residual), self.residual.size
        rows, columns, values = self.triplets(cycle.field.unknowns)
        sources, index = self._sources(), np.arange(nodes).reshape(self.residual.shape)
        # A stretch between then and now, or a longer delay, moves the past along the orbit.
        velocity = (past.weights @ TO_SLOPES)[..., None, :] @ cycle.all_nodes[past.interval]
        velocity = velocity[..., 0, :] / cycle.durations[past.interval, None]
        lagged = self.jacobians(cycle.field.unknowns)[:, :, :, 1:]
        drift = np.einsum("j,jcakb,jckb->jcak", cycle.durations, lagged, velocity)
        now = past.times + cycle.params[cycle.field.delay_rows]
        time_between = _time_in_intervals(cycle, now) - _time_in_intervals(cycle, past.times)
        by_stretch = drift @ time_between
        by_stretch[np.arange(count), :, :, np.arange(count)] += sources[..., 0]
        by_params = sources[..., 1:-1] - drift @ (cycle.field.delay_rows[:, None] == self.free)
        right = -np.concatenate([by_stretch, by_params], axis=-1).reshape(nodes, -1)
        bottom = _CONSTRAINT_WEIGHT * constraints
        in_right, in_bottom = np.nonzero(right), np.nonzero(constraints)
        interval = np.arange(count)[:, None]
        phase_columns = np.hstack([index[:, 0], nodes + interval, nodes + (interval - 1) % count])
        parts = [
            (rows, columns % nodes, values),
            (in_right[0], nodes + in_right[1], right[in_right]),
            (nodes + interval, phase_columns, self._phase_conditions()),
            (nodes + count + in_bottom[0], in_bottom[1], bottom[in_bottom]),
        ]
        total = nodes + count + free
        solve = factorise(concatenate_triplets(parts), total)
        return solve(_right_hand_sides(total, -self.residual, free)).T


def concatenate_triplets(parts: Iterable[Triplets]) -> Triplets:
    """The entries of all parts, as three flat arrays."""
    fields = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    rows, columns, values = (np.concatenate(arrays, axis=None) for arrays in fields)
    return rows, columns, values


def factorise(triplets: Triplets, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The LU solver of flat triplets. Raises LinAlgError if they are singular or not finite."""
    rows, columns, values = triplets
    if not np.isfinite(values.sum()):
        raise np.linalg.LinAlgError("not finite")
    if size > _MAX_DENSE_UNKNOWNS:
        try:
            return splu(sparse.csc_array((values, (rows, columns)), (size, size))).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
    matrix = np.bincount(columns * size + rows, values, size * size).reshape(size, size).T
    factors, pivots, singular = lapack.dgetrf(matrix, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("singular")
    return lambda rhs: lapack.dgetrs(factors, pivots, rhs)[0]


def _right_hand_sides(size: int, of_newton: np.ndarray, free: int) -> np.ndarray:
    """A column for Newton's step, and one for the tangent of each constraint."""
    rhs = np.zeros((size, 1 + free), order="F")
    rhs[: of_newton.size, 0] = of_newton.ravel()
    rhs[size - free :, 1:] = _CONSTRAINT_WEIGHT * np.eye(free)
    return rhs


def _time_in_intervals(cycle: Cycle, times: np.ndarray) -> np.ndarray:
    """How long the orbit is in each interval, from time 0 to each of these times."""
    periods, within = np.divmod(times[..., None], cycle.period)
    in_last_period = (within - cycle.mesh[:-1]).clip(0, cycle.durations)
    return np.asarray(periods * cycle.durations + in_last_period)


@lru_cache(maxsize=64)
def _condensed_pattern(count: int, points: int, size: int, free: int) -> tuple[np.ndarray, ...]:
    """The indices in a move of the unknowns that condensation keeps, and its sparsity pattern."""
    mesh, total = np.arange(count * size).reshape(count, size), count * (size + 1) + free
    stretch = count * size + np.arange(count)[:, None]
    params = np.arange(total - free, total)
    known, zero = np.hstack([mesh, stretch, np.tile(params, (count, 1))]), np.zeros(1)
    parts = [
        (mesh[..., None], known[:, None], zero),  # an interval's last node
        (mesh, np.roll(mesh, -1, axis=0), zero),  # equals the next mesh point
        (stretch, np.hstack([mesh, stretch, np.roll(stretch, 1)]), zero),  # the phase conditions
        (params[:, None], np.arange(total), zero),  # the constraints
    ]
    rows, columns, _ = concatenate_triplets(parts)
    first_nodes = mesh + mesh[:, :1] * (points - 1)
    return np.append(first_nodes, count * points * size + np.arange(count + free)), rows, columns


def linearise(cycle: Cycle, free: ParamRows = ()) -> Linearised:
    """The equations at a cycle. They are NaN if an absent population has an inflow there."""
    field, rule, delayed = cycle.field, polynomials.collocation_rule(cycle.stiff), None
    if field.discrete:
        jet = field.jet(cycle.nodes[:, :, None], cycle.params, free)
        residual = cycle.all_nodes[:, 1:] - jet.rate[..., field.unknowns]
        residual -= TURN * np.rint(residual / TURN) * field.angle
    else:
        now = np.concatenate([rule.values @ cycle.all_nodes, cycle.nodes[:, :1]], axis=1)
        stack = now[:, :, None]
        if field.delayed:
            delayed, earlier = _delayed_values(cycle, rule)
            stack = np.concatenate([stack, earlier[:, [*range(DEGREE), 0]]], axis=2)
        jet = field.jet(stack, cycle.params, free)
        rate = jet.rate[:, :DEGREE, field.unknowns]
        residual = rule.slopes @ cycle.all_nodes - cycle.durations[:, None, None] * rate
    absent = np.flatnonzero(~field.present)
    if field.invaders and (np.abs(jet.rate[..., absent]) > NEGLIGIBLE).any():
        residual = residual * np.nan
    return Linearised(
        cycle=cycle, free=free, rule=rule, jet=jet, delayed=delayed, residual=residual
    )


def _delayed_values(cycle: Cycle, rule: CollocationRule) -> tuple[DelayedPoints, np.ndarray]:
    now = cycle.mesh[:-1, None] + cycle.durations[:, None] * rule.points
    times = now[..., None] - cycle.params[cycle.field.delay_rows]
    periods, interval, place = cycle.locate(times)
    weights = polynomials.lagrange_basis(place)
    values = (weights[..., None, :] @ cycle.all_nodes[interval])[..., 0, :]
    values = values + periods[..., None] * cycle.turns
    return DelayedPoints(times, periods, interval, weights), values


class CycleSolution(NamedTuple):
    cycle: Cycle
    linear: Linearised  # before Newton's last step
    tangents: Float[np.ndarray, "free unknowns"]  # one for each constraint


def step_units(cycle: Cycle, of_params: np.ndarray) -> CycleMove:
    """The most that one step along a branch may change each unknown."""
    return cycle.pack(STATE_UNIT * cycle.node_scales, _STRETCH_UNIT, of_params)


def newton(
    guess: Cycle, free: ParamRows, constraints: Constraints, unit: CycleMove, iterations: int = 8
) -> CycleSolution | None:
    """Run a damped Newton's method, with moves on which the constraints vanish."""
    cycle, previous = guess, np.inf
    for remaining in reversed(range(iterations)):
        linear = linearise(cycle, free)
        try:
            moves = linear.solve(constraints)
        except np.linalg.LinAlgError:
            return None
        length = float(np.abs(moves[0] / unit).max())
        if not np.isfinite(length) or remaining < 6 and length > max(previous, _ROUNDING_STEP):
            return None
        cycle = cycle.moved(moves[0] * min(1.0, _MAX_NEWTON_MOVE / (length or 1.0)), free)
        stagnates = previous / 4 < length < _ROUNDING_STEP and previous < _ROUNDING_STEP
        if length < _COLLOCATION_TOL or stagnates:
            return CycleSolution(cycle, linear, tangents=moves[1:])
        previous = length
    return None
