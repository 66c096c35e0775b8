"""Points of codimension two on a curve of bifurcations of equilibria.

Each is a zero of a test function along the curve, or an end at which a frequency or a population
vanishes. The test functions are those of Kuznetsov's "Elements of Applied Bifurcation Theory",
written with the characteristic matrix so that they hold with delays.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import brentq

from sweeps.analysis.continuation.arclength import End
from sweeps.analysis.continuation.equilibria import algebraic
from sweeps.analysis.continuation.equilibria.algebraic import RESOLUTION, SolutionCurve, Vector
from sweeps.analysis.continuation.equilibria.defining_systems import DefiningSystem, null_vectors
from sweeps.analysis.continuation.equilibria.detection import OSCILLATING, evaluate_tests
from sweeps.analysis.continuation.equilibria.normal_form import first_lyapunov
from sweeps.dynamics.derivatives import multilinear_forms
from sweeps.steady.stability import ZERO_GROWTH_RTOL, invader_groups

_POSITION_TOL = 1e-11  # of a step
_EITHER_SIDE = np.array([-1e-3, 1e-3])  # of a step: so near a true zero, unlike a pole or a jump,
_NEAR_ZERO_RATIO = 0.1  # a test function is below this fraction of the values that bracket it
_AT_LIMIT = 1e-2  # of the change that ends a curve: what changes less has reached its limit

TestFunction = Callable[[np.ndarray], np.ndarray]
"""From positions along a curve to a value for each. Zero and NaN have no sign."""


def codim2_points(defining: DefiningSystem, curve: SolutionCurve) -> list[tuple[str, Vector]]:
    """The kind and the place of each point of codimension two, in their order along the curve."""
    tests = _CurveTests(defining, curve)
    zeros = [] if defining.face.system.discrete else tests.further_critical_roots()
    if defining.kind == "hopf":
        # The coefficient has a pole at a zero-Hopf point, which could hide a zero in its step.
        beside = [position + side for position, _ in zeros for side in _EITHER_SIDE]
        positions = np.union1d(tests.positions, np.clip(beside, 0, len(curve.points) - 1))
        zeros += [(at, "bautin") for at in _zeros(tests.bautin, positions)]
    if defining.kind in ("fold", "branch"):
        zeros += [(at, "bogdanov_takens") for at in _zeros(tests.bogdanov_takens, tests.positions)]
    if defining.kind == "fold":
        zeros += [(at, "cusp") for at in _zeros(tests.cusp_test(), tests.positions)]
    points = [(kind, curve.at(position)) for position, kind in sorted(zeros)]
    distinct: list[tuple[str, Vector]] = []
    for kind, point in [*tests.end_point(0), *points, *tests.end_point(-1)]:
        # A Hopf curve that crosses itself meets that point twice, with different frequencies.
        unit = curve.problem.unit(point)
        gaps = (np.abs(other - point) / unit for its_kind, other in distinct if its_kind == kind)
        if not any(gap[: tests.params.stop].max() < RESOLUTION for gap in gaps):
            distinct.append((kind, point))
    return distinct


class _CurveTests:
    """The test functions of one curve, and the `positions` at which they are sampled."""

    def __init__(self, defining: DefiningSystem, curve: SolutionCurve) -> None:
        self.defining, self.face, self.curve = defining, defining.face, curve
        self.params = slice(self.face.size, self.face.size + len(self.face.axes))  # of a point
        self.groups = invader_groups(self.face.linearise(curve.points), self.face.present)
        # Beside an end at which something vanishes, the test functions are lost in rounding.
        reliable = np.ones(len(curve.points), bool)
        for end in (end for end in (0, -1) if curve.ends[end] == End.VANISHED):
            gaps = np.abs(curve.points - curve.limit(end)) / curve.problem.unit(curve.points)
            reliable &= gaps[:, : self.params.stop].max(axis=1) > RESOLUTION
        self.positions = np.flatnonzero(reliable).astype(float)

    def points(self, positions: np.ndarray) -> algebraic.Vectors:
        return np.array([self.curve.at(position) for position in positions])

    def further_critical_roots(self) -> list[tuple[float, str]]:
        """The zero-Hopf and Hopf-Hopf points, where another root reaches the imaginary axis."""
        if not self.positions.size:
            return []
        zeros, on_hopf = [], self.defining.kind == "hopf"
        for rank, roots in enumerate(self._other_roots(self.positions).T):
            for position in _zeros(partial(self._real_part, rank), self.positions, roots.real):
                root = self._other_roots(np.array([position]))[0, rank]
                # Two real roots that meet at zero part into a pair as small as their real parts.
                beside = self._other_roots(position + _EITHER_SIDE)[:, rank]
                if abs(root.imag) > np.abs(beside.real).min() and beside.imag.all():
                    zeros.append((position, "hopf_hopf" if on_hopf else "zero_hopf"))
                elif on_hopf:
                    zeros.append((position, "zero_hopf"))
        return zeros

    def _real_part(self, rank: int, positions: np.ndarray) -> np.ndarray:
        return self._other_roots(positions)[:, rank].real

    def _other_roots(self, positions: np.ndarray) -> np.ndarray:
        """The roots and invasion rates, without those that are critical all along the curve."""
        points, defining = self.points(positions), self.defining
        tests = evaluate_tests(self.face, points, self.groups)
        values, rows = tests.values, np.arange(len(points))
        num_roots, omega = values.shape[1] - len(self.groups), defining.omega(points)[:, None]
        kept = np.ones(values.shape, bool)
        if defining.kind == "transcritical":
            kept[:, num_roots:] = [not (group & defining.block).any() for group in self.groups]
        else:
            for root in (1j * omega, -1j * omega) if defining.kind == "hopf" else (1j * omega,):
                gaps = np.nan_to_num(np.abs(values - root), nan=np.finfo(float).max)
                kept[rows, np.where(kept, gaps, np.inf)[:, :num_roots].argmin(axis=1)] = False
        neutral = np.abs(values.real) <= ZERO_GROWTH_RTOL * tests.rate[:, None]
        # Only samples are rounded to zero: a single point is located as finely as rounding allows.
        values = np.where(neutral & (len(points) > 1), 1j * values.imag, values)
        return values[kept].reshape(len(points), -1)

    def bautin(self, positions: np.ndarray) -> np.ndarray:
        points = self.points(positions)
        return np.array(first_lyapunov(self.face, points, points[:, -1]), float)

    def bogdanov_takens(self, positions: np.ndarray) -> np.ndarray:
        """The derivative of the characteristic determinant at zero, up to a positive factor."""
        points = self.points(positions)
        left, right, _ = null_vectors(self.face, points)
        _, lagged, delays = self.face.linearise(points).block(self.face.present)
        from_delays = np.einsum("li,kijl,kl,lj->l", left, lagged, delays, right)
        slope = (left * right).sum(axis=1) + from_delays
        return np.where((np.abs(slope) > ZERO_GROWTH_RTOL) | (len(points) == 1), slope, 0.0)

    def cusp_test(self) -> TestFunction:
        """The fold's quadratic coefficient, with a null vector that is oriented continuously."""
        face, system = self.face, self.face.system
        _, right, unit = null_vectors(face, self.curve.points)
        oriented = right / unit
        flips = np.where((oriented[1:] * oriented[:-1]).sum(axis=1) < 0, -1, 1)
        oriented[1:] *= np.cumprod(flips)[:, None]

        def test(positions: np.ndarray) -> np.ndarray:
            points = self.points(positions)
            (left, right, unit), (states, values) = null_vectors(face, points), face.split(points)
            nearest = np.clip(np.rint(positions).astype(int), 0, len(oriented) - 1)
            history = np.stack([states] * (1 + len(system.model.delays)))
            mode = np.zeros(history.shape)
            mode[:, face.present] = right.T
            params = system.all_params(values)
            (second, _), _ = multilinear_forms(system.dynamics, history, params, mode, mode, mode)
            sign = np.sign((right / unit * oriented[nearest]).sum(axis=1))
            return np.asarray(sign * (left.T * second[face.present]).sum(axis=0))

        return test

    def end_point(self, end: int) -> list[tuple[str, Vector]]:
        """The point at which a Hopf or Neimark-Sacker curve ends within the axes, if it does."""
        curve, problem, kind = self.curve, self.curve.problem, self.defining.kind
        if kind not in OSCILLATING or curve.ends[end] != End.VANISHED:
            return []
        last, limit = curve.points[end], curve.limit(end)
        unit = problem.unit(last)
        to_bounds = np.minimum(limit - problem.lower, problem.upper - limit) / unit
        if to_bounds[self.params].min() < RESOLUTION:
            return []
        if (omega := limit[-1]) == 0:
            # Roots that meet at zero go as the distance's square root, so all else stands still.
            speed = np.abs(curve.tangents[end] / unit)
            meet = speed[:-1].max() < _AT_LIMIT * speed[-1] and limit[problem.positive][:-1].all()
            return [("bogdanov_takens", limit)] if meet else []
        oscillates = kind == "hopf" and abs(omega - last[-1]) < _AT_LIMIT * last[-1]
        return [("zero_hopf", limit)] if oscillates else []


def _zeros(
    test: TestFunction, positions: np.ndarray, values: np.ndarray | None = None
) -> Iterator[float]:
    """The positions at which a test function passes through zero, rather than a pole or a jump."""
    if len(positions) < 2:
        return
    values = test(positions) if values is None else values
    signed = np.flatnonzero(np.nan_to_num(values))

    def value_at(position: float) -> float:
        return float(np.nan_to_num(test(np.array([position]))[0]))

    for flip in np.flatnonzero(np.diff(np.sign(values[signed]))):
        bracket = signed[flip : flip + 2]
        low, high = positions[bracket]
        if value_at(low) * value_at(high) < 0:
            position = brentq(value_at, low, high, xtol=_POSITION_TOL, disp=False)
            beside = test(position + _EITHER_SIDE * (high - low))
            if np.abs(beside).max() <= _NEAR_ZERO_RATIO * np.abs(values[bracket]).max():
                yield position
