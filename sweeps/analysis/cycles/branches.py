"""Every branch of cycles along one axis that a Hopf point, a sweep or another branch leads to."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sweeps.analysis.cycles import starts
from sweeps.analysis.cycles.cycle import Cycle
from sweeps.analysis.cycles.detection import Crossing, Survey, otherwise_stable
from sweeps.analysis.cycles.field import Field
from sweeps.analysis.cycles.paths import LOOSE_ENDS, End, Path, Step, trace, vanishing
from sweeps.analysis.cycles.problems import Box, Problem
from sweeps.analysis.cycles.sightings import Sightings
from sweeps.analysis.cycles.starts import Start

_FIRST_STEPS = 16  # within these, a new branch that joins one with its kind of end is that one
_NEAR = 2e-3  # relative: a sweep's ranges and periods are more accurate
_OVERSHOOT = 0.25  # of its change over a step: a quantity may go this far beyond both ends


@dataclass(frozen=True)
class Reach:
    """How far the search goes. Cascades and periodic windows have no end."""

    branches: int = 48
    unstable: int = 12  # of those, from bifurcations of cycles that are already unstable
    swings: int = 16  # of a doubled cycle
    any_swings: bool = True  # a cycle that is born with more is still followed, and doubled once
    sightings: int = 12  # that no branch explains


class _Lead(NamedTuple):
    """A place from which branches may be followed."""

    starts: Callable[[], Iterable[Start | None]]
    what: str
    doublings: int = 0
    matters: bool = True  # to what is stable


class Diagram:
    """The branches followed so far, and their bifurcations."""

    def __init__(self, box: Box, reach: Reach) -> None:
        self.problem, self.reach = Problem(box), reach
        self.surveys: list[Survey] = []
        self.crossings: list[Crossing] = []
        self.notes: list[str] = []
        self._unstable = 0

    def follow_from_rest(
        self, field: Field, params: np.ndarray, points: Iterable[Mapping[str, Any]]
    ) -> None:
        """Follow the cycles that are born at these bifurcations of equilibria."""
        born, leads = "period_doubling" if field.discrete else "hopf", []
        for point in (point for point in points if point["kind"] == born):
            own = params.copy()
            own[self.problem.box.rows[0]] = point["value"]
            face = field.on(np.isin(list(field.system.model.states), point["present"]))
            at = self.problem, face, own, np.array(list(point["state"].values()), float)
            start = (
                partial(starts.at_fixed_doubling, *at)
                if field.discrete
                else partial(starts.at_hopf, *at, point["omega"])
            )
            where = f"{self.problem.box.axes[0].name} = {point['value']:.6g}"
            what = f"the {'period doubling' if field.discrete else 'Hopf point'} at {where}"
            leads.append(_Lead(partial(_one, start), what))
        self._follow(leads)

    def follow_from_cycle(self, cycle: Cycle) -> None:
        start = partial(starts.at_cycle, self.problem, cycle)
        self._follow([_Lead(partial(_one, start), f"the cycle at {self._place(cycle)}")])

    def follow_sightings(self, seen: Sightings, line: tuple[int | slice, ...] = ()) -> None:
        """Follow the cycles that a sweep found along the axis, and that no branch explains."""
        axis = line.index(slice(None)) if line else 0
        tried, left = 0, []
        for cell in seen.cycles(line):
            if not self.reach.any_swings and seen.swings[cell] > self.reach.swings:
                continue
            value = seen.values[axis][cell[axis]]
            if self._explains(value, seen.period[cell], seen.present[cell], seen.ranges[cell]):
                continue
            where = f"{self.problem.box.axes[0].name} = {value:.6g}"
            if tried == self.reach.sightings:
                left.append(where)
                continue
            tried += 1
            if (cycle := seen.cycle_at(cell)) is None:
                self.notes.append(
                    f"Newton's method did not converge on the sweep's cycle at {where}."
                )
            else:
                self.follow_from_cycle(cycle)
        if left:
            self.notes.append(
                f"The sweep found cycles in {len(left)} more cells, such as {left[0]}, that were "
                "not followed. Narrow the axis to reach them."
            )

    def _explains(
        self, value: float, period: float, present: np.ndarray, ranges: np.ndarray
    ) -> bool:
        """Whether a stable piece of a branch has such a cycle."""
        seen = np.concatenate([[value, period], *ranges])
        sizes = np.concatenate([[0, period], *[np.abs(ranges).max(axis=0)] * 2])
        for survey in self.surveys:
            field = survey.path.first.cycle.field
            if (field.present != present)[~field.tallies].any():
                continue
            for step in survey.path.steps:
                if (step.start.values[0] - value) * (step.stop.values[0] - value) > 0:
                    continue
                ends = np.array(
                    [np.r_[p.values, p.cycle.period, *p.cycle.extent[:2]] for p in step]
                )
                slack = (0.5 + _OVERSHOOT) * np.ptp(ends, axis=0) + _NEAR * sizes
                apart = (np.abs(seen - ends.mean(axis=0)) > slack).any()
                if not apart and any(otherwise_stable(point.spectrum, 0) for point in step):
                    return True
        return False

    def _follow(self, leads: list[_Lead]) -> None:
        while leads:
            lead = leads.pop(min(range(len(leads)), key=lambda i: not leads[i].matters))
            if len(self.surveys) >= self.reach.branches:
                self.notes.append(f"Only {self.reach.branches} branches of cycles were followed.")
                return
            if not lead.matters and self._unstable >= self.reach.unstable:
                self.notes.append("Not every branch that leaves an unstable cycle was followed.")
                return
            for start in lead.starts():
                if start is None:
                    self.notes.append(f"No branch of cycles could be followed from {lead.what}.")
                elif (path := self._trace(start)) is not None:
                    self._unstable += not lead.matters
                    leads += self._survey(path, lead)

    def _trace(self, start: Start) -> Path | None:
        """The branch, if it is new and within the range."""
        known = [survey.path for survey in self.surveys]
        if not self.problem.box.holds(start.point.cycle):
            return None
        if start.born is None and any(path.passes(start.point) for path in known):
            return None
        path = trace(self.problem, start.point, known, start.born, start.step)
        met = path.met if len(path.steps) <= _FIRST_STEPS else None
        if path.is_retraced or met is not None and start.born in (*met.ends, End.BRANCHED):
            return None
        self.notes += loose_ends(path, "A branch of cycles")
        return path if path.steps else None

    def _survey(self, path: Path, origin: _Lead) -> list[_Lead]:
        """Find a branch's bifurcations, and where it leads."""
        survey, problem, leads = Survey(path), self.problem, []
        self.surveys.append(survey)
        self.notes += survey.notes
        for crossing in survey.crossings:
            if not any(crossing.is_same(other) for other in self.crossings):
                self.crossings.append(crossing)
                leads += self._leads_from(crossing, origin.doublings)
        for point in survey.junctions:
            start = partial(starts.at_junction, problem, point)
            what = f"the pitchfork of cycles near {self._place(point.cycle)}"
            leads.append(_Lead(partial(_one, start), what, origin.doublings, origin.matters))
        outward = Step(*path.steps[0][::-1]), path.steps[-1]
        for end, step in zip(path.ends, outward, strict=True):
            is_origin = step is outward[0] and path.born
            if end in (End.HALVED, End.VANISHED) and not is_origin:
                what = f"the end of a branch at {self._place(step.stop.cycle)}"
                leads.append(_Lead(partial(self._beyond, end, step), what, origin.doublings))
        return leads

    def _beyond(self, end: End, step: Step) -> list[Start | None]:
        """The branch from which this one was born."""
        cycle = step.stop.cycle
        other = (
            starts.halved(cycle) if end == End.HALVED else starts.without(cycle, vanishing(step))
        )
        if other is not None and other.field.discrete and other.period == 1:
            return []
        if other is None:  # without the population, the others may come to rest
            return [None] * (end == End.HALVED)
        return [starts.at_cycle(self.problem, other)]

    def _leads_from(self, crossing: Crossing, doublings: int) -> list[_Lead]:
        point, problem, matters = crossing.point, self.problem, crossing.changes_stability
        what = f"the {crossing.kind.replace('_', ' ')} at {self._place(point.cycle)}"
        if not self.reach.swings:
            return []
        if crossing.kind == "cycle_branch":
            return [_Lead(partial(starts.at_branching, problem, point), what, doublings, matters)]
        if crossing.group is not None:
            start = partial(starts.at_invasion, problem, point, crossing.group)
            return [_Lead(partial(_one, start), what, doublings, matters)]
        if crossing.kind != "period_doubling":
            return []
        limited = doublings or not self.reach.any_swings
        if limited and 2 * max(swings(point.cycle), 2**doublings) > self.reach.swings:
            self.notes.append(
                f"Cycles are not doubled beyond {self.reach.swings} swings in a period."
            )
            return []
        start = partial(starts.at_doubling, problem, point)
        return [_Lead(partial(_one, start), what, doublings + 1, matters)]

    def _place(self, cycle: Cycle) -> str:
        return self.problem.box.place(cycle)


def swings(cycle: Cycle) -> int:
    """How often the simplest unknown that moves rises through its mean, or else turns."""
    if cycle.field.discrete:
        return len(cycle.durations)
    if cycle.turns.any():
        return round(np.abs(cycle.turns).max() / (2 * np.pi))
    above = (cycle.nodes > cycle.mean(cycle.closed)).reshape(-1, len(cycle.turns))
    counts = (above & ~np.roll(above, 1, axis=0)).sum(axis=0)
    return int(counts[cycle.swing > cycle.amplitude * _NEAR].min())


def loose_ends(path: Path, what: str) -> list[str]:
    """Notes on the ends of a path that are not its true ends."""
    return [
        f"{what} was given up at {path.problem.box.place(point.cycle)}: {end.value}."
        for end, point in zip(path.ends, (path.first, path.last), strict=True)
        if end in LOOSE_ENDS
    ]


def _one(start: Callable[[], Start | None]) -> list[Start | None]:
    return [start()]
