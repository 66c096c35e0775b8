"""Curves of bifurcations of equilibria in two axes, with their points of codimension two."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sweeps.analysis.continuation import seeds
from sweeps.analysis.continuation.arclength import End, Path, Point, trace
from sweeps.analysis.continuation.branches import Diagram, loose_ends, place
from sweeps.analysis.continuation.detection import OSCILLATING, otherwise_stable, tests_at
from sweeps.analysis.continuation.face import Face
from sweeps.analysis.continuation.locus import Locus, locus_of
from sweeps.analysis.continuation.normal_form import first_lyapunov
from sweeps.analysis.continuation.special import special_points
from sweeps.analysis.findings import Findings
from sweeps.errors import InputError
from sweeps.grid.ranges import fix_hint, share_of
from sweeps.steady.stability import invader_groups
from sweeps.steady.system import CROWD, System

_MAX_CURVES = 64
_DENSE = np.linspace(0, 1, 17)[:, None, None]  # shares of a step, for distances from a curve


def follow_curves(
    system: System, axes: seeds.Axes, borders: seeds.Borders | None = None
) -> Findings:
    """The curves through the bifurcations that `seeds` finds, also across the `borders` of a map.

    Give only borders that have an equilibrium on one side: few of the unexplained are searched.
    """
    if system.crowded:
        raise InputError(
            f"{system.model.name} has more than {CROWD} populations, so curves in two "
            f"axes are not supported. Fix one axis with {fix_hint(axes[1:])}."
        )
    lines, curves = list(seeds.on_lines(system, axes)), _Curves(axes)
    curves.notes += [note for line in lines for note in line.notes]
    curves.add(lines)
    for diagram in seeds.beyond_approaches(lines, axes, curves.distance):
        curves.add([diagram])
    for pairs in (seeds.lattice_borders(system, axes), *([] if borders is None else [borders])):
        for diagram in seeds.across_borders(system, axes, pairs, curves.distance):
            curves.add([diagram])
    found = [_describe(locus, path) for locus, path in curves.traced]
    return Findings(sorted(found, key=lambda curve: curve["kind"]), curves.notes)


class _Curves:
    """The curves traced so far."""

    def __init__(self, axes: seeds.Axes) -> None:
        self.axes = axes
        self.traced: list[tuple[Locus, Path]] = []
        self.notes: list[str] = []
        self._trees: list[KDTree] = []

    def add(self, diagrams: Iterable[Diagram]) -> None:
        """Trace the curves through these bifurcations, first those that change stability."""
        crossings = [crossing for diagram in diagrams for crossing in diagram.crossings]
        for crossing in sorted(crossings, key=lambda crossing: not crossing.changes_stability):
            self._trace(*locus_of(crossing, self.axes))

    def distance(self, points: np.ndarray, face: Face | None) -> np.ndarray:
        """See `seeds.Distance`."""
        nearest = np.full(len(points), np.inf)
        for (locus, _), tree in zip(self.traced, self._trees, strict=True):
            if face is None or (locus.face.present == face.present).all():
                nearest = np.minimum(nearest, tree.query(points)[0])
        return nearest

    def _trace(self, locus: Locus, point: Point) -> None:
        if any(own.key == locus.key and path.passes(point) for own, path in self.traced):
            return
        if len(self.traced) == _MAX_CURVES:
            self.notes.append(f"Only {_MAX_CURVES} curves were traced, the most stable first.")
            return
        path = trace(locus.problem(), point)
        if path is None or _goes_nowhere(path):
            where = place(locus.face, point)
            self.notes.append(f"No {locus.kind} curve could be traced from {where}.")
            return
        rows = zip(self.axes, locus.face.split(path.points)[1], strict=True)
        shares = np.transpose([share_of(axis, values) for axis, values in rows])
        self._trees.append(KDTree((shares[:-1] + _DENSE * np.diff(shares, axis=0)).reshape(-1, 2)))
        self.traced.append((locus, path))
        self.notes += loose_ends(locus.face, path, f"{locus.kind} curve")
        for onward in locus.face.a_turn_away(path):
            self._trace(locus, onward)


def _goes_nowhere(path: Path) -> bool:
    """Whether it stalls both ways within a step, as it does from a branch point that is alone."""
    extent = np.ptp(path.points, axis=0) / path.problem.unit(path.points[0])
    return path.ends == (End.STALLED, End.STALLED) and bool(extent.max() < 1)


def _describe(locus: Locus, path: Path) -> dict[str, Any]:
    face, system, oscillating = locus.face, locus.face.system, locus.kind in OSCILLATING
    linear = face.linearise(path.points)
    tests = tests_at(face, path.points, invader_groups(linear, face.present))
    # An end that stops just short of a zero is extended to it, and shares its neighbour's labels.
    first, last = (int(end == End.ZERO) for end in path.ends)
    points = np.array([path.limit(0)] * first + [*path.points] + [path.limit(-1)] * last)
    states, values = face.split(np.clip(points, path.problem.lower, path.problem.upper))
    curve = {
        "kind": locus.kind,
        "points": {a.name: row.tolist() for a, row in zip(face.axes, values, strict=True)},
        "state": system.named(states),
        "present": system.names(face.present),
        "stable": np.pad(otherwise_stable(tests, 1 + oscillating), (first, last), "edge").tolist(),
        "undetermined": np.pad(tests.undetermined, (first, last), "edge").tolist(),
        "special": [_special(face, *one) for one in special_points(locus, path)],
    }
    if locus.kind == "transcritical":
        curve["invader"] = ", ".join(system.names(locus.block))
    if oscillating:
        l1 = first_lyapunov(face, path.points, path.points[:, -1])
        curve |= {"omega": points[:, -1].tolist(), "l1": [None] * first + l1 + [None] * last}
    return curve


def _special(face: Face, kind: str, point: Point) -> dict[str, Any]:
    states, values = face.split(point)
    at = {axis.name: float(value) for axis, value in zip(face.axes, values[:, 0], strict=True)}
    return {"kind": kind, "at": at, "state": face.system.named(states[:, 0])}
