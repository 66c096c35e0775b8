"""Curves of solutions of m algebraic equations in m + 1 unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sweeps.analysis.continuation import arclength
from sweeps.analysis.continuation.arclength import ArclengthLimits, Correction, End, Prediction

Vector = Float[np.ndarray, " unknowns"]
Vectors = Float[np.ndarray, "points unknowns"]
ResidualAndJacobian = Callable[[Vector], tuple[np.ndarray, np.ndarray]]

STATE_STEP = 0.1  # the unit of a state, as a fraction of its size
RESOLUTION = 1e-4  # units: points this near are the same, and a curve ends this near to a zero
MAX_POINTS = 4000  # in each direction along a curve
_CURVE_STEPS = arclength.StepControl(
    ds=0.25,
    ds_min=1e-9,  # a shorter step, or distance to a bound, is lost in rounding
    max_steps=MAX_POINTS - 1,
    max_error=0.1,
    target_error=0.1 / 3,
    min_cosine=0.985,
    proportional=False,
)
_MAX_STATE_RATIO = 1e7  # a curve ends when a state is this many times its typical and first size
_CORRECTOR_TOL = 1e-7  # a Newton step this small leaves an error of about its square
_SWITCH_ITERATIONS = 20  # Newton's method is slow beside a singular point
_TOWARDS_ZERO = 0.8  # the fraction of a positive unknown that one step may remove
_STALL_AT_BOUND = 1e-3  # a curve that stalls this close to a bound has reached it
_NEAR_CURVE = 0.3  # units: farther than this from its chords, a point cannot be on a curve


class Oriented(NamedTuple):
    """A solution, with the tangent of its curve."""

    point: Vector
    tangent: Vector


@dataclass(frozen=True, eq=False, kw_only=True)
class AlgebraicProblem:
    """Equations, with the unit and the bounds of each unknown."""

    equations: ResidualAndJacobian
    relative: Vector  # the unit is relative * |unknown| + absolute
    absolute: Vector
    lower: Vector
    upper: Vector
    positive: np.ndarray  # which unknowns must stay above zero

    def unit(self, point: Vector) -> Vector:
        return self.relative * np.abs(point) + self.absolute

    def in_bounds(self, point: Vector) -> bool:
        slack = _CURVE_STEPS.ds_min * self.unit(point)
        inside = (point >= self.lower - slack) & (point <= self.upper + slack)
        return bool(inside.all() and (point[self.positive] > 0).all())

    def solve(self, guess: Vector, normal: Vector, max_iterations: int = 8) -> Oriented | None:
        """Run Newton's method on the hyperplane through `guess` with this `normal`."""
        unit, point = self.unit(guess), guess
        # The bordered matrix gives Newton's step and the tangent from two right-hand sides.
        matrix, rhs = np.empty((len(guess), len(guess))), np.zeros((len(guess), 2))
        matrix[-1], rhs[-1, 1] = _normalised(normal / unit), 1.0
        for _ in range(max_iterations):
            residual, jacobian = self.equations(point)
            scaled = jacobian * unit
            norm = np.abs(scaled).sum(axis=1)
            matrix[:-1], rhs[:-1, 0] = scaled / norm[:, None], -residual / norm
            try:
                step, tangent = np.linalg.solve(matrix, rhs).T
            except np.linalg.LinAlgError:
                return None
            if not np.isfinite(step).all():
                return None
            point = point + step * unit
            if np.abs(step).max() < _CORRECTOR_TOL:
                return Oriented(point, _normalised(tangent) * unit)
        return None

    def switch_branch(self, singular: Vector, move: Vector) -> Oriented | None:
        """A solution that is a small `move` from a singular point, and within one unit of it."""
        if (new := self.solve(singular + move, move, _SWITCH_ITERATIONS)) is None:
            return None
        is_near = np.abs((new.point - singular) / self.unit(singular)).max() < 1
        return new if is_near and self.in_bounds(new.point) else None

    def null_space(self, point: Vector, count: int) -> Vectors:
        """The Jacobian's last `count` right singular vectors, one unit long; NaN if unknown."""
        unit = self.unit(point)
        scaled = self.equations(point)[1] * unit
        if not np.isfinite(scaled).all():
            return np.full((count, len(point)), np.nan)
        return (np.linalg.svd(scaled).Vh if len(scaled) else np.eye(1))[-count:] * unit

    def distances_to_zero(self, point: Vector, tangent: Vector) -> Vector:
        """The arclength along the tangent at which each positive unknown vanishes."""
        return np.where(self.positive & (tangent < 0), -point / tangent, np.inf)

    def distances_to_bounds(self, point: Vector, tangent: Vector) -> Vector:
        moving = np.abs(tangent) > _CURVE_STEPS.ds_min * self.unit(point)
        bound = np.where(tangent > 0, self.upper, self.lower)
        return np.where(moving, (bound - point) / tangent, np.inf)


@dataclass(frozen=True, eq=False)
class SolutionCurve:
    """A traced curve. A position along it is a number from 0 to the index of its last point."""

    problem: AlgebraicProblem
    points: Vectors
    tangents: Vectors
    ends: tuple[End, End]

    def at(self, position: float) -> Vector:
        """The solution at a position, or its cubic Hermite interpolant if it is singular."""
        index = int(np.clip(position, 0, len(self.points) - 2))
        s, ends = position - index, self.points[index : index + 2]
        if s in (0, 1):
            return ends[int(s)]
        chord, unit = ends[1] - ends[0], self.problem.unit(ends.mean(axis=0))
        first, last = (
            tangent * np.linalg.norm(chord / unit) / np.linalg.norm(tangent / unit) - chord
            for tangent in self.tangents[index : index + 2]
        )
        guess = ends[0] + s * chord + s * (1 - s) * ((1 - s) * first - s * last)
        solution = self.problem.solve(guess, chord)
        return guess if solution is None else solution.point

    def contains(self, point: Vector) -> bool:
        """Whether a solution of the same equations lies on this curve."""
        unit = self.problem.unit(point)
        starts, chords = (self.points[:-1] - point) / unit, np.diff(self.points, axis=0) / unit
        fractions = np.clip(-(starts * chords).sum(axis=1) / (chords**2).sum(axis=1), 0, 1)
        distances = np.linalg.norm(starts + fractions[:, None] * chords, axis=1)
        for index in np.argsort(distances)[:3]:
            if distances[index] > _NEAR_CURVE:
                break
            near, chord = (self.at(index + fractions[index]) - point) / unit, chords[index]
            across = near - chord * (near @ chord) / (chord @ chord)
            solution = self.problem.solve(point + across * unit, chord * unit)
            gap = near if solution is None else (solution.point - point) / unit
            if np.abs(gap).max() < RESOLUTION:
                return True
        return False

    def limit(self, end: int) -> Vector:
        """The first (0) or last (-1) point, extrapolated to the zero that it stops short of."""
        point, outward = self.points[end], self.tangents[end] * (1 if end else -1)
        if self.ends[end] != End.VANISHED:
            return point
        to_zero = self.problem.distances_to_zero(point, outward)
        return np.where(to_zero <= 1.5 * to_zero.min(), 0.0, point + to_zero.min() * outward)


def trace_curve(
    problem: AlgebraicProblem, seed: Vector, direction: Vector | None = None
) -> SolutionCurve | None:
    """Follow the curve through a solution both ways; None if the equations are singular there."""
    start = problem.solve(seed, problem.null_space(seed, 1)[0] if direction is None else direction)
    if start is None or not problem.in_bounds(start.point):
        return None
    forward = _HalfCurve(problem, start)
    solutions, first_end = forward.solutions, End.LOOP
    if (last_end := forward.follow()) != End.LOOP:
        backward = _HalfCurve(problem, Oriented(start.point, -start.tangent))
        first_end = backward.follow()
        before = [Oriented(point, -tangent) for point, tangent in backward.solutions[:0:-1]]
        solutions = before + solutions
    return _curve(problem, solutions, (first_end, last_end)) if len(solutions) > 1 else None


class _HalfCurve:
    """The `ContinuationProblem` of a curve, in the direction of the tangent at its start."""

    def __init__(self, problem: AlgebraicProblem, start: Oriented) -> None:
        self.problem, self.solutions = problem, [start]
        self.max_size = _MAX_STATE_RATIO * problem.unit(start.point) / STATE_STEP

    def follow(self) -> End:
        end = arclength.continue_branch(self, self.solutions[0], _CURVE_STEPS)
        to_bound = self.problem.distances_to_bounds(*self.solutions[-1]).min()
        return End.BOUND if end == End.STALLED and to_bound < _STALL_AT_BOUND else end

    def adapt(self, point: Oriented) -> Oriented:
        return point

    def limits(self, point: Oriented, ds: float) -> ArclengthLimits | End:
        to_zero = self.problem.distances_to_zero(*point).min()
        to_bounds = self.problem.distances_to_bounds(*point)
        if to_bounds.min() < _CURVE_STEPS.ds_min:
            return End.BOUND
        if to_zero < RESOLUTION:
            return End.VANISHED
        if (np.isinf(self.problem.upper) & (np.abs(point.point) > self.max_size)).any():
            return End.UNBOUNDED
        return ArclengthLimits(to_bounds, ds_max=_TOWARDS_ZERO * to_zero)

    def correct(self, prediction: Prediction[Oriented]) -> Correction[Oriented] | None:
        problem, (point, tangent), bound = self.problem, prediction.origin, prediction.bound
        guess = point + prediction.ds * tangent
        normal = tangent if bound is None else tangent * (np.arange(len(point)) == bound)
        if (new := problem.solve(guess, normal)) is None or not problem.in_bounds(new.point):
            return None
        if (new.point < guess / 2)[problem.positive].any():  # it fell onto a boundary branch
            return None
        unit = problem.unit(guess)
        error = float(np.linalg.norm((new.point - guess) / unit)) / prediction.ds
        return Correction(new, error, _normalised(new.tangent / unit) @ _normalised(tangent / unit))

    def accept(self, origin: Oriented, point: Oriented) -> End | None:
        closes = len(self.solutions) >= 8 and self._passes_start(origin, point)
        self.solutions.append(self.solutions[0] if closes else point)
        return End.LOOP if closes else None

    def _passes_start(self, origin: Oriented, new: Oriented) -> bool:
        start, tangent = self.solutions[0]
        step, unit = _curve(self.problem, [origin, new], (End.LOOP,) * 2), self.problem.unit(start)
        offsets = (step.points - start) / unit
        before, after = offsets @ (tangent / unit)
        return bool(before < 0 <= after and np.abs(offsets).max() < 2 and step.contains(start))


def _curve(
    problem: AlgebraicProblem, solutions: list[Oriented], ends: tuple[End, End]
) -> SolutionCurve:
    points, tangents = map(np.array, zip(*solutions, strict=True))
    return SolutionCurve(problem, points, tangents, ends)


def _normalised(vector: Vector) -> Vector:
    return vector / np.linalg.norm(vector)
