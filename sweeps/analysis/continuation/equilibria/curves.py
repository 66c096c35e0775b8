"""Curves of bifurcations of equilibria in two axes, with their points of codimension two."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sweeps.analysis.continuation.arclength import End
from sweeps.analysis.continuation.equilibria import seeds
from sweeps.analysis.continuation.equilibria.algebraic import SolutionCurve, Vector, trace_curve
from sweeps.analysis.continuation.equilibria.branches import EquilibriumDiagram, notes_on_ends
from sweeps.analysis.continuation.equilibria.codim2 import codim2_points
from sweeps.analysis.continuation.equilibria.defining_systems import DefiningSystem, defining_system
from sweeps.analysis.continuation.equilibria.detection import OSCILLATING, evaluate_tests
from sweeps.analysis.continuation.equilibria.face import Face
from sweeps.analysis.continuation.equilibria.normal_form import first_lyapunov
from sweeps.analysis.findings import Findings
from sweeps.errors import InputError
from sweeps.grid.ranges import fix_hint
from sweeps.steady.building import MANY_POPULATIONS
from sweeps.steady.stability import invader_groups
from sweeps.steady.system import System

_MAX_CURVES = 64
_CHORD_SAMPLES = np.linspace(0, 1, 17)[:, None, None]  # in each step, for distances from a curve


def follow_curves(
    system: System, axes: seeds.AxisPair, borders: seeds.BorderPairs | None = None
) -> Findings:
    """Trace the curves through the bifurcations that `seeds` finds, also across `borders`.

    Give only those borders of a sweep that have an equilibrium on one side: few are searched.
    """
    if system.crowded:
        raise InputError(
            f"{system.model.name} has more than {MANY_POPULATIONS} populations, so curves in two "
            f"axes are not supported. Fix one axis with {fix_hint(axes[1:])}."
        )
    lines, curves = list(seeds.on_lines(system, axes)), _TracedCurves(axes)
    curves.notes += [note for line in lines for note in line.notes]
    curves.add(lines)
    for diagram in seeds.from_near_misses(lines, axes, curves.distance):
        curves.add([diagram])
    for pairs in (seeds.lattice_borders(system, axes), *([] if borders is None else [borders])):
        for diagram in seeds.across_borders(system, axes, pairs, curves.distance):
            curves.add([diagram])
    entries = [_describe(defining, curve) for defining, curve in curves.traced]
    return Findings(sorted(entries, key=lambda entry: entry["kind"]), curves.notes)


class _TracedCurves:
    def __init__(self, axes: seeds.AxisPair) -> None:
        self.axes = axes
        self.traced: list[tuple[DefiningSystem, SolutionCurve]] = []
        self.notes: list[str] = []
        self._trees: list[KDTree] = []

    def add(self, diagrams: Iterable[EquilibriumDiagram]) -> None:
        """Trace the curves through these bifurcations, first those that change stability."""
        points = [point for diagram in diagrams for point in diagram.bifurcations]
        for bifurcation in sorted(points, key=lambda point: not point.changes_stability):
            self._trace(*defining_system(bifurcation, self.axes))

    def distance(self, points: np.ndarray, face: Face | None) -> np.ndarray:
        """The distance to the nearest curve on a face, or on any, in fractions of the axes."""
        nearest = np.full(len(points), np.inf)
        for (defining, _), tree in zip(self.traced, self._trees, strict=True):
            if face is None or (defining.face.present == face.present).all():
                nearest = np.minimum(nearest, tree.query(points)[0])
        return nearest

    def _trace(self, defining: DefiningSystem, point: Vector) -> None:
        if any(other.key == defining.key and curve.contains(point) for other, curve in self.traced):
            return
        if len(self.traced) == _MAX_CURVES:
            self.notes.append(f"Only {_MAX_CURVES} curves were traced, the most stable first.")
            return
        face, kind, curve = defining.face, defining.kind, trace_curve(defining.problem(), point)
        if curve is None or _is_isolated_point(curve):
            self.notes.append(f"No {kind} curve could be traced from {face.format(point)}.")
            return
        corners = seeds.fractions_of(self.axes, face.split(curve.points)[1].T)
        samples = corners[:-1] + _CHORD_SAMPLES * np.diff(corners, axis=0)
        self._trees.append(KDTree(samples.reshape(-1, 2)))
        self.traced.append((defining, curve))
        self.notes += notes_on_ends(face, curve, f"{kind} curve")
        for wrapped in face.wrapped_ends(curve):
            self._trace(defining, wrapped)


def _is_isolated_point(curve: SolutionCurve) -> bool:
    """Whether a curve stalls both ways within one unit, as from an isolated branch point."""
    extent = np.ptp(curve.points, axis=0) / curve.problem.unit(curve.points[0])
    return curve.ends == (End.STALLED, End.STALLED) and bool(extent.max() < 1)


def _describe(defining: DefiningSystem, curve: SolutionCurve) -> dict[str, Any]:
    face, system, oscillating = defining.face, defining.face.system, defining.kind in OSCILLATING
    groups = invader_groups(face.linearise(curve.points), face.present)
    tests = evaluate_tests(face, curve.points, groups)
    # An end that stops just short of a zero is extended to it, and shares its neighbour's labels.
    first, last = (int(end == End.VANISHED) for end in curve.ends)
    points = np.array([curve.limit(0)] * first + [*curve.points] + [curve.limit(-1)] * last)
    states, values = face.split(np.clip(points, curve.problem.lower, curve.problem.upper))
    entry = {
        "kind": defining.kind,
        "points": {axis.name: row.tolist() for axis, row in zip(face.axes, values, strict=True)},
        "state": system.named(states),
        "present": system.names(face.present),
        "stable": np.pad(tests.others_stable(1 + oscillating), (first, last), "edge").tolist(),
        "undetermined": np.pad(tests.undetermined, (first, last), "edge").tolist(),
        "special": [_describe_codim2(face, *point) for point in codim2_points(defining, curve)],
    }
    if defining.kind == "transcritical":
        entry["invader"] = ", ".join(system.names(defining.block))
    if oscillating:
        l1 = first_lyapunov(face, curve.points, curve.points[:, -1])
        entry |= {"omega": points[:, -1].tolist(), "l1": [None] * first + l1 + [None] * last}
    return entry


def _describe_codim2(face: Face, kind: str, point: Vector) -> dict[str, Any]:
    states, values = face.split(point)
    at = {axis.name: float(value) for axis, value in zip(face.axes, values[:, 0], strict=True)}
    return {"kind": kind, "at": at, "state": face.system.named(states[:, 0])}
