"""A traced path: a branch of cycles in one parameter, or a curve of their bifurcations in two."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from sweeps.analysis.continuation.arclength import End
from sweeps.analysis.continuation.cycles.adaptation import MAX_INTERVALS
from sweeps.analysis.continuation.cycles.cycle import SAME_CYCLE, Cycle, CycleMove
from sweeps.analysis.continuation.cycles.problems import CyclePoint, CycleProblem, TangentBasis

_NEAR_CHORD = 0.3  # of its length: a point that is farther from a chord is not on that step
_RETRACED_STEPS = 6


class CycleEnd(Enum):
    """The reasons, besides those of `End`, why a path of cycles ends."""

    HOPF = "it shrinks to an equilibrium"
    HALVED = "its period halves"
    BRANCHED = "it branches off another"
    HOMOCLINIC = "it nears a homoclinic or heteroclinic orbit"
    INFINITE_PERIOD = "its period grows without bound"
    RESONANT = "its two multipliers meet on the real axis"
    JOINS = "it goes on as one that was followed before"
    MAX_INTERVALS = f"it needs more than {MAX_INTERVALS} intervals"


PathEnd = End | CycleEnd


class CycleStep(NamedTuple):
    """Two successive points of a path, on one mesh."""

    start: CyclePoint
    stop: CyclePoint

    @property
    def chord(self) -> CycleMove:
        return self.start.cycle.move_to(self.stop.cycle, self.start.free.rows)

    @property
    def length(self) -> float:
        chord = self.chord
        return float(np.sqrt(self.start.metric.dot(chord, chord)))

    def interpolate(self, fraction: float) -> tuple[Cycle, TangentBasis]:
        """The cubic Hermite interpolant within the step, and the basis in which to correct it."""
        start, chord, dot = self.start, self.chord, self.start.metric.dot
        first, last = (p.tangent * dot(chord, chord) / dot(p.tangent, chord) - chord for p in self)
        move = fraction * (chord + (1 - fraction) * ((1 - fraction) * first - fraction * last))
        return start.cycle.moved(move, start.free.rows), np.vstack([chord, start.basis[1:]])

    def solve_at(self, problem: CycleProblem, fraction: float) -> CyclePoint | None:
        return problem.solve(*self.interpolate(fraction))


@dataclass(eq=False)
class CyclePath:
    problem: CycleProblem
    first: CyclePoint
    steps: list[CycleStep] = field(default_factory=list)
    ends: tuple[PathEnd, PathEnd] = (End.STALLED, End.STALLED)
    from_bifurcation: bool = False  # it was started at the bifurcation that is its first end
    joined: "CyclePath | None" = None  # the known path into which it ran

    @property
    def points(self) -> list[CyclePoint]:
        return [self.first, *(step.stop for step in self.steps)]

    @property
    def last(self) -> CyclePoint:
        return self.steps[-1].stop if self.steps else self.first

    @property
    def is_retraced(self) -> bool:
        """Whether it joins a known path at once on either side, and so is a piece of that."""
        return self.ends == (CycleEnd.JOINS, CycleEnd.JOINS) and len(self.steps) <= _RETRACED_STEPS

    def reverse(self) -> None:
        self.first, backwards = self.last.reversed(), self.steps[::-1]
        self.steps = [CycleStep(stop.reversed(), start.reversed()) for start, stop in backwards]

    def contains(self, point: CyclePoint, skip_last: int = 0) -> bool:
        """Whether a solution lies on this path, not counting so many of its last steps."""
        same_face = (self.first.cycle.field.present == point.cycle.field.present).all()
        same_params = self.problem.free.rows == point.free.rows
        if len(self.steps) <= skip_last or not (same_face and same_params):
            return False
        points = self.points[: len(self.steps) + 1 - skip_last]
        values, scales = point.signature
        offsets = (np.array([other.signature.values for other in points]) - values) / scales
        chords = np.diff(offsets, axis=0)
        lengths = np.linalg.norm(chords, axis=1) + SAME_CYCLE**2
        fractions = np.clip(-(offsets[:-1] * chords).sum(axis=1) / lengths**2, 0, 1)
        gaps = np.linalg.norm(offsets[:-1] + fractions[:, None] * chords, axis=1)
        near = np.flatnonzero(gaps < _NEAR_CHORD * lengths + SAME_CYCLE)
        return any(
            self._step_contains(self.steps[i], point, fractions[i], chords[i])
            for i in near[np.argsort(gaps[near])[:3]]
        )

    def _step_contains(
        self, step: CycleStep, point: CyclePoint, fraction: float, slope: np.ndarray
    ) -> bool:
        """Seek the point's signature within a step, by the secant method from this `fraction`."""
        previous_fraction, previous_gap = fraction, None
        for _ in range(6):
            if (near := step.solve_at(self.problem, fraction)) is None:
                return False
            gap = point.signature.offset_of(near.signature)
            if np.abs(gap).max() < SAME_CYCLE:
                return True
            if previous_gap is not None:
                slope = (gap - previous_gap) / (fraction - previous_fraction)
            shift = -(gap @ slope) / (slope @ slope)
            if np.linalg.norm(gap + shift * slope) > np.linalg.norm(shift * slope) + SAME_CYCLE:
                return False
            if not -0.05 < fraction + shift < 1.05:
                return False
            previous_fraction, previous_gap, fraction = fraction, gap, fraction + shift
        return False
