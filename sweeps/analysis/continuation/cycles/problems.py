"""The corrector: for cycles in one parameter, or for those at a bifurcation in two.

With two parameters the cycles form a surface, and a bifurcation is the zero of a test function on
it. That function's derivatives are differences along the surface, so one method serves every kind,
with or without delays, and the model needs no second derivatives.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sweeps.analysis.continuation.cycles import adaptation, collocation, floquet
from sweeps.analysis.continuation.cycles.adaptation import MESH_TOL, LocalRates, mesh_need
from sweeps.analysis.continuation.cycles.collocation import Constraints, CycleSolution, linearise
from sweeps.analysis.continuation.cycles.cycle import Cycle, CycleMove
from sweeps.analysis.continuation.cycles.field import ParamRows
from sweeps.analysis.findings import format_values
from sweeps.grid import Axis
from sweeps.model import Model
from sweeps.model.definition import param_rows

UNITS_PER_AXIS = 24  # the longest step crosses an axis in this many
_MAX_LOG_UNIT = 0.25  # of a value on a logarithmic axis
_TEST_DIFFERENCE = 1e-4  # units: the step of a test function's finite differences
_SHALLOW_SLOPE = 0.1  # a smaller slope, as near a Bautin point, needs central differences
_SECANT_TOL = 1e-6  # units
_SECANT_STEPS = 7
_WORTH_COARSENING = 0.75  # a mesh is coarsened only if that leaves this fraction of it, or less

TangentBasis = Float[np.ndarray, "free unknowns"]
"""The tangent and, with two parameters, a move across it along the surface of cycles."""


@dataclass(frozen=True, eq=False)
class FreeParams:
    """The free parameters, with their bounds."""

    axes: tuple[Axis, ...]
    rows: ParamRows
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(model: Model, axes: Sequence[Axis]) -> "FreeParams":
        low, high = np.array([(axis.values.min(), axis.values.max()) for axis in axes]).T
        rows = tuple(param_rows(model, (axis.name for axis in axes)))
        return FreeParams(tuple(axes), rows, low, high)

    def only(self, index: int) -> "FreeParams":
        kept = slice(index, index + 1)
        return FreeParams(self.axes[kept], self.rows[kept], self.low[kept], self.high[kept])

    def values(self, cycle: Cycle) -> np.ndarray:
        return cycle.params[list(self.rows)]

    def unit(self, cycle: Cycle) -> np.ndarray:
        return self.unit_at(self.values(cycle))

    def unit_at(self, values: np.ndarray) -> np.ndarray:
        """The longest step of each parameter at these values."""
        relative, absolute = self._units
        return np.asarray(relative * np.abs(values) + absolute)

    def in_bounds(self, cycle: Cycle) -> bool:
        values, slack = self.values(cycle), 1e-9 * self.unit(cycle)
        return bool(((values >= self.low - slack) & (values <= self.high + slack)).all())

    def format(self, cycle: Cycle) -> str:
        return f"{format_values(self.axes, self.values(cycle))} (period {cycle.period:.6g})"

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each axis's relative and absolute unit. Only a logarithmic axis has a relative one."""
        spans = [np.ptp(np.log(axis.values) if axis.log else axis.values) for axis in self.axes]
        log, units = [axis.log for axis in self.axes], np.divide(spans, UNITS_PER_AXIS)
        return np.where(log, np.minimum(units, _MAX_LOG_UNIT), 0.0), np.where(log, 0.0, units)


class Metric:
    """Measures moves from a cycle. All mesh points weigh the same, in a jump as in a slow phase."""

    def __init__(self, cycle: Cycle, free: FreeParams) -> None:
        self.unit = collocation.step_units(cycle, free.unit(cycle))
        weight = 1 / len(cycle.durations)
        on_mesh = weight * (np.arange(cycle.nodes.shape[1]) == 0)[:, None]
        self.weights = cycle.pack(on_mesh, weight, np.ones(len(free.rows))) / self.unit**2

    def dot(self, one: CycleMove, other: CycleMove) -> float:
        return float(one * self.weights @ other)

    def cosine(self, one: CycleMove, other: CycleMove) -> float:
        return float(self.dot(one, other) / np.sqrt(self.dot(one, one) * self.dot(other, other)))

    def max_norm(self, move: CycleMove) -> float:
        """The largest change of any unknown, in units."""
        return float(np.abs(move / self.unit).max())


class Signature(NamedTuple):
    """Numbers that tell cycles apart whatever their meshes and phases."""

    values: np.ndarray  # the parameters, log(period), and the coordinates' means and deviations
    scales: np.ndarray

    def offset_of(self, other: "Signature") -> np.ndarray:
        return np.asarray((other.values - self.values) / self.scales)


@dataclass(frozen=True, eq=False, kw_only=True)
class CyclePoint:
    """A cycle on a branch or curve, with its tangent and its stability."""

    cycle: Cycle
    free: FreeParams
    metric: Metric
    basis: TangentBasis  # each row is one unit long
    spectrum: floquet.FloquetSpectrum
    rates: LocalRates

    @property
    def tangent(self) -> CycleMove:
        return np.asarray(self.basis[0])

    @cached_property
    def values(self) -> np.ndarray:
        return self.free.values(self.cycle)

    @cached_property
    def need(self) -> adaptation.MeshNeed:
        return mesh_need(self.cycle, self.rates)

    @cached_property
    def heading(self) -> np.ndarray:
        """The parameters' part of the tangent, in units."""
        count = len(self.basis)
        return np.asarray(self.tangent[-count:] / self.metric.unit[-count:])

    def reversed(self) -> "CyclePoint":
        return replace(self, basis=-self.basis)

    @cached_property
    def signature(self) -> Signature:
        cycle = self.cycle
        nodes, scale, angle = cycle.all_nodes, cycle.scale, cycle.field.angle
        if angle.any():
            nodes = np.dstack([np.where(angle, np.cos(nodes), nodes), np.sin(nodes[..., angle])])
            scale = np.append(scale, scale[angle])
        mean = cycle.mean(nodes)
        deviation = np.sqrt(cycle.mean((nodes - mean) ** 2))
        scale = np.maximum(scale, deviation)
        return Signature(
            np.concatenate([self.values, [np.log(cycle.period)], mean, deviation]),
            np.concatenate([self.free.unit(cycle) * UNITS_PER_AXIS / 2, [1.0], scale, scale]),
        )


@dataclass(frozen=True)
class CycleTest:
    """The test function of one kind of bifurcation of cycles."""

    kind: str
    group: int = 0  # of invaders, for a transcritical bifurcation

    def __call__(self, linear: collocation.Linearised) -> float:
        if self.kind == "cycle_transcritical":
            return floquet.invasion_exponent(linear, linear.cycle.field.invaders[self.group])
        logs = floquet.exponents(linear)
        if self.kind == "neimark_sacker":
            pairs = logs[(logs.imag > 0) & (logs.imag < np.pi)].real
            return float(pairs[np.abs(pairs).argmin()]) if pairs.size else np.nan
        # Near its zero this is a multiple of det(M -+ I), which is smooth where multipliers meet.
        angle = np.pi * (self.kind == "period_doubling")
        gaps = np.sort(np.hypot(logs.real, np.abs(logs.imag) - angle))
        num_beyond = ((np.abs(logs.imag) == angle) & (logs.real > 0)).sum()
        return float(-((-1) ** num_beyond) * gaps[0] * np.minimum(gaps[1:], 1).prod())


@dataclass(frozen=True, eq=False)
class CycleProblem:
    """The cycles in one free parameter, or in two those at which the `test` function vanishes."""

    free: FreeParams
    test: CycleTest | None = None

    def solve(
        self, guess: Cycle, basis: TangentBasis, pinned: int | None = None, iterations: int = 8
    ) -> CyclePoint | None:
        """Correct a guess on the hyperplane normal to the tangent, or with a parameter `pinned`."""
        metric, rows = Metric(guess, self.free), self.free.rows
        constraints = basis * metric.weights
        constraints /= (constraints * basis).sum(axis=1, keepdims=True)
        if pinned is not None:
            column = pinned - len(basis)
            constraints[0], constraints[0, column] = 0.0, 1 / metric.unit[column]
        try:
            solution = collocation.newton(guess, rows, constraints, metric.unit, iterations)
            if solution is not None and self.test is not None:
                solution = self._zero_of(self.test, solution, constraints, metric)
            if solution is None:
                return None
            rates = adaptation.local_rates(solution.linear, guess.field.unknowns)
            spectrum = floquet.spectrum(solution.linear, rates)
        except np.linalg.LinAlgError:
            return None
        basis = solution.tangents * np.sign(metric.dot(solution.tangents[0], basis[0]))
        basis /= np.abs(basis / metric.unit).max(axis=1, keepdims=True)
        if not np.isfinite(basis).all():
            return None
        cycle = solution.cycle
        return CyclePoint(
            cycle=cycle, free=self.free, metric=metric, basis=basis, spectrum=spectrum, rates=rates
        )

    def adapt(self, point: CyclePoint, tolerance: float = MESH_TOL) -> CyclePoint | None:
        """The point on the best mesh on which it converges; None if it needs too many intervals."""
        for attempt in range(adaptation.MAX_ADAPTATIONS):
            cycle = point.cycle
            need = point.need if tolerance == MESH_TOL else mesh_need(cycle, point.rates, tolerance)
            if (is_met := need.is_met(cycle)) and (attempt or not need.allows_coarsening()):
                break
            if (adapted := adaptation.adapt_mesh(cycle, need, point.basis)) is None:
                return None
            guess, basis = adapted
            if is_met and len(guess.durations) > _WORTH_COARSENING * len(cycle.durations):
                break
            on_bound = (point.values == self.free.low) | (point.values == self.free.high)
            pinned = int(on_bound.argmax()) if on_bound.any() else None
            if (solved := self.solve(guess, basis, pinned, iterations=12)) is None:
                break
            point = solved
        return point

    def _test_and_slopes(
        self, test: CycleTest, solution: CycleSolution, metric: Metric
    ) -> tuple[float, np.ndarray]:
        """The test function, and its derivative along each of the solution's tangents."""
        cycle, rows = solution.linear.cycle, self.free.rows
        steps = _TEST_DIFFERENCE / np.array(list(map(metric.max_norm, solution.tangents)))

        def displaced(sign: int) -> np.ndarray:
            moves = sign * steps[:, None] * solution.tangents
            return np.array([test(linearise(cycle.moved(move, rows))) for move in moves])

        value, ahead = test(solution.linear), displaced(1)
        if np.abs(ahead - value).max() > _SHALLOW_SLOPE * _TEST_DIFFERENCE:
            return value, (ahead - value) / steps
        return value, (ahead - displaced(-1)) / (2 * steps)

    def _zero_of(
        self, test: CycleTest, solution: CycleSolution, constraints: Constraints, metric: Metric
    ) -> CycleSolution | None:
        """Bring the test function to zero by the secant method, across the curve."""
        value, (slope_along, slope) = self._test_and_slopes(test, solution, metric)
        ratio, rows = slope_along / slope, self.free.rows
        for iteration in range(_SECANT_STEPS):
            (along, across), shift = solution.tangents, -value / slope
            length = abs(shift) * metric.max_norm(across)
            if not length < 1:
                return None
            if length < _SECANT_TOL:
                tangent = along - ratio * across
                overlap = metric.dot(across, tangent) / metric.dot(tangent, tangent)
                return solution._replace(tangents=np.array([tangent, across - overlap * tangent]))
            guess = solution.cycle.moved(shift * across, rows)
            if (nearer := collocation.newton(guess, rows, constraints, metric.unit)) is None:
                return None
            solution, previous = nearer, value
            if iteration:
                value = test(solution.linear)
                slope = (value - previous) / shift
            else:  # nearly there, so these slopes give the tangent too
                value, (slope_along, slope) = self._test_and_slopes(test, solution, metric)
                ratio = slope_along / slope
        return None
