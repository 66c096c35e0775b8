"""Curves of doublings, folds, tori and invasions of cycles in two axes.

They start from the bifurcations on a few lines across the plane, then from beside each Bautin
point, and then from the borders of the map that no curve explains yet, so that small closed curves
are found too.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sweeps.analysis.cycles.branches import Diagram, Reach, loose_ends
from sweeps.analysis.cycles.detection import Crossing, otherwise_stable
from sweeps.analysis.cycles.field import Field
from sweeps.analysis.cycles.paths import End, Path, trace
from sweeps.analysis.cycles.problems import Box, Problem, Test
from sweeps.analysis.cycles.sightings import Sightings
from sweeps.labels import Label

# Shares of one axis at which the other is searched: off its ends, which are often degenerate.
_LINES = (0.03, 0.34, 0.66, 0.97)
_ON_LINES = Reach(branches=12, unstable=2, swings=4, any_swings=False, sightings=2)
_ACROSS_BORDERS = Reach(branches=3, unstable=0, swings=0)
_FROM_HOPF = Reach(branches=1, unstable=0, swings=0)
_BESIDE_BAUTIN = (0.3, 1.0, 0.05)  # units along the Hopf curve at which the fold is sought, in turn
_MOST_SWINGS = 8  # of a cycle whose border is searched; the windows of longer ones are slivers
_MOST_WORK = 80_000  # points of all curves times their intervals: a minute or so
_MOST_SEARCHES = 24  # across borders
_TRIES = 3  # at one stretch of border, which may be a basin's edge or a crisis
_WINDOW = 2  # cells on either side of a border that are searched
_TOUCHING = 1.5  # cells between two pieces of one border
_ORDERLY = (Label.EQUILIBRIUM, Label.LIMIT_CYCLE, Label.TORUS)
_UNTRACED = {
    "cycle_branch": "There are branch points of cycles, as at {}, whose curves are not traced.",
    "homoclinic": (
        "Cycles end in a saddle connection (a homoclinic or heteroclinic orbit), as at {}. Its "
        "curve is not traced, and may be a border that no other curve explains."
    ),
}

Entry = Mapping[str, Any]


class Curves:
    """The curves through what a sweep has `seen`, and through the curves of `equilibria`."""

    def __init__(self, field: Field, box: Box, seen: Sightings, equilibria: Sequence[Entry]):
        self.field, self.box, self.seen = field, box, seen
        self.paths: list[Path] = []
        self.notes: list[str] = []
        self._untraced: dict[str, str] = {}  # a note for each kind that has no curves
        self._drawn = [np.full((1, 2), -float(seen.period.size))]  # in cells, and close together
        for curve in equilibria:
            values = np.transpose([curve["points"][axis.name] for axis in box.axes])
            self._draw(values, np.array(curve["stable"]))
        self._add(list(self._on_lines(equilibria)))
        for curve in equilibria:
            for special in curve["special"]:
                if curve["kind"] == "hopf" and special["kind"] == "bautin":
                    self._from_bautin(curve, np.array([special["at"][a.name] for a in box.axes]))
        self._search_borders()
        self.notes += self._untraced.values()

    def _on_lines(self, equilibria: Sequence[Entry]) -> Iterator[Diagram]:
        for moving, fixed in ((0, 1), (1, 0)):
            values = self.seen.values[fixed]
            for row in np.unique(np.rint(np.multiply(_LINES, len(values) - 1)).astype(int)):
                points = self._cuts(equilibria, moving, values[row])
                diagram = self._from_rest(points, moving, values[row], _ON_LINES)
                line = (slice(None), int(row)) if fixed else (int(row), slice(None))
                diagram.follow_sightings(self.seen, line)
                yield diagram

    def _from_rest(
        self, points: Iterable[Entry], moving: int, level: float, reach: Reach
    ) -> Diagram:
        """The cycles born at these points of a line, on which the other axis is at `level`."""
        params = self.field.system.params.copy()
        params[self.box.rows[1 - moving]] = level
        diagram = Diagram(self.box.line(moving), reach)
        diagram.follow_from_rest(self.field, params, points)
        return diagram

    def _from_bautin(self, hopf: Entry, bautin: np.ndarray) -> None:
        """Trace the fold of cycles that ends in this point of a Hopf curve, unless it is known.

        It runs along the Hopf curve on one side of the point, where the cycles soon turn back.
        """
        unit = self.box.unit_at(bautin)
        offsets = (np.transpose([hopf["points"][a.name] for a in self.box.axes]) - bautin) / unit
        distances = np.linalg.norm(offsets, axis=1)
        nearest = int(np.argmin(distances[:-1] + distances[1:]))  # segment of the curve
        fixed = int(np.abs(offsets[nearest + 1] - offsets[nearest]).argmax())
        moving = 1 - fixed

        def is_traced() -> bool:
            folds = (path for path in self.paths if path.problem.test == Test("cycle_fold"))
            return any(
                end == End.HOPF and np.abs((point.values - bautin) / unit).max() < 1
                for path in folds
                for end, point in zip(path.ends, (path.first, path.last), strict=True)
            )

        for distance, side in product(_BESIDE_BAUTIN, (1, -1)):
            if is_traced() or self._is_spent():
                return
            level = bautin[fixed] + side * distance * unit[fixed]
            cuts = sorted(
                self._cuts([hopf], moving, level),
                key=lambda cut: abs(cut["value"] - bautin[moving]),
            )
            diagram = self._from_rest(cuts[:1], moving, level, _FROM_HOPF)
            self._add([diagram])
        if not is_traced():
            self.notes.append(
                f"No fold of cycles could be traced to the Bautin point at {self._place(bautin)}."
            )

    def _place(self, values: np.ndarray) -> str:
        pairs = zip(self.box.axes, values, strict=True)
        return ", ".join(f"{axis.name} = {value:.4g}" for axis, value in pairs)

    def _cuts(self, equilibria: Sequence[Entry], moving: int, level: float) -> Iterator[Entry]:
        """Where the curves at which cycles may be born cut a line."""
        names = self.box.axes[moving].name, self.box.axes[1 - moving].name
        for curve in (curve for curve in equilibria if "omega" in curve):
            values, others = (np.array(curve["points"][name]) for name in names)
            for i in np.flatnonzero((others[:-1] < level) != (others[1:] < level)):
                share = (level - others[i]) / (others[i + 1] - others[i])
                states = (row or [None] * len(values) for row in curve["state"].values())
                rows = np.array([values, curve["omega"], *states], float)
                value, omega, *state = rows[:, i : i + 2] @ [1 - share, share]
                named = dict(zip(curve["state"], state, strict=True))
                yield {**curve, "value": value, "omega": omega, "state": named}

    def _search_borders(self) -> None:
        """Search the longest stretches first, and those beside chaos last."""
        seen, (near, far) = self.seen, self.seen.borders()
        cyclic = np.isfinite(seen.period[tuple(near.T)])
        if (long := cyclic & (seen.swings[tuple(near.T)] > _MOST_SWINGS)).any():
            self.notes.append(
                f"The borders of cycles with more than {_MOST_SWINGS} swings were not searched."
            )
        cyclic &= ~long
        near, far, tried = near[cyclic], far[cyclic], np.zeros(cyclic.sum(), bool)
        middles, disorderly = (near + far) / 2, ~np.isin(seen.attractor[tuple(far.T)], _ORDERLY)
        for _ in range(_MOST_SEARCHES):
            gaps = KDTree(np.concatenate(self._drawn)).query(middles)[0]
            if not (left := np.flatnonzero(gaps > 1)).size or self._is_spent():
                return
            places = np.column_stack([middles[left], 2 * _TOUCHING * disorderly[left]])
            pairs = KDTree(places).query_pairs(_TOUCHING, output_type="ndarray")
            links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(left),) * 2)
            stretch = connected_components(links, directed=False)[1]
            tries, sizes = np.bincount(stretch, tried[left])[stretch], np.bincount(stretch)[stretch]
            room = gaps[left]
            if tried.any():
                room = np.minimum(room, KDTree(middles[tried]).query(middles[left])[0] - _WINDOW)
            rank = np.where((room > 0) & (tries < _TRIES), tries + disorderly[left], np.inf)
            best = np.lexsort([-room, -sizes, rank])[0]
            if rank[best] == np.inf:
                return
            tried[left[best]] = True
            self._across(near[left[best]], far[left[best]])
        self.notes.append(
            f"Only {_MOST_SEARCHES} places on the borders of the map were searched for curves."
        )

    def _across(self, near: np.ndarray, far: np.ndarray) -> None:
        moving = int(np.abs(far - near).argmax())
        if (cycle := self.seen.cycle_at(tuple(near.tolist()))) is None:
            return
        values, ends = self.seen.values[moving], np.sort([near[moving], far[moving]])
        low, high = values[np.clip(ends + [-_WINDOW, _WINDOW], 0, len(values) - 1)]
        window = replace(self.box.line(moving), low=np.array([low]), high=np.array([high]))
        diagram = Diagram(window, _ACROSS_BORDERS)
        diagram.follow_from_cycle(cycle)
        self._add([diagram], stable_only=True)

    def _add(self, diagrams: Iterable[Diagram], stable_only: bool = False) -> None:
        """Trace the curves through these bifurcations, first those that change stability."""
        crossings = [crossing for diagram in diagrams for crossing in diagram.crossings]
        for crossing in sorted(
            crossings, key=lambda c: (not c.changes_stability, c.point.cycle.period)
        ):
            if crossing.kind in _UNTRACED:
                place = self._place(self.box.values(crossing.point.cycle))
                self._untraced.setdefault(crossing.kind, _UNTRACED[crossing.kind].format(place))
            elif crossing.changes_stability or not stable_only:
                self._trace(crossing)

    def _trace(self, crossing: Crossing) -> None:
        problem, cycle = Problem(self.box, crossing.test), crossing.point.cycle
        moving = np.array(self.box.rows) == crossing.point.box.rows[0]
        nodes, stretch, values = cycle.split(crossing.point.tangent)
        frame = cycle.move(0 * nodes, 0.0, ~moving * self.box.unit(cycle))
        point = problem.correct(
            cycle, np.array([frame, cycle.move(nodes, stretch, moving * values)])
        )
        known = [path for path in self.paths if path.problem.test == problem.test]
        name = crossing.kind.replace("_", " ")
        if point is not None and any(path.passes(point) for path in known):
            return
        if self._is_spent():
            return
        if point is None or not (path := trace(problem, point, known)).steps:
            self.notes.append(f"No {name} curve could be traced from {self.box.place(cycle)}.")
            return
        if path.is_retraced:
            return
        self.paths.append(path)
        self.notes += loose_ends(path, f"A {name} curve")
        self._draw(np.array([point.values for point in path.points]), stable_along(path))

    def _is_spent(self) -> bool:
        work = sum(len(point.cycle.durations) for path in self.paths for point in path.points)
        if work > _MOST_WORK:
            self.notes.append(
                f"Only {len(self.paths)} curves of cycles were traced, the simplest first. "
                "Narrow the axes to reach the others."
            )
        return work > _MOST_WORK

    def _draw(self, values: np.ndarray, stable: np.ndarray) -> None:
        """Keep the places of a curve that can explain a border."""
        own = zip(values.T, self.seen.values, strict=True)
        cells = np.transpose([np.interp(row, axis, np.arange(len(axis))) for row, axis in own])
        for i in np.flatnonzero(stable[:-1] | stable[1:]):
            count = 2 + int(4 * np.abs(cells[i + 1] - cells[i]).max())
            self._drawn.append(np.linspace(cells[i], cells[i + 1], count))


def stable_along(path: Path) -> np.ndarray:
    """Whether the cycle at each point of a curve is stable but for its critical multipliers."""
    assert path.problem.test is not None
    critical = 1 + (path.problem.test.kind == "neimark_sacker")
    return np.array([otherwise_stable(point.spectrum, critical) for point in path.points])
