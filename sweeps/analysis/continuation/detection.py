"""Bifurcations on a branch: where a root of its face, or an invasion rate, changes sign.

Each test is a continuous function of position: the j-th largest real part of the face's roots, or
the growth rate of a group of absent states. What kind of point a zero is shows once it is located.
The roots of a map are the logarithms of its multipliers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sweeps.analysis.continuation.arclength import End, Path, Point, Points
from sweeps.analysis.continuation.face import Face
from sweeps.numerics.spectrum import characteristic_roots, eigenvalues
from sweeps.steady.stability import NEUTRAL, ROUNDING, TIED, invader_groups
from sweeps.steady.system import Mask

OSCILLATING = ("hopf", "neimark_sacker")  # the kinds at which a complex pair crosses
_MAX_UNSTABLE_ROOTS = 64  # followed on a delayed branch
_BESIDE = 0.02  # of a step: how far either side of a point its neighbourhood is sampled
_DIP_ROUNDS = 8
_JUMP = 1e-3  # a located zero must be this much smaller than the values that bracket it
_NODES = 0.1 * np.cos(np.pi * (np.arange(8) + 0.5) / 8)  # around a branch point, but not on it
_VERTICAL = 1e-6  # steps of the axis: a branch that spans less lies at one value


class Tests(NamedTuple):
    """The test functions at rows of points."""

    values: np.ndarray  # (rows, tests), complex: the face's roots, then the invasion rates
    rate: np.ndarray  # (rows,)
    smooth: np.ndarray  # (rows,): whether the model has slopes at the equilibrium itself

    @property
    def signs(self) -> np.ndarray:
        real = self.values.real
        return np.where(np.abs(real) > NEUTRAL * self.rate[:, None], np.sign(real), 0)

    @property
    def undetermined(self) -> np.ndarray:
        """The rows at which stability cannot be computed."""
        return np.asarray(~self.smooth | np.isnan(self.values).any(axis=1))


@dataclass(frozen=True, eq=False)
class Crossing:
    """A located bifurcation."""

    kind: str
    face: Face
    point: Point
    position: float
    block: Mask  # mask of the states whose characteristic determinant vanishes
    omega: float
    unstable_above: bool  # the crossing root, at larger values of the axis
    changes_stability: bool  # every other root is stable
    undetermined: bool  # the other roots cannot be computed


def tests_at(face: Face, points: Points, groups: list[np.ndarray]) -> Tests:
    """The tests at these points. A delay leaves far roots unresolved: they count as stable."""
    linear, exponents = face.linearise(points), face.system.exponents
    delayed = face.size and face.system.dynamics.delayed
    count = max(_MAX_UNSTABLE_ROOTS, face.size) if delayed else face.size
    roots = characteristic_roots(*linear.block(face.present), count)
    rate = np.where(linear.smooth, linear.fastest, np.abs(np.nan_to_num(roots)).max(0, initial=0))
    roots = exponents(np.where(np.isnan(roots) & np.isfinite(roots[:1]), -rate, roots))
    # Whether a rare group grows does not depend on its delays, since births are never negative.
    jacobian = linear.jacobian
    invasion = [exponents(eigenvalues(jacobian[group][:, group])).max(axis=0) for group in groups]
    values = np.vstack([roots, *(np.where(linear.smooth, r, np.nan) for r in invasion)]).T
    if face.system.discrete:  # a multiplier may be zero
        values.real, rate = np.maximum(values.real, np.log(ROUNDING)), np.ones(len(rate))
    return Tests(values, rate, np.asarray(linear.smooth))


def otherwise_stable(tests: Tests, critical: int) -> np.ndarray:
    """Whether every test is negative, apart from the `critical` ones nearest to zero."""
    order = np.argsort(np.abs(tests.values.real), axis=1)[:, critical:]
    negative = np.take_along_axis(tests.signs, order, axis=1) < 0
    return np.asarray(negative.all(axis=1) & ~tests.undetermined)


class Survey:
    """A branch, sampled finely enough to show every sign change of its tests."""

    def __init__(self, face: Face, path: Path) -> None:
        self.face, self.path = face, path
        self.groups = invader_groups(face.linearise(path.points), face.present)
        self.positions = np.arange(len(path.points), dtype=float)
        self.points = path.points
        self.tests = tests_at(face, path.points, self.groups)
        self.roots = self.tests.values.shape[1] - len(self.groups)
        self.crossings: list[Crossing] = []
        self.jumps: list[np.ndarray] = []  # points where a sign changes without a zero
        self._handled: list[tuple[int, float]] = []
        if np.ptp(path.points[:, -1]) > _VERTICAL * path.problem.unit(path.points[0])[-1]:
            self._look_into_dips()
            while bracket := self._next_bracket():
                self._locate(*bracket)

    def _sample(self, positions: np.ndarray) -> None:
        inside = (positions > 0) & (positions < self.positions[-1])
        positions = np.setdiff1d(positions[inside], self.positions)
        if not positions.size:
            return
        points = np.array([self.path.at(position) for position in positions])
        tests = tests_at(self.face, points, self.groups)
        slots = np.searchsorted(self.positions, positions)
        self.positions = np.insert(self.positions, slots, positions)
        self.points = np.insert(self.points, slots, points, axis=0)
        merged = zip(self.tests, tests, strict=True)
        self.tests = Tests(*(np.insert(old, slots, new, axis=0) for old, new in merged))

    def _look_into_dips(self) -> None:
        """Sample where a parabola says that a test may cross zero and return between samples."""
        for _ in range(_DIP_ROUNDS):
            signs, size = self.tests.signs, np.abs(self.tests.values.real)
            unit = self.path.problem.unit(self.points)[1:]
            gaps = np.linalg.norm(np.diff(self.points, axis=0) / unit, axis=1)[:, None]
            slopes = np.diff(size, axis=0) / gaps
            bend = np.diff(slopes, axis=0) / (gaps[:-1] + gaps[1:])
            offset = -(slopes[:-1] + bend * gaps[:-1]) / (2 * bend)
            heading = np.diff(self.points[:, -1])
            dips = (np.abs(signs[:-2] + signs[1:-1] + signs[2:]) == 3) & (bend > 0)
            dips &= (
                (-gaps[:-1] < offset) & (offset < gaps[1:]) & (bend * offset**2 > size[1:-1] / 4)
            )
            # A test touches zero where a pitchfork's side branch turns: that is no crossing.
            rows, columns = np.nonzero(dips & (heading[:-1] * heading[1:] > 0)[:, None])
            if not rows.size:
                return
            lengths = np.append(0.0, np.cumsum(gaps))
            targets = lengths[rows + 1] + offset[rows, columns]
            self._sample(np.interp(targets, lengths, self.positions).round(6))

    def _next_bracket(self) -> tuple[int, int, int] | None:
        """A test, and two rows between which it has a zero that is not yet handled."""
        every = self.tests.signs
        wanted = np.logical_or(~(every > 0).any(axis=1), not self.face.system.crowded)
        for column, signs in enumerate(every.T):
            rows = np.flatnonzero(signs)
            flips = np.flatnonzero(np.diff(signs[rows]))
            pairs = list(zip(rows[flips], rows[flips + 1], strict=True))
            for end, row, beside in ((0, 0, 1), (-1, len(signs) - 1, len(signs) - 2)):
                on_axis_end = self.path.ends[end] == End.EDGE and signs[beside] and not signs[row]
                if on_axis_end and np.isfinite(self.tests.values[row, column]):
                    pairs.append((min(row, beside), max(row, beside)))
            for low, high in (pair for pair in pairs if wanted[list(pair)].any()):
                start, stop = self.positions[[low, high]]
                if not any(c == column and start <= at <= stop for c, at in self._handled):
                    return column, low, high
        return None

    def _test(self, column: int, position: float) -> float:
        tests = tests_at(self.face, self.path.at(position)[None], self.groups)
        return float(np.nan_to_num(tests.values[0, column].real))

    def _locate(self, column: int, low: int, high: int) -> None:
        bracket = self.positions[[low, high]]
        values = self.tests.values[[low, high], column].real
        rising = (values[1] > values[0]) == (self.points[high, -1] > self.points[low, -1])
        at_axis_end = not self.tests.signs[[low, high], column].all()
        if at_axis_end:
            position = float(bracket[np.abs(values).argmin()])
        else:
            position = brentq(lambda s: self._test(column, s), *bracket, xtol=1e-13, disp=False)
        point = self.path.at(position)
        tests = tests_at(self.face, point[None], self.groups)
        root = tests.values[0, column]
        zeros = np.flatnonzero(np.abs(tests.values[0] - root) <= TIED * tests.rate[0])
        zeros = np.union1d(zeros, np.flatnonzero(tests.values[0] == root.conjugate()))
        zeros = zeros[zeros < self.roots] if column < self.roots else np.array([column])
        self._handled += [(column, position), *((int(other), position) for other in zeros)]
        beside = position + np.array([-_BESIDE, _BESIDE])
        self._sample(beside)
        if not abs(root.real) <= _JUMP * np.abs(values).max():
            self.jumps.append(point)
            return
        omega, discrete = 0.0, self.face.system.discrete
        block = self.face.present if column < self.roots else self.groups[column - self.roots]
        if discrete and np.pi - abs(root.imag) < TIED:
            kind, omega = "period_doubling", np.pi
        elif column >= self.roots:
            kind = "transcritical"
        elif abs(root.imag) > TIED * tests.rate[0] or len(zeros) == 2 and _pair(tests, zeros):
            kind, omega = OSCILLATING[discrete], abs(root.imag)
        elif at_axis_end:
            return
        elif np.prod([self.path.at(s)[-1] - point[-1] for s in beside]) > 0:
            kind = "fold"
        else:
            kind, point = "branch", self._branch_point(column, position)
        others = bool(otherwise_stable(tests, len(zeros))[0]), bool(tests.undetermined[0])
        self.crossings.append(
            Crossing(kind, self.face, point, position, block, omega, bool(rising), *others)
        )

    def _branch_point(self, column: int, position: float) -> np.ndarray:
        """Newton's method is singular at a branch point, so interpolate from either side."""
        points = np.array([self.path.at(position + node) for node in _NODES])
        values = tests_at(self.face, points, self.groups).values[:, column].real
        axis = points[:, -1]
        curves = [np.polynomial.Chebyshev.fit(axis, y, len(axis) - 1) for y in (values, *points.T)]
        if values[0] * values[-1] >= 0:
            return self.path.at(position)
        value = brentq(curves[0], axis[0], axis[-1], xtol=ROUNDING * np.ptp(axis))
        return np.array([curve(value) for curve in curves[1:]])


def _pair(tests: Tests, zeros: np.ndarray) -> bool:
    """Whether two roots near zero are a slow oscillation rather than a double real root."""
    root = tests.values[0, zeros[0]]
    return bool(abs(root.imag) > max(NEUTRAL * tests.rate[0], abs(root.real) / TIED))
