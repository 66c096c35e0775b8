"""What is continued: cycles in one parameter, or those at a bifurcation in two.

With two parameters the cycles form a surface, and a bifurcation is the zero of a test function on
it. The test's slopes are differences along the surface, so one method serves every kind, with or
without delays, and the model needs no second derivatives.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sweeps.analysis.cycles import floquet
from sweeps.analysis.cycles.adaptation import ROUNDS, TOLERANCE, Need, Pace, adapted, need_of, pace
from sweeps.analysis.cycles.collocation import Linearised, Solution, linearise, newton, units
from sweeps.analysis.cycles.cycle import Cycle, Move
from sweeps.analysis.cycles.field import Rows
from sweeps.grid import Axis
from sweeps.model import Model
from sweeps.model.definition import param_rows

STEPS_PER_AXIS = 24  # the longest step crosses an axis in this many
_LONGEST_RATIO = 0.25  # of a value on a logarithmic axis, in one step
_DIFFERENCE = 1e-4  # units: the step of a test's differences
_SHALLOW = 0.1  # a smaller slope, as near a Bautin point, needs central differences
_ON_LOCUS = 1e-6  # units from it
_SECANT_STEPS = 7
_WORTH_COARSENING = 0.75  # of the intervals are left

Frame = Float[np.ndarray, "free unknowns"]
"""The tangent and, with two parameters, a move along the surface of cycles that crosses it."""


@dataclass(frozen=True, eq=False)
class Box:
    """The free parameters, and where they may go."""

    axes: tuple[Axis, ...]
    rows: Rows
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(model: Model, axes: Sequence[Axis]) -> "Box":
        low, high = np.array([(axis.values.min(), axis.values.max()) for axis in axes]).T
        return Box(tuple(axes), tuple(param_rows(model, (axis.name for axis in axes))), low, high)

    def line(self, moving: int) -> "Box":
        own = slice(moving, moving + 1)
        return Box(self.axes[own], self.rows[own], self.low[own], self.high[own])

    def values(self, cycle: Cycle) -> np.ndarray:
        return cycle.params[list(self.rows)]

    def unit(self, cycle: Cycle) -> np.ndarray:
        return self.unit_at(self.values(cycle))

    def unit_at(self, values: np.ndarray) -> np.ndarray:
        """The longest step of each parameter at these values."""
        relative, absolute = self._units
        return np.asarray(relative * np.abs(values) + absolute)

    def holds(self, cycle: Cycle) -> bool:
        values, slack = self.values(cycle), 1e-9 * self.unit(cycle)
        return bool(((values >= self.low - slack) & (values <= self.high + slack)).all())

    def place(self, cycle: Cycle) -> str:
        pairs = zip(self.axes, self.values(cycle), strict=True)
        values = ", ".join(f"{axis.name} = {value:.6g}" for axis, value in pairs)
        return f"{values} (period {cycle.period:.6g})"

    @cached_property
    def _units(self) -> np.ndarray:
        def one(axis: Axis) -> tuple[float, float]:
            if axis.log:
                return min(np.ptp(np.log(axis.values)) / STEPS_PER_AXIS, _LONGEST_RATIO), 0.0
            return 0.0, np.ptp(axis.values) / STEPS_PER_AXIS

        return np.array(list(map(one, self.axes))).T


class Metric:
    """Lengths of moves from a cycle. Only edges count, so a jump weighs as much as a rest."""

    def __init__(self, cycle: Cycle, box: Box) -> None:
        self.unit = units(cycle, box.unit(cycle))
        share = 1 / len(cycle.durations)
        on_edges = share * (np.arange(cycle.nodes.shape[1]) == 0)[:, None]
        self.weights = cycle.move(on_edges, share, np.ones(len(box.rows))) / self.unit**2

    def dot(self, one: Move, other: Move) -> float:
        return float(one * self.weights @ other)

    def cosine(self, one: Move, other: Move) -> float:
        return float(self.dot(one, other) / np.sqrt(self.dot(one, one) * self.dot(other, other)))

    def length(self, move: Move) -> float:
        """The largest change, in units."""
        return float(np.abs(move / self.unit).max())


@dataclass(frozen=True, eq=False)
class Point:
    """A cycle on a path."""

    cycle: Cycle
    box: Box
    metric: Metric
    frame: Frame  # of length one
    spectrum: floquet.Spectrum
    pace: Pace

    @property
    def tangent(self) -> Move:
        return np.asarray(self.frame[0])

    @cached_property
    def values(self) -> np.ndarray:
        return self.box.values(self.cycle)

    @cached_property
    def need(self) -> Need:
        return need_of(self.cycle, self.pace)

    @cached_property
    def heading(self) -> np.ndarray:
        """The parameters' part of the tangent, in units."""
        free = len(self.frame)
        return np.asarray(self.tangent[-free:] / self.metric.unit[-free:])

    def reversed(self) -> "Point":
        return replace(self, frame=-self.frame)

    @cached_property
    def features(self) -> Float[np.ndarray, "2 features"]:
        """Numbers that tell cycles apart whatever their meshes and phases, and their scales.

        They are the parameters, the period's logarithm, and the unknowns' means and deviations.
        """
        cycle = self.cycle
        values, size, angle = cycle.closed, cycle.size, cycle.field.angle
        if angle.any():
            values = np.dstack(
                [np.where(angle, np.cos(values), values), np.sin(values[..., angle])]
            )
            size = np.append(size, size[angle])
        mean = cycle.mean(values)
        spread = np.sqrt(cycle.mean((values - mean) ** 2))
        size = np.maximum(size, spread)
        own = self.values, [np.log(cycle.period)], mean, spread
        scales = self.box.unit(cycle) * STEPS_PER_AXIS / 2, [1.0], size, size
        return np.concatenate([*own, *scales]).reshape(2, -1)


@dataclass(frozen=True)
class Test:
    """A function that vanishes at one kind of bifurcation."""

    kind: str
    group: int = 0  # of the invaders

    def __call__(self, linear: Linearised) -> float:
        if self.kind == "cycle_transcritical":
            return floquet.invasion(linear, linear.cycle.field.invaders[self.group])
        found = floquet.exponents(linear)
        if self.kind == "neimark_sacker":
            pairs = found[(found.imag > 0) & (found.imag < np.pi)].real
            return float(pairs[np.abs(pairs).argmin()]) if pairs.size else np.nan
        # Near its zero this is a multiple of the determinant, which is smooth where two meet.
        angle = np.pi * (self.kind == "period_doubling")
        gaps = np.sort(np.hypot(found.real, np.abs(found.imag) - angle))
        beyond = ((np.abs(found.imag) == angle) & (found.real > 0)).sum()
        return float(-((-1) ** beyond) * gaps[0] * np.minimum(gaps[1:], 1).prod())


@dataclass(frozen=True, eq=False)
class Problem:
    """Cycles in a box of one parameter, or in one of two those at which the `test` vanishes."""

    box: Box
    test: Test | None = None

    def correct(
        self, guess: Cycle, frame: Frame, pinned: int | None = None, iterations: int = 8
    ) -> Point | None:
        """The point across the frame's tangent from the guess, or at its `pinned` parameter."""
        metric = Metric(guess, self.box)
        borders = frame * metric.weights
        borders /= (borders * frame).sum(axis=1, keepdims=True)
        if pinned is not None:
            column = pinned - len(frame)
            borders[0], borders[0, column] = 0.0, 1 / metric.unit[column]
        try:
            found = newton(guess, self.box.rows, borders, metric.unit, iterations)
            if found is not None and self.test is not None:
                found = self._onto_locus(found, borders, metric, self.test)
            if found is None:
                return None
            own = pace(found.linear, guess.field.own)
            spectrum = floquet.spectrum(found.linear, own)
        except np.linalg.LinAlgError:
            return None
        moves = found.tangents * np.sign(metric.dot(found.tangents[0], frame[0]))
        moves /= np.abs(moves / metric.unit).max(axis=1, keepdims=True)
        if not np.isfinite(moves).all():
            return None
        return Point(found.cycle, self.box, metric, moves, spectrum, own)

    def fitted(self, point: Point, tolerance: float = TOLERANCE) -> Point | None:
        """The point on a mesh that suits it, as far as one is found; None if that is too large."""
        for attempt in range(ROUNDS):
            cycle = point.cycle
            need = point.need if tolerance == TOLERANCE else need_of(cycle, point.pace, tolerance)
            if (met := need.is_met(cycle)) and (attempt or not need.is_exceeded()):
                break
            if (other := adapted(cycle, need, point.frame)) is None:
                return None
            if met and len(other[0].durations) > _WORTH_COARSENING * len(cycle.durations):
                break
            on_edge = np.flatnonzero(
                (point.values == self.box.low) | (point.values == self.box.high)
            )
            if (moved := self.correct(*other, next(iter(on_edge.tolist()), None), 12)) is None:
                break
            point = moved
        return point

    def taken_as_solved(self, cycle: Cycle, beside: Point) -> Point:
        """A point at which Newton's method is singular, with the frame of one beside it."""
        return replace(beside, cycle=cycle, spectrum=floquet.spectrum(linearise(cycle)))

    def slopes(self, found: Solution, metric: Metric) -> tuple[float, np.ndarray]:
        """The test, and its slope along each of the solution's tangents."""
        test, at = self.test, found.linear.cycle
        assert test is not None
        steps = _DIFFERENCE / np.array([metric.length(tangent) for tangent in found.tangents])

        def beside(side: int) -> np.ndarray:
            moves = side * steps[:, None] * found.tangents
            return np.array([test(linearise(at.moved(move, self.box.rows))) for move in moves])

        value, ahead = test(found.linear), beside(1)
        if np.abs(ahead - value).max() > _SHALLOW * _DIFFERENCE:
            return value, (ahead - value) / steps
        return value, (ahead - beside(-1)) / (2 * steps)

    def _onto_locus(
        self, found: Solution, borders: np.ndarray, metric: Metric, test: Test
    ) -> Solution | None:
        """The secant method along the second tangent."""
        value, (along, across) = self.slopes(found, metric)
        ratio, slope, rows = along / across, across, self.box.rows
        for count in range(_SECANT_STEPS):
            shift = -value / slope
            length = abs(shift) * metric.length(found.tangents[1])
            if not length < 1:
                return None
            if length < _ON_LOCUS:
                tangent = found.tangents[0] - ratio * found.tangents[1]
                share = metric.dot(found.tangents[1], tangent) / metric.dot(tangent, tangent)
                frame = np.array([tangent, found.tangents[1] - share * tangent])
                return found._replace(tangents=frame)
            guess = found.cycle.moved(shift * found.tangents[1], rows)
            if (nearer := newton(guess, rows, borders, metric.unit)) is None:
                return None
            found, before = nearer, value
            if count:
                value = test(found.linear)
                slope = (value - before) / shift
            else:  # nearly there, so these slopes give the tangent too
                value, (along, slope) = self.slopes(found, metric)
                ratio = along / slope
        return None
