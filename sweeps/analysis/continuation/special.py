"""Points of codimension two on a curve of equilibria.

Each is a zero of a test function along the curve, or an end at which a frequency or a population
vanishes. The tests are those of Kuznetsov's "Elements of Applied Bifurcation Theory", written with
the characteristic matrix so that they hold with delays.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import brentq

from sweeps.analysis.continuation.arclength import AT_ZERO, End, Path, Point, Points
from sweeps.analysis.continuation.detection import OSCILLATING, tests_at
from sweeps.analysis.continuation.locus import Locus, null_vectors
from sweeps.analysis.continuation.normal_form import first_lyapunov
from sweeps.steady import derivatives
from sweeps.steady.stability import NEUTRAL, invader_groups

_LOCATED = 1e-11  # of a step
_BESIDE = 1e-3  # of a step: so near a true zero, unlike a pole or a jump,
_SMALLER = 0.1  # a test has less than this share of the values that bracket it
_STILL = 1e-2  # of the change that ends a curve: what changes less has reached its limit

Test = Callable[[np.ndarray], np.ndarray]
"""From positions along a curve to a value for each. Zero and NaN have no sign."""


def special_points(locus: Locus, path: Path) -> list[tuple[str, Point]]:
    """The kind of each and its point, in their order along the curve."""
    curve = _Curve(locus, path)
    found = [] if locus.face.system.discrete else curve.second_roots()
    if locus.kind == "hopf":
        # The coefficient has a pole at a zero-Hopf point, which could hide a zero in its step.
        beside = [position + side for position, _ in found for side in (-_BESIDE, _BESIDE)]
        positions = np.union1d(curve.positions, np.clip(beside, 0, len(path.points) - 1))
        found += [(at, "bautin") for at in _zeros(curve.lyapunov, positions)]
    if locus.kind in ("fold", "branch"):
        found += [(at, "bogdanov_takens") for at in _zeros(curve.double_zero, curve.positions)]
    if locus.kind == "fold":
        found += [(at, "cusp") for at in _zeros(curve.quadratic(), curve.positions)]
    points = [(kind, path.at(position)) for position, kind in sorted(found)]
    distinct: list[tuple[str, Point]] = []
    for kind, point in [*curve.ending(0), *points, *curve.ending(-1)]:
        # A Hopf curve that crosses itself meets that point twice, with different frequencies.
        unit = path.problem.unit(point)
        gaps = (np.abs(other - point) / unit for own, other in distinct if own == kind)
        if not any(gap[: curve.axes.stop].max() < AT_ZERO for gap in gaps):
            distinct.append((kind, point))
    return distinct


class _Curve:
    """The test functions of one curve."""

    def __init__(self, locus: Locus, path: Path) -> None:
        self.locus, self.face, self.path = locus, locus.face, path
        self.axes = slice(self.face.size, self.face.size + len(self.face.axes))
        self.groups = invader_groups(self.face.linearise(path.points), self.face.present)
        # Beside an end at which something vanishes, the tests are lost in rounding.
        clear = np.ones(len(path.points), bool)
        for end in (end for end in (0, -1) if path.ends[end] == End.ZERO):
            gaps = np.abs(path.points - path.limit(end)) / path.problem.unit(path.points)
            clear &= gaps[:, : self.axes.stop].max(axis=1) > AT_ZERO
        self.positions = np.flatnonzero(clear).astype(float)

    def points(self, positions: np.ndarray) -> Points:
        return np.array([self.path.at(position) for position in positions])

    def second_roots(self) -> list[tuple[float, str]]:
        """Where a further root or pair reaches the imaginary axis, if the two are not both real."""
        if not self.positions.size:
            return []
        found, hopf = [], self.locus.kind == "hopf"
        for column, roots in enumerate(self._other_roots(self.positions).T):
            for position in _zeros(partial(self._growth, column), self.positions, roots.real):
                root = self._other_roots(np.array([position]))[0, column]
                # Two real roots that meet at zero part into a pair as small as their real parts.
                beside = self._other_roots(position + np.array([-_BESIDE, _BESIDE]))[:, column]
                if abs(root.imag) > np.abs(beside.real).min() and beside.imag.all():
                    found.append((position, "hopf_hopf" if hopf else "zero_hopf"))
                elif hopf:
                    found.append((position, "zero_hopf"))
        return found

    def _growth(self, column: int, positions: np.ndarray) -> np.ndarray:
        return self._other_roots(positions)[:, column].real

    def _other_roots(self, positions: np.ndarray) -> np.ndarray:
        """The tests of a branch, less those that vanish all along the curve."""
        points = self.points(positions)
        tests = tests_at(self.face, points, self.groups)
        values, rows = tests.values, np.arange(len(points))
        count, omega = values.shape[1] - len(self.groups), self.locus.omega(points)[:, None]
        kept = np.ones(values.shape, bool)
        if self.locus.kind == "transcritical":
            kept[:, count:] = [not (group & self.locus.block).any() for group in self.groups]
        else:
            for root in (1j * omega, -1j * omega)[: 1 + (self.locus.kind == "hopf")]:
                gaps = np.nan_to_num(np.abs(values - root), nan=np.finfo(float).max)
                kept[rows, np.where(kept, gaps, np.inf)[:, :count].argmin(axis=1)] = False
        neutral = np.abs(values.real) <= NEUTRAL * tests.rate[:, None]
        # Only the samples are blurred: a zero is located as finely as rounding allows.
        values = np.where(neutral & (len(points) > 1), 1j * values.imag, values)
        return values[kept].reshape(len(points), -1)

    def lyapunov(self, positions: np.ndarray) -> np.ndarray:
        points = self.points(positions)
        return np.array(first_lyapunov(self.face, points, points[:, -1]), float)

    def double_zero(self, positions: np.ndarray) -> np.ndarray:
        """The slope of the characteristic determinant at zero, but for a positive factor."""
        points, present = self.points(positions), self.face.present
        left, right, _ = null_vectors(self.face, points)
        _, lagged, delays = self.face.linearise(points).block(present)
        slope = (left * right).sum(axis=1) + np.einsum(
            "li,kijl,kl,lj->l", left, lagged, delays, right
        )
        return np.where((np.abs(slope) > NEUTRAL) | (len(points) == 1), slope, 0.0)

    def quadratic(self) -> Test:
        """The fold's quadratic coefficient, with a null vector that keeps its side."""
        face, system = self.face, self.face.system
        _, right, unit = null_vectors(face, self.path.points)
        sides = right / unit
        turns = np.where((sides[1:] * sides[:-1]).sum(axis=1) < 0, -1, 1)
        sides[1:] *= np.cumprod(turns)[:, None]

        def test(positions: np.ndarray) -> np.ndarray:
            points = self.points(positions)
            (left, right, unit), (states, values) = null_vectors(face, points), face.split(points)
            nearest = np.clip(np.rint(positions).astype(int), 0, len(sides) - 1)
            stack = np.stack([states] * (1 + len(system.model.delays)))
            mode = np.zeros(stack.shape)
            mode[:, face.present] = right.T
            params = system.all_params(values)
            (bend, _), _ = derivatives.along(system.dynamics, stack, params, mode, mode, mode)
            side = np.sign((right / unit * sides[nearest]).sum(axis=1))
            return np.asarray(side * (left.T * bend[face.present]).sum(axis=0))

        return test

    def ending(self, end: int) -> list[tuple[str, Point]]:
        """The point at which a curve of oscillations ends within the axes' ranges, if it does."""
        path, problem = self.path, self.path.problem
        if self.locus.kind not in OSCILLATING or path.ends[end] != End.ZERO:
            return []
        last, limit = path.points[end], path.limit(end)
        unit = problem.unit(last)
        room = np.minimum(limit - problem.lower, problem.upper - limit) / unit
        if room[self.axes].min() < AT_ZERO:
            return []
        if limit[-1] == 0:
            # Roots that meet at zero go as the distance's square root, so all else stands still.
            heading = np.abs(path.tangents[end] / unit)
            meet = heading[:-1].max() < _STILL * heading[-1] and limit[problem.positive][:-1].all()
            return [("bogdanov_takens", limit)] if meet else []
        oscillates = self.locus.kind == "hopf" and abs(limit[-1] - last[-1]) < _STILL * last[-1]
        return [("zero_hopf", limit)] if oscillates else []


def _zeros(test: Test, positions: np.ndarray, values: np.ndarray | None = None) -> Iterator[float]:
    """The positions at which a test passes through zero."""
    if len(positions) < 2:
        return
    values = test(positions) if values is None else values
    rows = np.flatnonzero(np.nan_to_num(values))

    def at(position: float) -> float:
        return float(np.nan_to_num(test(np.array([position]))[0]))

    for flip in np.flatnonzero(np.diff(np.sign(values[rows]))):
        ends = rows[flip : flip + 2]
        low, high = positions[ends]
        if at(low) * at(high) < 0:
            position = brentq(at, low, high, xtol=_LOCATED, disp=False)
            beside = test(position + _BESIDE * (high - low) * np.array([-1, 1]))
            if np.abs(beside).max() <= _SMALLER * np.abs(values[ends]).max():
                yield position
