"""Hopf, fold and transcritical curves in two axes.

Each is the set of equilibria at which a characteristic determinant vanishes: at zero on the face
(fold), at zero among absent states (transcritical), or at an imaginary root (Hopf).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.arclength import End, Path, trace
from sweeps.analysis.branches import follow_branches, loose_ends, place
from sweeps.analysis.critical import Determinant, determinant, first_lyapunov
from sweeps.analysis.crossings import Crossing, otherwise_stable, tests_at
from sweeps.analysis.findings import Findings
from sweeps.analysis.section import Section
from sweeps.analysis.system import System, along, invader_groups
from sweeps.grid import Axis

_LINES = (
    1.1e-4,
    0.2618,
    0.5118,
    0.7618,
    1 - 1.1e-4,
)  # shares of one axis, searched along the other
_SLICES = 4


@dataclass(frozen=True, eq=False)
class Locus:
    """The equations of one kind of bifurcation on one face."""

    kind: str
    section: Section
    block: np.ndarray

    @property
    def key(self) -> tuple[str, bytes, bytes]:
        return self.kind, self.section.present.tobytes(), self.block.tobytes()

    def equations(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian, _ = self.linearised(point)
        return residual, jacobian

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, Determinant]:
        """The residual, its Jacobian by the unknowns, and the determinant in its last rows."""
        section, hopf = self.section, self.kind == "hopf"
        linear, slopes = section.linearised(point)
        root = np.array([1j * point[-1] * hopf])
        det = determinant(
            section.system.field, linear.take(None), *section.split(point[None]), root, self.block
        )
        gradient = section.join(det.by_state[0], det.by_params[0])
        if hopf:
            gradient = np.append(gradient, 1j * det.by_root)
            slopes = np.pad(slopes, ((0, 0), (0, 1)))
        parts = (np.real, np.imag) if hopf else (np.real,)
        return (
            np.append(section.residual(linear), [part(det.value) for part in parts]),
            np.vstack([slopes, *(part(gradient) for part in parts)]),
            det,
        )


def locus_of(crossing: Crossing, section: Section) -> tuple[Locus, np.ndarray]:
    """A bifurcation's equations on a section of its face, and its point there."""
    point = section.join(*crossing.section.split(crossing.point))
    if crossing.kind == "hopf":
        point = np.append(point, crossing.omega)
    return Locus(crossing.kind, section, crossing.block), point


def follow_curves(system: System, axes: tuple[Axis, Axis]) -> Findings:
    """The curves through the bifurcations found on lines across the two axes."""
    crossings, notes = _search_lines(system, axes)
    known: dict[tuple[str, bytes, bytes], list[Path]] = {}
    curves: list[dict[str, Any]] = []
    for crossing in sorted(crossings, key=lambda crossing: not crossing.changes_stability):
        if crossing.kind == "branch":
            notes.append("Curves of branch points are not traced: their equations are singular.")
            continue
        locus, point = locus_of(crossing, replace(crossing.section, axes=axes))
        paths = known.setdefault(locus.key, [])
        if any(path.passes(point) for path in paths):
            continue
        if len(curves) == limits.MAX_CURVES:
            notes.append(f"Only {limits.MAX_CURVES} curves were traced, the most stable first.")
            break
        path = trace(locus.section.problem(locus.equations, crossing.omega), point)
        if path is None:
            notes.append(
                f"No {locus.kind} curve could be traced from {place(locus.section, point)}."
            )
            continue
        paths.append(path)
        notes += loose_ends(locus.section, path, f"{locus.kind} curve")
        curves.append(_describe(locus, path))
    return Findings(sorted(curves, key=lambda curve: curve["kind"]), notes)


def _search_lines(system: System, axes: tuple[Axis, Axis]) -> tuple[list[Crossing], list[str]]:
    crossings, notes = [], []
    for moving, fixed in (axes, axes[::-1]):
        for value in along(fixed, _LINES):
            params = system.params.copy()
            params[system.rows([fixed])] = value
            diagram = follow_branches(
                replace(system, params=params), moving, _SLICES, limits.MAX_BRANCHES_ON_LINE
            )
            crossings += diagram.crossings
            notes += diagram.notes
    return crossings, notes


def _describe(locus: Locus, path: Path) -> dict[str, Any]:
    section, system, hopf = locus.section, locus.section.system, locus.kind == "hopf"
    linear = section.linear(path.points)
    tests = tests_at(section, path.points, invader_groups(linear, section.present))
    # An end that stops just short of a zero is extended to it, and shares its neighbour's labels.
    first, last = (int(end == End.ZERO) for end in path.ends)
    points = np.array([path.limit(0)] * first + [*path.points] + [path.limit(-1)] * last)
    states, params = section.split(np.clip(points, path.problem.lower, path.problem.upper))
    curve = {
        "kind": locus.kind,
        "points": {
            axis.name: params[:, row].tolist()
            for axis, row in zip(section.axes, section.rows, strict=True)
        },
        "state": system.named(states.T),
        "present": system.names(section.present),
        "stable": np.pad(otherwise_stable(tests, 1 + hopf), (first, last), "edge").tolist(),
    }
    if locus.kind == "transcritical":
        curve["invader"] = ", ".join(system.names(locus.block))
    if hopf:
        l1 = [
            first_lyapunov(
                system.field, linear.take(row), *section.split(point), point[-1], section.present
            )[0]
            for row, point in enumerate(path.points)
        ]
        curve |= {"omega": points[:, -1].tolist(), "l1": [None] * first + l1 + [None] * last}
    return curve
