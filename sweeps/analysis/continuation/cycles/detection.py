"""Bifurcations on a branch of cycles: where a Floquet multiplier crosses the unit circle.

As for equilibria, each test function is continuous: it is the logarithm of the j-th largest
modulus, or of an invader's growth. So a neutral saddle is no bifurcation, and neither is the
rounding that turns a canard's parameter to and fro. A zero is classified once it is located.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import KroghInterpolator
from scipy.optimize import brentq

from sweeps.analysis.continuation.cycles.adaptation import MESH_TOL
from sweeps.analysis.continuation.cycles.collocation import linearise
from sweeps.analysis.continuation.cycles.cycle import SAME_CYCLE
from sweeps.analysis.continuation.cycles.floquet import NEUTRAL_EXPONENT, spectrum
from sweeps.analysis.continuation.cycles.paths import CycleEnd, CyclePath, CycleStep
from sweeps.analysis.continuation.cycles.problems import CyclePoint, CycleTest
from sweeps.analysis.continuation.dips import find_dips

_NEUTRAL_FAMILY = 1e-5  # an exponent that stays within this over a step is that of a neutral family
# A mesh breaks the symmetry of a pitchfork a little, and leaves a fold that a finer mesh removes.
_IMPERFECTION = 1e-2
_RESIDUAL_RATIO = 1e-3  # a located zero must be this much smaller than the values that bracket it
_REAL_ANGLE = 1e-3  # rounding splits a double multiplier into a pair of a smaller angle
_DIP_CUTS = 4  # rounds of cutting steps at dips
_MAX_BISECTIONS = 20  # of a step in which a multiplier goes from beyond 1 to beyond -1
_FINER_MESH_TOLS = MESH_TOL * 1e-2 ** np.arange(1, 4)  # at which a point is located again, in turn
_LOCATION_TOL = 2e-7  # relative: a point that a finer mesh moves by less is accurate
_FRACTION_TOL = 1e-10  # of a step
_STENCIL = np.array([-1, -0.6, -0.2, 0.2, 0.6, 1])  # around a branch point, but not on it
_VERTICAL_HEADING = 1e-4  # units of the parameter in a step: with fewer, no turn can be seen


@dataclass(frozen=True, eq=False, kw_only=True)
class CycleBifurcation:
    """A located bifurcation of cycles."""

    kind: str
    point: CyclePoint
    position: float  # on its path, in steps
    changes_stability: bool  # every other multiplier is stable
    group: int | None = None  # of the invaders, if it is transcritical
    unstable_above: bool = False  # the critical multiplier is unstable at larger values

    @property
    def test(self) -> CycleTest:
        return CycleTest(self.kind, self.group or 0)

    def is_same(self, other: "CycleBifurcation") -> bool:
        one, two = self.point, other.point
        if self.test != other.test or (one.cycle.field.present != two.cycle.field.present).any():
            return False
        return bool(np.abs(one.signature.offset_of(two.signature)).max() < 10 * SAME_CYCLE)


class _RankedExponent(NamedTuple):
    """Selects the exponent of this rank, or that of this group of invaders, at any point."""

    rank: int
    is_invader: bool = False

    def at(self, point: CyclePoint) -> complex:
        values = point.spectrum.invasion if self.is_invader else point.spectrum.exponents
        return complex(values[self.rank]) if self.rank < len(values) else -1.0


class _NotLocated(Exception):
    """Newton's method failed within a step, or the change of sign there is no zero."""


class ScannedCycleBranch:
    """A branch with its bifurcations. The path's steps are cut finely enough to show them all."""

    def __init__(self, path: CyclePath) -> None:
        self.path, self.problem = path, path.problem
        self.bifurcations: list[CycleBifurcation] = []
        self.pitchforks: list[CyclePoint] = []  # where it turns back, but no multiplier crosses
        self.notes: list[str] = []
        self._cut_at_dips()
        path.steps = [part for step in path.steps for part in self._separate(step)]
        for index, step in enumerate(path.steps):
            self._scan(index, step)
        ends = zip(path.ends, (path.first, path.last), (0, len(path.steps)), strict=True)
        for end, point, position in ends:
            if end == CycleEnd.HOMOCLINIC:
                stable = point.spectrum.is_stable()
                homoclinic = CycleBifurcation(
                    kind="homoclinic", point=point, position=position, changes_stability=stable
                )
                self.bifurcations.append(homoclinic)

    def _cut(self, step: CycleStep, fraction: float) -> list[CycleStep]:
        if (middle := step.solve_at(self.problem, fraction)) is None:
            return [step]
        return [CycleStep(step.start, middle), CycleStep(middle, step.stop)]

    def _cut_at_dips(self) -> None:
        path = self.path
        for _ in range(_DIP_CUTS if len(path.steps) > 1 else 0):
            points = path.points
            ranks = range(1 + max(map(_num_unstable, points)))
            tests = [*map(_RankedExponent, ranks), *_invaders(path.first)]
            values = np.array([[test.at(point).real for test in tests] for point in points])
            signs = np.sign(values) * (np.abs(values) > _NEUTRAL_FAMILY)
            lengths = np.array([step.length for step in path.steps])
            dips, vertex = find_dips(values, signs, lengths)
            heading = np.array([point.heading[0] for point in points])
            cuts = {}
            for row, column in np.argwhere(dips & (heading[:-2] * heading[2:] > 0)[:, None]):
                index = row + (vertex[row, column] > 0)
                cuts[index] = vertex[row, column] / lengths[index] % 1
            if not cuts:
                return
            for index in sorted(cuts, reverse=True):
                fraction = float(np.clip(cuts[index], 0.05, 0.95))
                path.steps[index : index + 1] = self._cut(path.steps[index], fraction)

    def _separate(self, step: CycleStep, depth: int = 0) -> list[CycleStep]:
        """Bisect a step until at most one multiplier, or one pair, crosses in each part."""
        before, after = map(_unstable_by_kind, step)
        real_changes, net_change = np.abs(before - after)[:2], abs(before.sum() - after.sum())
        cancel_out = (real_changes % 2).sum() > net_change
        coincide = net_change > 1 and real_changes.any() and depth < 3
        if not (cancel_out or coincide):
            return [step]
        if depth < _MAX_BISECTIONS and len(halves := self._cut(step, 0.5)) == 2:
            return [part for half in halves for part in self._separate(half, depth + 1)]
        if cancel_out:
            self._note("A fold and a period doubling could not be told apart", step.start)
        return [step]

    def _scan(self, index: int, step: CycleStep) -> None:
        """Locate the zero of each test function that changes sign in this step."""
        fewer, more = sorted(map(_num_unstable, step))
        tests = list(map(_RankedExponent, range(fewer, more)))
        for test in _invaders(step.start):
            grows_before, grows_after = (test.at(point).real > NEUTRAL_EXPONENT for point in step)
            if grows_before != grows_after:
                tests.append(test)
        before, after = (point.heading[0] for point in step)
        turns_back = before * after < 0
        near_one = min(np.abs(point.spectrum.exponents).min(initial=1) for point in step) < 0.5
        if turns_back and near_one and fewer == more and not _is_vertical(step):
            at_turn, _ = step.interpolate(before / (before - after))
            self.pitchforks.append(replace(step.start, cycle=at_turn))
        while tests:
            test = tests.pop(0)
            if (size := max(abs(test.at(point).real) for point in step)) < _NEUTRAL_FAMILY:
                continue
            try:
                critical = self._locate(index, step, test, turns_back)
                tests = [other for other in tests if other not in critical]
            except _NotLocated:
                if size > _IMPERFECTION or test.is_invader or not near_one:
                    self._note("Stability changes, but no bifurcation could be located", step.start)

    def _locate(
        self, index: int, step: CycleStep, test: _RankedExponent, turns_back: bool
    ) -> list[_RankedExponent]:
        """Record the bifurcation at a test function's zero, and return all that vanish there."""
        ends = np.array([test.at(point) for point in step])
        may_branch = not (test.is_invader or turns_back or _is_vertical(step))
        singular = may_branch and abs(ends[ends.real.argmax()].imag) < _REAL_ANGLE
        fraction, point = (self._interpolate_zero if singular else self._solve_zero)(step, test)
        if singular and abs(test.at(point).imag) > _REAL_ANGLE:
            fraction, point = self._solve_zero(step, test)
        exponent = test.at(point)
        if not abs(exponent.real) <= _RESIDUAL_RATIO * np.abs(ends.real).max():
            raise _NotLocated
        if test.is_invader:
            kind = "cycle_transcritical"
        elif abs(exponent.imag) > np.pi - _REAL_ANGLE:
            kind = "period_doubling"
        elif abs(exponent.imag) > _REAL_ANGLE:
            kind = "neimark_sacker"
        else:
            kind = "cycle_branch" if may_branch else "cycle_fold"
        critical = [test]
        if not test.is_invader:
            logs = point.spectrum.exponents
            gaps = np.hypot(logs.real - exponent.real, np.abs(logs.imag) - abs(exponent.imag))
            critical = list(map(_RankedExponent, np.flatnonzero(gaps < _NEUTRAL_FAMILY).tolist()))
        rising = (ends[1].real > ends[0].real) == (step.stop.values[0] > step.start.values[0])
        bifurcation = CycleBifurcation(
            kind=kind,
            point=point,
            position=index + fraction,
            changes_stability=point.spectrum.is_stable(len(critical)),
            group=test.rank if test.is_invader else None,
            unstable_above=bool(rising),
        )
        self.bifurcations.append(bifurcation)
        return critical

    def _solve_zero(self, step: CycleStep, test: _RankedExponent) -> tuple[float, CyclePoint]:
        """Locate a regular zero by Brent's method, and then on finer meshes."""
        points = {0.0: step.start, 1.0: step.stop}

        def value(fraction: float) -> float:
            if fraction not in points:
                if (point := step.solve_at(self.problem, fraction)) is None:
                    raise _NotLocated
                points[fraction] = point
            return test.at(points[fraction]).real

        # A multiplier may leave the unit circle from on it, as in a model without friction.
        first, last = value(0.0), value(1.0)
        from_neutral = first * last > 0 or min(abs(first), abs(last)) < NEUTRAL_EXPONENT
        level = NEUTRAL_EXPONENT if from_neutral else 0.0
        zero = brentq(lambda s: value(s) - level, 0, 1, xtol=_FRACTION_TOL, disp=False)
        at_zero, point, chord = value(zero), points[zero], step.chord
        if from_neutral:
            return zero, point
        nearby = min((s for s in points if abs(s - zero) > 1e-4), key=lambda s: abs(s - zero))
        length = point.metric.dot(chord, chord) / point.metric.dot(chord, point.tangent)
        slope = (value(nearby) - at_zero) / (nearby - zero) / length
        refined = self._refine_zero(point, test, slope, max_shift=length / 10)
        if refined is None and max(abs(first), abs(last)) < _IMPERFECTION:
            raise _NotLocated
        return zero, refined or point

    def _refine_zero(
        self, point: CyclePoint, test: _RankedExponent, slope: float, max_shift: float
    ) -> CyclePoint | None:
        """Locate a zero again on ever finer meshes, until it no longer moves.

        Returns None if the first of them has no zero within `max_shift` along the tangent.
        """
        problem, confirmed = self.problem, None
        for tolerance in _FINER_MESH_TOLS:
            if (finer := problem.adapt(point, tolerance)) is point:
                confirmed = point
                continue
            for _ in range(4):
                if finer is None or not abs(shift := -test.at(finer).real / slope) < max_shift:
                    return confirmed
                if abs(shift) < 10 * _FRACTION_TOL:
                    break
                guess = finer.cycle.moved(shift * finer.tangent, problem.free.rows)
                finer = problem.solve(guess, finer.basis)
            if finer is None:
                return confirmed
            scale = np.maximum(np.abs(point.values), problem.free.unit(point.cycle))
            if (np.abs(finer.values - point.values) / scale).max() < _LOCATION_TOL:
                return finer
            confirmed = point = finer
        return confirmed

    def _interpolate_zero(self, step: CycleStep, test: _RankedExponent) -> tuple[float, CyclePoint]:
        """Interpolate a branch point from either side, since Newton's method is singular there."""
        first, last = (test.at(point).real for point in step)
        zero = first / (first - last)
        for width in (0.5, 0.15):
            attempts = {s: step.solve_at(self.problem, s) for s in zero + width * _STENCIL}
            points = {s: point for s, point in attempts.items() if point is not None}
            if len(points) < len(_STENCIL) - 1:
                raise _NotLocated
            fit = KroghInterpolator(list(points), [test.at(p).real for p in points.values()])
            low, high = (zero - width, zero + width) if width < 0.5 else (0.0, 1.0)
            low, high = (low, high) if fit(low) * fit(high) < 0 else (min(points), max(points))
            if not fit(low) * fit(high) < 0:
                raise _NotLocated
            zero = brentq(fit, low, high)
        weights = KroghInterpolator(list(points), np.eye(len(points)))(zero)
        base, rows = step.start.cycle, self.problem.free.rows
        cycle = base.moved(weights @ [base.move_to(p.cycle, rows) for p in points.values()], rows)
        nearest = points[min(points, key=lambda s: abs(s - zero))]  # lends its tangent
        return zero, replace(nearest, cycle=cycle, spectrum=spectrum(linearise(cycle)))

    def _note(self, what: str, point: CyclePoint) -> None:
        self.notes.append(f"{what} near {self.problem.free.format(point.cycle)}.")


def _num_unstable(point: CyclePoint) -> int:
    return int((point.spectrum.exponents.real > NEUTRAL_EXPONENT).sum())


def _unstable_by_kind(point: CyclePoint) -> np.ndarray:
    """How many multipliers are beyond 1, beyond -1, and elsewhere outside the unit circle."""
    angles = np.abs(point.spectrum.exponents[: _num_unstable(point)].imag)
    real = (angles == 0).sum(), (angles == np.pi).sum()
    return np.array([*real, len(angles) - sum(real)])


def _invaders(point: CyclePoint) -> list[_RankedExponent]:
    return [_RankedExponent(i, is_invader=True) for i in range(len(point.spectrum.invasion))]


def _is_vertical(step: CycleStep) -> bool:
    """Whether the parameter stays put, as it does in a canard explosion."""
    return max(abs(point.heading[0]) for point in step) < _VERTICAL_HEADING
