"""Hopf, fold and transcritical curves in two axes.

Each is the set of equilibria at which a characteristic determinant vanishes: at zero on the face
(fold), at zero among absent states (transcritical), or at an imaginary root (Hopf).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweeps.analysis.continuation.arclength import End, Path, Point, trace
from sweeps.analysis.continuation.branches import follow_branches, loose_ends, place
from sweeps.analysis.continuation.detection import Crossing, otherwise_stable, tests_at
from sweeps.analysis.continuation.face import Face
from sweeps.analysis.continuation.normal_form import first_lyapunov
from sweeps.analysis.findings import Findings
from sweeps.analysis.grids import along
from sweeps.analysis.stability import determinant, invader_groups
from sweeps.analysis.system import Mask, System
from sweeps.grid import Axis

# Shares of one axis at which the other is searched: off round numbers, which are often degenerate.
_LINES = (1.1e-4, 0.2618, 0.5118, 0.7618, 1 - 1.1e-4)
_SLICES = 4  # values on each line at which equilibria are searched for
_MAX_BRANCHES = 40  # on each line
_MAX_CURVES = 64


@dataclass(frozen=True, eq=False)
class Locus:
    """The equations of one kind of bifurcation on one face."""

    kind: str
    face: Face
    block: Mask

    @property
    def key(self) -> tuple[str, bytes, bytes]:
        return self.kind, self.face.present.tobytes(), self.block.tobytes()

    def equations(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return self.linearised(point)[:2]

    def linearised(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual, and its Jacobians by the unknowns and by all parameters."""
        face, system, hopf = self.face, self.face.system, self.kind == "hopf"
        linear, by_params = face.differentiate(point)
        rates, slopes = face.residual(linear, by_params)
        z = 1j * point[-1:] * hopf
        det = determinant(system, linear, *face.split(point), z, self.block[:, None])
        of_det = det.by_params[:, 0]
        if (hold := system.hold_slopes) is not None:
            of_det -= np.tensordot(det.by_now[face.present, :, 0], hold[face.present])
        gradient = np.append(det.by_state[face.present], of_det[list(system.swept)])
        if hopf:
            gradient = np.append(gradient, 1j * det.by_root)
            slopes = np.hstack([slopes, np.zeros((len(slopes), 1))])
        parts: tuple[Callable, ...] = (np.real, np.imag) if hopf else (np.real,)
        return (
            np.append(rates, [part(det.value) for part in parts]),
            np.vstack([slopes, *(part(gradient) for part in parts)]),
            np.vstack([by_params[face.present, :, 0], *(part(of_det) for part in parts)]),
        )


def locus_of(crossing: Crossing, axes: tuple[Axis, ...]) -> tuple[Locus, np.ndarray]:
    """A bifurcation's equations with these axes set free, and its point there."""
    states, values = crossing.face.split(crossing.point)
    system = crossing.face.system.at(values[:, 0]).sweeping(axes)
    face = replace(crossing.face, system=system, axes=axes)
    point = face.join(states, system.params[list(system.swept)])
    if crossing.kind == "hopf":
        point = np.append(point, crossing.omega)
    return Locus(crossing.kind, face, crossing.block), point


def follow_curves(system: System, axes: tuple[Axis, Axis]) -> Findings:
    """The curves through the bifurcations found on lines across the two axes."""
    crossings, notes = _search_lines(system, axes)
    known: dict[tuple[str, bytes, bytes], list[Path]] = {}
    curves: list[dict[str, Any]] = []
    for crossing in sorted(crossings, key=lambda crossing: not crossing.changes_stability):
        if crossing.kind == "branch":
            notes.append("Curves of branch points are not traced: their equations are singular.")
            continue
        locus, point = locus_of(crossing, axes)
        paths = known.setdefault(locus.key, [])
        if any(path.passes(point) for path in paths):
            continue
        if len(curves) == _MAX_CURVES:
            notes.append(f"Only {_MAX_CURVES} curves were traced, the most stable first.")
            break
        path = trace(locus.face.problem(locus.equations, crossing.omega), point)
        if path is None:
            notes.append(f"No {locus.kind} curve could be traced from {place(locus.face, point)}.")
            continue
        paths.append(path)
        notes += loose_ends(locus.face, path, f"{locus.kind} curve")
        curves.append(_describe(locus, path))
    return Findings(sorted(curves, key=lambda curve: curve["kind"]), notes)


def _search_lines(system: System, axes: tuple[Axis, Axis]) -> tuple[list[Crossing], list[str]]:
    crossings, notes = [], []
    for moving, fixed in (axes, axes[::-1]):
        for value in along(fixed, _LINES):
            line = system.sweeping([fixed]).at(value[None])
            diagram = follow_branches(line, moving, _SLICES, _MAX_BRANCHES)
            crossings += diagram.crossings
            notes += diagram.notes
    return crossings, notes


def _describe(locus: Locus, path: Path) -> dict[str, Any]:
    face, system, hopf = locus.face, locus.face.system, locus.kind == "hopf"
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
        "stable": np.pad(otherwise_stable(tests, 1 + hopf), (first, last), "edge").tolist(),
    }
    if locus.kind == "transcritical":
        curve["invader"] = ", ".join(system.names(locus.block))
    if hopf:
        l1 = first_lyapunov(face, path.points, path.points[:, -1])
        curve |= {"omega": points[:, -1].tolist(), "l1": [None] * first + l1 + [None] * last}
    return curve
