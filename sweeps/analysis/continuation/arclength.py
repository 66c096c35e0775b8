"""Pseudo-arclength continuation of m equations in m + 1 unknowns.

Lengths are measured in a local unit per unknown, which is the most that one step may change it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " unknowns"]  # or a direction, or a number for each unknown
Points = Float[np.ndarray, "points unknowns"]
Equations = Callable[[Point], tuple[np.ndarray, np.ndarray]]
"""The residual and its Jacobian at a point."""

STATE_STEP = 0.1  # the unit of a state: the share of it that one step may change
AT_ZERO = 1e-4  # units: a path ends this near to where a positive unknown vanishes
MAX_POINTS = 4000  # in each direction along a path
_UNBOUNDED = 1e7  # a path ends when a state is this many times its typical and its starting size
_CORRECTED = 1e-7  # a corrector step this small leaves an error of about its square
_CORRECTIONS = 8
_SWITCH_CORRECTIONS = 20  # Newton's method is slow beside a singular point
_FIRST_STEP = 0.25
_MISS = 0.1  # the corrector may move a point by this share of the step
_TURN = 0.985  # the least cosine between successive tangents
_TOWARDS_ZERO = 0.8  # the share of a positive unknown that one step may remove
_NO_LENGTH = 1e-9  # a shorter step, or way to an edge, is lost in rounding
_NEAR_EDGE = 1e-3  # a path that stalls this close to an axis's end has reached it
_NEAR_PATH = 0.3  # farther than this from its chords, a point cannot be on a path


class End(Enum):
    """Why a path ends."""

    EDGE = auto()  # of an axis
    ZERO = auto()  # a positive unknown vanishes
    INFINITY = auto()
    LOOP = auto()
    STALLED = auto()
    TOO_LONG = auto()


@dataclass(frozen=True, eq=False)
class Problem:
    """Equations, and for each unknown its unit and where it may go."""

    equations: Equations
    relative: Point  # the unit is relative * |unknown| + absolute
    absolute: Point
    lower: Point
    upper: Point
    positive: np.ndarray

    def unit(self, point: Point) -> np.ndarray:
        return self.relative * np.abs(point) + self.absolute

    def holds(self, point: Point) -> bool:
        """Whether the point is within bounds."""
        slack = _NO_LENGTH * self.unit(point)
        inside = (point >= self.lower - slack) & (point <= self.upper + slack)
        return bool(inside.all() and (point[self.positive] > 0).all())

    def correct(
        self, guess: Point, normal: Point, corrections: int = _CORRECTIONS
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The solution on the plane through `guess` across `normal`, and a tangent there."""
        unit, point = self.unit(guess), guess
        matrix, right = np.empty((len(guess), len(guess))), np.zeros((len(guess), 2))
        matrix[-1], right[-1, 1] = _normalised(normal / unit), 1.0
        for _ in range(corrections):
            residual, jacobian = self.equations(point)
            scaled = jacobian * unit
            norm = np.abs(scaled).sum(axis=1)
            matrix[:-1], right[:-1, 0] = scaled / norm[:, None], -residual / norm
            try:
                step, tangent = np.linalg.solve(matrix, right).T
            except np.linalg.LinAlgError:
                return None
            if not np.isfinite(step).all():
                return None
            point = point + step * unit
            if np.abs(step).max() < _CORRECTED:
                return point, _normalised(tangent) * unit
        return None

    def beside(self, point: Point, direction: Point) -> tuple[np.ndarray, ...] | None:
        """A solution within one unit of a singular point and this far from it, and its tangent."""
        found = self.correct(point + direction, direction, _SWITCH_CORRECTIONS)
        near = found and np.abs((found[0] - point) / self.unit(point)).max() < 1
        return found if found and near and self.holds(found[0]) else None

    def directions(self, point: Point, count: int) -> np.ndarray:
        """The `count` directions that change the residual least, of length one; NaN if unknown."""
        unit = self.unit(point)
        scaled = self.equations(point)[1] * unit
        if not np.isfinite(scaled).all():
            return np.full((count, len(point)), np.nan)
        return (np.linalg.svd(scaled)[2] if len(scaled) else np.eye(1))[-count:] * unit


@dataclass(frozen=True, eq=False)
class Path:
    """A traced curve. A position along it is a number from 0 to the index of its last point."""

    problem: Problem
    points: Points
    tangents: Points
    ends: tuple[End, End]

    def at(self, position: float) -> np.ndarray:
        """The solution at a position; interpolated if it is a singular point."""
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
        corrected = self.problem.correct(guess, chord)
        return guess if corrected is None else corrected[0]

    def passes(self, point: Point) -> bool:
        """Whether a solution lies on this path."""
        unit = self.problem.unit(point)
        starts, chords = (self.points[:-1] - point) / unit, np.diff(self.points, axis=0) / unit
        shares = np.clip(-(starts * chords).sum(axis=1) / (chords**2).sum(axis=1), 0, 1)
        gaps = starts + shares[:, None] * chords
        distances = np.linalg.norm(gaps, axis=1)
        for index in np.argsort(distances)[:3]:
            if distances[index] > _NEAR_PATH:
                break
            near, chord = (self.at(index + shares[index]) - point) / unit, chords[index]
            across = near - chord * (near @ chord) / (chord @ chord)
            corrected = self.problem.correct(point + across * unit, chord * unit)
            landed = near if corrected is None else (corrected[0] - point) / unit
            if np.abs(landed).max() < AT_ZERO:
                return True
        return False

    def limit(self, end: int) -> np.ndarray:
        """Where the first (0) or last (-1) end tends, if it stops just short of a zero."""
        point, outward = self.points[end], self.tangents[end] * (1 if end else -1)
        if self.ends[end] != End.ZERO:
            return point
        room = _room_to_zero(self.problem, point, outward)
        return np.where(room <= 1.5 * room.min(), 0.0, point + room.min() * outward)


def trace(problem: Problem, seed: Point, towards: Point | None = None) -> Path | None:
    """The whole path through a solution, or None if the equations are singular there."""
    start = problem.correct(seed, problem.directions(seed, 1)[0] if towards is None else towards)
    if start is None or not problem.holds(start[0]):
        return None
    points, tangents, last = _march(problem, *start)
    first = End.LOOP
    if last != End.LOOP:
        before, backwards, first = _march(problem, start[0], -start[1])
        points = before[:0:-1] + points
        tangents = [-tangent for tangent in backwards[:0:-1]] + tangents
    if len(points) < 2:
        return None
    return Path(problem, np.array(points), np.array(tangents), (first, last))


def _march(
    problem: Problem, start: Point, heading: Point
) -> tuple[list[np.ndarray], list[np.ndarray], End]:
    points, tangents, step = [start], [heading], _FIRST_STEP
    huge = _UNBOUNDED * problem.unit(start) / STATE_STEP
    while len(points) < MAX_POINTS:
        point, tangent = points[-1], tangents[-1]
        to_zero = _room_to_zero(problem, point, tangent).min()
        to_edge = _room_to_edge(problem, point, tangent)
        if to_edge.min() < _NO_LENGTH:
            return points, tangents, End.EDGE
        if to_zero < AT_ZERO:
            return points, tangents, End.ZERO
        if (np.isinf(problem.upper) & (np.abs(point) > huge)).any():
            return points, tangents, End.INFINITY
        if step < _NO_LENGTH:
            return points, tangents, End.EDGE if to_edge.min() < _NEAR_EDGE else End.STALLED
        length = min(step, _TOWARDS_ZERO * to_zero, to_edge.min())
        normal = tangent * (to_edge == length) if length == to_edge.min() else tangent
        taken = _step(problem, point, tangent, length, normal)
        if taken is None:
            step = length / 2
            continue
        points.append(taken[0])
        tangents.append(taken[1])
        step = min(1.0, length * (2.0 if taken[2] < _MISS / 3 else 1.0))
        last = Path(problem, np.array(points[-2:]), np.array(tangents[-2:]), (End.LOOP, End.LOOP))
        if len(points) > 8 and _closes(last, start, heading):
            return [*points[:-1], start], [*tangents[:-1], heading], End.LOOP
    return points, tangents, End.TOO_LONG


def _step(
    problem: Problem, point: Point, tangent: Point, length: float, normal: Point
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The next point, its tangent and the corrector's share of the step; None if in doubt."""
    guess = point + length * tangent
    corrected = problem.correct(guess, normal)
    if corrected is None or not problem.holds(corrected[0]):
        return None
    (new, heading), unit = corrected, problem.unit(guess)
    miss = float(np.linalg.norm((new - guess) / unit)) / length
    turn = _normalised(heading / unit) @ _normalised(tangent / unit)
    fell_to_boundary = (new < guess / 2)[problem.positive].any()
    return None if miss > _MISS or turn < _TURN or fell_to_boundary else (new, heading, miss)


def _closes(last_step: Path, start: Point, heading: Point) -> bool:
    unit = last_step.problem.unit(start)
    offsets = (last_step.points - start) / unit
    before, after = offsets @ (heading / unit)
    return bool(before < 0 <= after and np.abs(offsets).max() < 2 and last_step.passes(start))


def _room_to_zero(problem: Problem, point: Point, tangent: Point) -> np.ndarray:
    return np.where(problem.positive & (tangent < 0), -point / tangent, np.inf)


def _room_to_edge(problem: Problem, point: Point, tangent: Point) -> np.ndarray:
    moving = np.abs(tangent) > _NO_LENGTH * problem.unit(point)
    edge = np.where(tangent > 0, problem.upper, problem.lower)
    return np.where(moving, (edge - point) / tangent, np.inf)


def _normalised(vector: Point) -> np.ndarray:
    return vector / np.linalg.norm(vector)
