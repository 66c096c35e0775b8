"""Pseudo-arclength continuation of cycles, until a path comes to an end that can be named."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from sweeps.analysis.cycles.adaptation import MOST_INTERVALS
from sweeps.analysis.cycles.cycle import Cycle
from sweeps.analysis.cycles.polynomials import SLOPES
from sweeps.analysis.cycles.problems import STEPS_PER_AXIS, Point, Problem
from sweeps.dynamics.field import NEAR_ZERO

MOST_STEPS = 1000  # in each direction
SAME = 1e-5  # of their scales: the features of one cycle on two meshes differ by less
_AT_ONCE = 6  # steps
_FIRST_STEP = 0.2
_MISS, _AIMED_MISS = 0.3, 0.12  # the corrector may move a point by this share of the step
_STRAIGHT = 4.0  # so that a curve's chords stay within a thousandth of the axes of it
_TURN = 0.9  # the least cosine between successive tangents
_OUTRUN = 2.5  # pieces that an interval may need after a step
_NO_LENGTH = 1e-6  # of a step, relative to the amplitude
_PATIENCE, _HEADWAY = 48, 2e-3  # a path has stalled if so many steps change its features less
_NEAR_EDGE = 1e-3  # units: a path that gets no nearer to an axis's end has reached it
_TOWARDS = 0.6  # the share of the way to a singular point that one step may go
_COLLAPSE = 0.1  # a step that leaves less of the way has fallen onto the other branch
_NEAR_ONE = 0.02  # a multiplier's logarithm: from here, steps are short enough to pass 1
_AT_REST = 1e-3  # an amplitude, if it is also a small share of the path's largest
_NEARLY_AT_REST = 0.03  # a test goes with the amplitude squared or less, and is lost in rounding
_NO_EFFECT = 1e-4  # of a population on all else, once it is as good as absent
_UNBOUNDED = 1e7  # times a state's first size
_LONGER = 1.5  # a period that grows by this factor while the parameters stay put grows for ever
_SETTLED, _NEARLY_SETTLED = 1e-5, 1e-3  # relative change of those; the latter if it then stalls
_SAME_SHAPE = 0.05  # of the ranges of the states; also how near to a saddle an orbit lingers
_LINGERING = 0.2  # share of the period that is spent at one saddle


class End(Enum):
    """Why a path ends."""

    EDGE = "it leaves the range"
    HOPF = "it shrinks to an equilibrium"
    HALVED = "its period halves"
    BRANCHED = "it branches off another"
    VANISHED = "a population vanishes"
    HOMOCLINIC = "it nears a homoclinic or heteroclinic orbit"
    SLOW = "its period grows without bound"
    UNBOUNDED = "it grows without bound"
    RESONANT = "its two multipliers meet on the real axis"
    LOOP = "it closes"
    JOINS = "it goes on as one that was followed before"
    STALLED = "Newton's method fails, or the model is not smooth"
    TOO_FINE = f"it needs more than {MOST_INTERVALS} intervals"
    TOO_LONG = f"it has {MOST_STEPS} points"


LOOSE_ENDS = (End.STALLED, End.TOO_FINE, End.TOO_LONG)


class Step(NamedTuple):
    """Two neighbouring points on one mesh."""

    start: Point
    stop: Point

    def guess(self, share: float) -> tuple[Cycle, np.ndarray]:
        """A cycle by cubic interpolation, and the frame across which to correct it."""
        start, rows = self.start, self.start.box.rows
        chord, metric = start.cycle.way_to(self.stop.cycle, rows), start.metric
        size = metric.dot(chord, chord)
        first, last = (p.tangent * size / metric.dot(p.tangent, chord) - chord for p in self)
        move = share * (chord + (1 - share) * ((1 - share) * first - share * last))
        return start.cycle.moved(move, rows), np.vstack([chord, start.frame[1:]])

    def at(self, problem: Problem, share: float) -> Point | None:
        return problem.correct(*self.guess(share))

    @property
    def length(self) -> float:
        chord = self.start.cycle.way_to(self.stop.cycle, self.start.box.rows)
        return float(np.sqrt(self.start.metric.dot(chord, chord)))


@dataclass(eq=False)
class Path:
    """A branch of cycles, or a curve of bifurcations."""

    problem: Problem
    first: Point
    steps: list[Step] = field(default_factory=list)
    ends: tuple[End, End] = (End.STALLED, End.STALLED)
    born: bool = False  # at its first end
    met: "Path | None" = None  # that which it joins

    @property
    def points(self) -> list[Point]:
        return [self.first, *(step.stop for step in self.steps)]

    @property
    def last(self) -> Point:
        return self.steps[-1].stop if self.steps else self.first

    @property
    def is_retraced(self) -> bool:
        """Whether it joins a known path at once on either side, and so is a piece of that."""
        return self.ends == (End.JOINS, End.JOINS) and len(self.steps) <= _AT_ONCE

    def reverse(self) -> None:
        self.first = self.last.reversed()
        self.steps = [Step(stop.reversed(), start.reversed()) for start, stop in self.steps[::-1]]

    def passes(self, point: Point, skip: int = 0) -> bool:
        """Whether a solution lies on this path, less so many of its last steps."""
        own, cycle = self.first.cycle, point.cycle
        if len(self.steps) <= skip or (own.field.present != cycle.field.present).any():
            return False
        if self.problem.box.rows != point.box.rows:
            return False
        features, scale = point.features
        offsets = np.array([p.features[0] for p in self.points[: len(self.steps) + 1 - skip]])
        offsets = (offsets - features) / scale
        chords = np.diff(offsets, axis=0)
        lengths = np.linalg.norm(chords, axis=1) + SAME**2
        shares = np.clip(-(offsets[:-1] * chords).sum(axis=1) / lengths**2, 0, 1)
        gaps = np.linalg.norm(offsets[:-1] + shares[:, None] * chords, axis=1)
        near = np.flatnonzero(gaps < _MISS * lengths + SAME)
        return any(
            self._passes_in(self.steps[i], point, shares[i], chords[i])
            for i in near[np.argsort(gaps[near])[:3]]
        )

    def _passes_in(self, step: Step, point: Point, share: float, chord: np.ndarray) -> bool:
        features, scale = point.features
        slope, before = chord, None
        for _ in range(6):
            if (near := step.at(self.problem, share)) is None:
                return False
            gap = (near.features[0] - features) / scale
            if np.abs(gap).max() < SAME:
                return True
            if before is not None:
                slope = (gap - before[1]) / (share - before[0])
            shift = -(gap @ slope) / (slope @ slope)
            if np.linalg.norm(gap + shift * slope) > np.linalg.norm(shift * slope) + SAME:
                return False
            if not -0.05 < share + shift < 1.05:
                return False
            before, share = (share, gap), share + shift
        return False


def trace(
    problem: Problem,
    point: Point,
    known: Sequence[Path] = (),
    born: End | None = None,
    step: float = _FIRST_STEP,
) -> Path:
    """The path through a point, as far as one of those that are `known`.

    If it is `born` just behind the point, it is followed only onward.
    """
    path = Path(problem, point, born=born is not None)
    first = born or _march(path, known, step)
    if first == End.LOOP:
        path.ends = first, first
        return path
    if born is None:
        path.reverse()
    path.ends = first, _march(path, known, step)
    return path


def _march(path: Path, known: Sequence[Path], step: float) -> End:
    problem, most = path.problem, len(path.steps) + MOST_STEPS
    largest = max(point.cycle.amplitude for point in path.points)
    while len(path.steps) < most:
        if (point := problem.fitted(path.last)) is None:
            return _limit(path, _NEARLY_SETTLED) or End.TOO_FINE
        # On the new mesh a multiplier might just have changed sides, between two steps.
        point = point if point is path.last else replace(point, spectrum=path.last.spectrum)
        cycle, to_rest = point.cycle, _room_to_rest(point)
        largest = max(largest, cycle.amplitude)
        if to_rest < np.inf and cycle.amplitude < _AT_REST * max(min(1.0, 20 * largest), _AT_REST):
            return End.HOPF
        gaps, rooms = _room_to_edges(point)
        if rooms.min() < _NO_LENGTH * min(1.0, step):
            return End.EDGE
        at_edge, taken = gaps.min() < _NEAR_EDGE, None
        while taken is None:
            if step < _NO_LENGTH * min(1.0, cycle.amplitude or 1.0):
                if problem.test and to_rest < np.inf and cycle.amplitude < _NEARLY_AT_REST:
                    return End.HOPF
                return _limit(path, _NEARLY_SETTLED) or End.STALLED
            length = min(step, _TOWARDS * min(to_rest, _room_to_branching(path)), rooms.min())
            landing = int(rooms.argmin()) if length == rooms.min() else None
            taken = _step(problem, point, length, landing)
            if at_edge and (taken is None or landing is None) and len(path.steps) > 2:
                return End.EDGE
            step = length / 2
        new, miss = taken
        step = min(1.0, length * np.clip(_AIMED_MISS / (miss + 1e-9), 0.5, 2.0))
        path.steps.append(Step(point, new))
        if end := _ending(path, known):
            return end
    return End.TOO_LONG


def _step(
    problem: Problem, point: Point, length: float, landing: int | None
) -> tuple[Point, float] | None:
    """The next point, and the corrector's share of the step; None if it is in doubt."""
    box, metric = problem.box, point.metric
    guess = point.cycle.moved(length * point.tangent, box.rows)
    if landing is not None:
        ends = box.high if point.heading[landing] > 0 else box.low
        guess.params[box.rows[landing]] = ends[landing]
    if (new := problem.correct(guess, point.frame, landing)) is None:
        return None
    if landing is not None:  # to the last digit
        new.cycle.params[box.rows[landing]] = guess.params[box.rows[landing]]
    correction = guess.way_to(new.cycle, box.rows)
    miss = metric.length(correction) / length
    if problem.test is not None:
        miss = max(miss, _STRAIGHT * np.abs(correction / metric.unit)[-2:].max())
    if (
        miss > _MISS
        or metric.cosine(new.tangent, point.tangent) < _TURN
        or not box.holds(new.cycle)
    ):
        return None
    if _has_fallen(point, new):
        return None
    before, after = (p.need.pieces.max() for p in (point, new))
    return (new, miss) if after < max(_OUTRUN, 2 * before) else None


def _has_fallen(before: Point, after: Point) -> bool:
    """Whether a step ends on an equilibrium or a shorter cycle, which solve the equations too."""
    one, other = before.cycle, after.cycle
    if other.amplitude < _COLLAPSE * one.amplitude:
        return True
    gaps = (np.abs(cycle.half_difference).max() for cycle in (one, other))
    return one.may_halve and bool(_COLLAPSE * next(gaps) > next(gaps))


def _room_to_branching(path: Path) -> float:
    """The way until a multiplier is 1, where another branch may be too near to tell from this."""
    if not path.steps or path.problem.test is not None:
        return np.inf
    start, stop = path.steps[-1]
    before, after = (min(point.spectrum.exponents, key=abs, default=1j) for point in (start, stop))
    if before.imag or after.imag or not _NEAR_ONE < abs(after) < min(abs(before), 1.0):
        return np.inf
    chord = start.cycle.way_to(stop.cycle, start.box.rows)
    return float(start.metric.length(chord) * abs(after / (before - after)))


def _room_to_edges(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The way to the end of each axis that lies ahead: in its units, and along the tangent."""
    box, heading = point.box, point.heading
    ahead = np.where(heading > 0, box.high - point.values, point.values - box.low)
    gaps = np.where(np.abs(heading) > 1e-9, ahead / box.unit(point.cycle), np.inf)
    return gaps, gaps / np.abs(heading)


def _room_to_rest(point: Point) -> float:
    """The way along the tangent until the amplitude vanishes."""
    cycle = point.cycle
    if cycle.field.discrete or cycle.turns.any():
        return np.inf
    swing, change = (
        (nodes[:, 0] - nodes[:, 0].mean(axis=0)) / cycle.size
        for nodes in (cycle.nodes, cycle.split(point.tangent)[0])
    )
    rate = (swing * change).sum()
    return float(-(swing**2).sum() / rate) if rate < 0 else np.inf


def _ending(path: Path, known: Sequence[Path]) -> End | None:
    """Whether the last step has brought the path to an end."""
    start, stop = step = path.steps[-1]
    test, cycle = path.problem.test, stop.cycle
    if test is None and start.heading[0] * stop.heading[0] < 0 and (share := _halving(step)):
        near = step.at(path.problem, (1 - 2 * _COLLAPSE) * share)
        path.steps[-1:] = [] if near is None or _has_fallen(start, near) else [Step(start, near)]
        return End.HALVED
    if vanishing(step).any():
        return End.VANISHED
    first, last = (c.nodes.max(axis=(0, 1)) for c in (path.first.cycle, cycle))
    growth = np.where(cycle.field.log, np.exp(last - np.maximum(first, 0)), cycle.size)
    if (growth > _UNBOUNDED * np.maximum(path.first.cycle.size, 1)).any():
        return End.UNBOUNDED
    if test is not None and test.kind == "neimark_sacker" and _is_resonant(step):
        return End.RESONANT
    if end := _limit(path, _SETTLED):
        return end
    if len(path.steps) > _PATIENCE:
        earlier = np.array([start.features[0] for start, _ in path.steps[-_PATIENCE::8]])
        way = np.abs(earlier - stop.features[0]) / stop.features[1]
        if way.max() < _HEADWAY * min(cycle.amplitude, 1.0):
            return _limit(path, _NEARLY_SETTLED) or End.STALLED
    if len(path.steps) > 2:
        path.met = next((other for other in known if other.passes(stop)), None)
        if path.met is not None:
            return End.JOINS
        if path.passes(stop, _just_behind(path)):
            back = start.features[0] - path.first.features[0]
            ahead = stop.features[0] - path.first.features[0]
            return End.LOOP if (back * ahead / stop.features[1] ** 2).sum() < 0 else End.JOINS
    return None


def _just_behind(path: Path) -> int:
    """The last steps, which a point passes merely by being their end."""
    way, count = 0.0, 0
    while count < len(path.steps) and (count < 2 or way < 100 * SAME):
        start, stop = path.steps[-1 - count]
        way += np.abs((stop.features[0] - start.features[0]) / stop.features[1]).max()
        count += 1
    return count


def vanishing(step: Step) -> np.ndarray:
    """The unknowns that are populations which fall while nothing else changes any more."""
    start, stop = step
    log, free = stop.cycle.field.log, len(stop.frame)
    change = stop.features[0] - start.features[0]
    means = change[free + 1 : free + 1 + len(log)]
    fall = -means[log].min(initial=0)
    falling = log & (means < -fall / 8)
    rest = np.delete(change / stop.features[1], free + 1 + np.flatnonzero(falling))
    return np.asarray(falling & (np.abs(rest).max() < _NO_EFFECT * fall))


def _halving(step: Step) -> float | None:
    """The share of the step at which the cycle is a shorter one run through twice."""
    if not step.start.cycle.may_halve:
        return None
    before, after = (point.cycle.half_difference for point in step)
    ratio = (before * after).sum() / (before**2).sum()
    return float(1 / (1 - ratio)) if ratio < 0 else None


def _is_resonant(step: Step) -> bool:
    """Whether the critical pair is about to become real."""

    def angle(point: Point) -> float:
        found = point.spectrum.exponents
        pairs = found[(found.imag > 0) & (found.imag < np.pi)]
        return float(np.sin(pairs[np.abs(pairs.real).argmin()].imag))

    before, after = map(angle, step)
    return after < min(before, 10 * _AT_REST)


def _limit(path: Path, tolerance: float) -> End | None:
    """Whether the period grows for ever while the parameters and the orbit's shape converge."""
    last, box = path.last, path.problem.box
    span = box.unit(last.cycle) * STEPS_PER_AXIS
    reach = tolerance * np.clip(np.abs(last.values), _NEARLY_SETTLED * span, span)
    for start, _ in reversed(path.steps):
        if (np.abs(start.values - last.values) > reach).any():
            return None
        if _LONGER * start.cycle.period < last.cycle.period:
            break
    else:
        return None
    own = last.cycle.field.present & ~last.cycle.field.tallies
    then, now = (np.array(point.cycle.extent[:2])[:, own] for point in (start, last))
    if (np.abs(now - then) > _SAME_SHAPE * (now[1] - now[0]) + SAME * np.abs(now)).any():
        return None
    # The period of a canard grows too, but it passes no place more slowly than before.
    (before, _), (speed, share) = _slowest(start.cycle), _slowest(last.cycle)
    if speed > max(before / np.sqrt(_LONGER), SAME / last.cycle.period):
        return None
    return End.HOMOCLINIC if share > _LINGERING else End.SLOW


def _slowest(cycle: Cycle) -> tuple[float, float]:
    """The least speed, in ranges of the states, and the share of the period spent near there."""
    field = cycle.field
    values = np.exp(cycle.closed, out=cycle.closed.copy(), where=field.log)
    ranges = np.maximum(
        np.ptp(values, axis=(0, 1)), SAME * np.abs(values).max(axis=(0, 1)) + NEAR_ZERO
    )
    speed = np.abs(SLOPES @ values / ranges).max(axis=-1) / cycle.durations[:, None]
    gaps = values - values.reshape(speed.size, -1)[speed.argmin()]
    gaps = np.where(field.angle, np.angle(np.exp(1j * gaps)), gaps)
    return speed.min(), cycle.shares[(np.abs(gaps) < _SAME_SHAPE * ranges).all(axis=-1)].sum()
