"""Bifurcations on a branch of cycles: where a multiplier or an invader's growth crosses 1.

As for equilibria, each test is continuous: the logarithm of the j-th largest modulus. So a neutral
saddle is no bifurcation, and neither is the rounding that turns a canard's parameter to and fro.
What kind of point a zero is shows once it is located.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq

from sweeps.analysis.cycles.adaptation import TOLERANCE
from sweeps.analysis.cycles.floquet import Spectrum
from sweeps.analysis.cycles.paths import SAME, End, Path, Step
from sweeps.analysis.cycles.problems import Point, Problem, Test

NEUTRAL = 1e-7  # the logarithm of a modulus within this of zero has no sign
_FLAT = 1e-5  # and a test that stays within this over a step is that of a neutral family
# A mesh breaks the symmetry of a pitchfork a little, and leaves a fold that a finer mesh removes.
_IMPERFECT = 1e-2
_JUMP = 1e-3  # a located zero must be this much smaller than the values that bracket it
_REAL = 1e-3  # an angle: rounding splits a double multiplier into a pair by less
_DIP_ROUNDS = 4
_MOST_HALVINGS = 20  # of a step in which a multiplier goes from beyond 1 to beyond -1
_FINER = 1e-2  # on the mesh's tolerance, each time that a point is located again
_LOCATED = 2e-7  # relative: a point that a finer mesh moves by less is accurate
_ROOT = 1e-10  # of a step
_NODES = np.array([-1, -0.6, -0.2, 0.2, 0.6, 1])  # around a branch point, but not on it
_UPRIGHT = 1e-4  # units of the parameter in a step: with fewer, no turn can be seen


@dataclass(frozen=True, eq=False)
class Crossing:
    """A located bifurcation."""

    kind: str
    point: Point
    position: float  # on its path, in steps
    group: int | None  # of the invaders
    unstable_above: bool  # the crossing multiplier, at larger values of the axis
    changes_stability: bool  # every other multiplier is stable

    @property
    def test(self) -> Test:
        return Test(self.kind, self.group or 0)

    def is_same(self, other: "Crossing") -> bool:
        one, two = self.point, other.point
        if self.test != other.test or (one.cycle.field.present != two.cycle.field.present).any():
            return False
        gaps = np.abs(one.features[0] - two.features[0]) / one.features[1]
        return bool(gaps.max() < 10 * SAME)


class _Column(NamedTuple):
    """One test: the multiplier of this rank, or this group of invaders."""

    rank: int
    invader: bool = False

    def of(self, point: Point) -> complex:
        values = point.spectrum.invasion if self.invader else point.spectrum.exponents
        return complex(values[self.rank]) if self.rank < len(values) else -1.0


class _Failure(Exception):
    """Newton's method failed within a step."""


def growths(spectrum: Spectrum) -> np.ndarray:
    return np.concatenate([spectrum.exponents.real, spectrum.invasion])


def otherwise_stable(spectrum: Spectrum, critical: int) -> bool:
    """Whether every test is negative, apart from the `critical` ones nearest to zero."""
    values = growths(spectrum)
    return bool((values[np.argsort(np.abs(values))[critical:]] < NEUTRAL).all())


class Survey:
    """A branch, with its steps cut finely enough to show every crossing."""

    def __init__(self, path: Path) -> None:
        self.path, self.problem = path, path.problem
        self.crossings: list[Crossing] = []
        self.junctions: list[Point] = []  # where it turns with no crossing, as in a pitchfork
        self.notes: list[str] = []
        self._look_into_dips()
        path.steps = [part for step in path.steps for part in self._simple(step)]
        for index, step in enumerate(path.steps):
            self._search(index, step)
        for end, point, position in zip(
            path.ends, (path.first, path.last), (0, len(path.steps)), strict=True
        ):
            if end == End.HOMOCLINIC:
                stable = otherwise_stable(point.spectrum, 0)
                self.crossings.append(Crossing("homoclinic", point, position, None, False, stable))

    def _cut(self, step: Step, share: float) -> list[Step]:
        middle = step.at(self.problem, share)
        return [step] if middle is None else [Step(step.start, middle), Step(middle, step.stop)]

    def _look_into_dips(self) -> None:
        """Cut where a parabola says that a test may cross zero and return between points."""
        path = self.path
        for _ in range(_DIP_ROUNDS if len(path.steps) > 1 else 0):
            points = path.points
            ranks = 1 + max(_unstable(point) for point in points)
            columns = [*map(_Column, range(ranks)), *_invaders(path.first)]
            values = np.array([[column.of(point).real for column in columns] for point in points])
            size, signs = np.abs(values), np.sign(values) * (np.abs(values) > _FLAT)
            gaps = np.array([step.length for step in path.steps])[:, None]
            slopes = np.diff(size, axis=0) / gaps
            bend = np.diff(slopes, axis=0) / (gaps[:-1] + gaps[1:])
            offset = -(slopes[:-1] + bend * gaps[:-1]) / (2 * bend)
            dips = (np.abs(signs[:-2] + signs[1:-1] + signs[2:]) == 3) & (bend > 0)
            dips &= (
                (-gaps[:-1] < offset) & (offset < gaps[1:]) & (bend * offset**2 > size[1:-1] / 4)
            )
            heading = np.array([point.heading[0] for point in points])
            cuts = {}
            for row, column in np.argwhere(dips & (heading[:-2] * heading[2:] > 0)[:, None]):
                index = row + (offset[row, column] > 0)
                cuts[index] = offset[row, column] / gaps[index, 0] % 1
            if not cuts:
                return
            for index in sorted(cuts, reverse=True):
                share = float(np.clip(cuts[index], 0.05, 0.95))
                path.steps[index : index + 1] = self._cut(path.steps[index], share)

    def _simple(self, step: Step, depth: int = 0) -> list[Step]:
        """The step in parts, in each of which one multiplier or one pair crosses, if any."""
        before, after = (_beyond(point) for point in step)
        change = np.abs(before - after)
        hidden = (change[:2] % 2).sum() > abs(before.sum() - after.sum())
        crowded = abs(before.sum() - after.sum()) > 1 and change[:2].any() and depth < 3
        if not (hidden or crowded):
            return [step]
        if depth < _MOST_HALVINGS and len(parts := self._cut(step, 0.5)) == 2:
            return [piece for part in parts for piece in self._simple(part, depth + 1)]
        if hidden:
            self._note("A fold and a period doubling could not be told apart", step.start)
        return [step]

    def _search(self, index: int, step: Step) -> None:
        counts = sorted(map(_unstable, step))
        columns = list(map(_Column, range(*counts)))
        for column in _invaders(step.start):
            if (column.of(step.start).real > NEUTRAL) != (column.of(step.stop).real > NEUTRAL):
                columns.append(column)
        turns = step.start.heading[0] * step.stop.heading[0] < 0
        near_one = min(np.abs(point.spectrum.exponents).min(initial=1) for point in step) < 0.5
        if turns and near_one and counts[0] == counts[1] and not _is_upright(step):
            share = step.start.heading[0] / (step.start.heading[0] - step.stop.heading[0])
            self.junctions.append(replace(step.start, cycle=step.guess(share)[0]))
        while columns:
            column = columns.pop(0)
            if (size := max(abs(column.of(point).real) for point in step)) < _FLAT:
                continue
            try:
                crossing, tied = self._locate(index, step, column, turns)
            except _Failure:
                if size > _IMPERFECT or column.invader or not near_one:
                    self._note("Stability changes, but no bifurcation could be located", step.start)
                continue
            self.crossings.append(crossing)
            columns = [other for other in columns if other not in tied]

    def _locate(
        self, index: int, step: Step, column: _Column, turns: bool
    ) -> tuple[Crossing, list[_Column]]:
        """The crossing, and the tests that vanish there."""
        ends = np.array([column.of(point) for point in step])
        may_branch = not (column.invader or turns or _is_upright(step))
        singular = may_branch and (np.abs(ends[ends.real.argmax()].imag) < _REAL)
        share, point = (self._interpolated if singular else self._solved)(step, column)
        if singular and abs(column.of(point).imag) > _REAL:
            singular, (share, point) = False, self._solved(step, column)
        value = column.of(point)
        if not abs(value.real) <= _JUMP * np.abs(ends.real).max():
            raise _Failure
        if column.invader:
            kind = "cycle_transcritical"
        elif abs(value.imag) > np.pi - _REAL:
            kind = "period_doubling"
        elif abs(value.imag) > _REAL:
            kind = "neimark_sacker"
        else:
            kind = "cycle_branch" if may_branch else "cycle_fold"
        tied = [column]
        if not column.invader:
            others = point.spectrum.exponents
            gaps = np.hypot(others.real - value.real, np.abs(others.imag) - abs(value.imag))
            tied = [_Column(int(rank)) for rank in np.flatnonzero(gaps < _FLAT)]
        rising = (ends[1].real > ends[0].real) == (step.stop.values[0] > step.start.values[0])
        stable = otherwise_stable(point.spectrum, len(tied))
        group = column.rank if column.invader else None
        return Crossing(kind, point, index + share, group, bool(rising), stable), tied

    def _solved(self, step: Step, column: _Column) -> tuple[float, Point]:
        points = {0.0: step.start, 1.0: step.stop}

        def test(share: float) -> float:
            if share not in points:
                if (point := step.at(self.problem, share)) is None:
                    raise _Failure
                points[share] = point
            return column.of(points[share]).real

        # A multiplier may leave the unit circle from on it, as in a model without friction.
        level = NEUTRAL * (test(0.0) * test(1.0) > 0 or min(abs(test(0)), abs(test(1))) < NEUTRAL)
        share = brentq(lambda s: test(s) - level, 0, 1, xtol=_ROOT, disp=False)
        test(share)
        if level:
            return share, points[share]
        beside = min((s for s in points if abs(s - share) > 1e-4), key=lambda s: abs(s - share))
        chord = step.start.cycle.way_to(step.stop.cycle, self.problem.box.rows)
        point = points[share]
        length = point.metric.dot(chord, chord) / point.metric.dot(chord, point.tangent)
        slope = (test(beside) - test(share)) / (beside - share) / length
        finer = polished(self.problem, point, lambda p: column.of(p).real, slope, length / 10)
        if finer is None and max(abs(test(0.0)), abs(test(1.0))) < _IMPERFECT:
            raise _Failure
        return share, finer or point

    def _interpolated(self, step: Step, column: _Column) -> tuple[float, Point]:
        """Newton's method is singular at a branch point, so interpolate from either side."""
        first, last = (column.of(point).real for point in step)
        share = first / (first - last)
        for width in (0.5, 0.15):
            found = {s: step.at(self.problem, s) for s in share + width * _NODES}
            points = {s: point for s, point in found.items() if point is not None}
            if len(points) < len(_NODES) - 1:
                raise _Failure
            curve = BarycentricInterpolator(
                list(points), [column.of(p).real for p in points.values()]
            )
            low, high = (share - width, share + width) if width < 0.5 else (0.0, 1.0)
            low, high = (low, high) if curve(low) * curve(high) < 0 else (min(points), max(points))
            if not curve(low) * curve(high) < 0:
                raise _Failure
            share = brentq(curve, low, high)
        weights = BarycentricInterpolator(list(points), np.eye(len(points)))(share)
        base, rows = step.start.cycle, self.problem.box.rows
        cycle = base.moved(weights @ [base.way_to(p.cycle, rows) for p in points.values()], rows)
        nearest = points[min(points, key=lambda s: abs(s - share))]
        return share, self.problem.taken_as_solved(cycle, nearest)

    def _note(self, what: str, point: Point) -> None:
        self.notes.append(f"{what} near {self.problem.box.place(point.cycle)}.")


def polished(
    problem: Problem, point: Point, test: Callable[[Point], float], slope: float, reach: float
) -> Point | None:
    """A zero of the test, located again on ever finer meshes until it no longer moves.

    None if the first of them has none within `reach` along the tangent.
    """
    found = None
    for tolerance in TOLERANCE * _FINER ** np.arange(1, 4):
        finer = problem.fitted(point, tolerance)
        if finer is point:
            found = point
            continue
        for _ in range(4):
            if finer is None or not abs(shift := -test(finer) / slope) < reach:
                return found
            if abs(shift) < 10 * _ROOT:
                break
            guess = finer.cycle.moved(shift * finer.tangent, problem.box.rows)
            finer = problem.correct(guess, finer.frame)
        if finer is None:
            return found
        moved = np.abs(finer.values - point.values) / np.maximum(
            np.abs(point.values), problem.box.unit(point.cycle)
        )
        found = point = finer
        if moved.max() < _LOCATED:
            break
    return found


def _unstable(point: Point) -> int:
    return int((point.spectrum.exponents.real > NEUTRAL).sum())


def _beyond(point: Point) -> np.ndarray:
    """How many multipliers are beyond 1, beyond -1, and elsewhere outside the unit circle."""
    angles = np.abs(point.spectrum.exponents[: _unstable(point)].imag)
    real = (angles == 0).sum(), (angles == np.pi).sum()
    return np.array([*real, len(angles) - sum(real)])


def _invaders(point: Point) -> list[_Column]:
    return [_Column(group, True) for group in range(len(point.spectrum.invasion))]


def _is_upright(step: Step) -> bool:
    """Whether the parameter stays put, as it does in a canard explosion."""
    return max(abs(point.heading[0]) for point in step) < _UPRIGHT
