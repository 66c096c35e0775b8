"""Every branch of equilibria along one axis, with its bifurcations."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sweeps.analysis.continuation.arclength import AT_ZERO, MAX_POINTS, End, Path, Point, trace
from sweeps.analysis.continuation.detection import OSCILLATING, Crossing, Survey, Tests
from sweeps.analysis.continuation.face import Face
from sweeps.analysis.continuation.normal_form import criticality, first_lyapunov
from sweeps.grid import Axis
from sweeps.grid.ranges import along
from sweeps.numerics.spectrum import eigenvalues
from sweeps.steady.search import search_at, typical_size
from sweeps.steady.stability import unstable_directions, without_totals
from sweeps.steady.system import CROWD, Mask, System

_SLICES = 13  # values of the axis at which equilibria are searched for
_MAX_BRANCHES = 256
_BRANCHES_IN_A_CROWD = 48
_FIRST_SLICES = 4  # the ends and two in the middle
_MANY_EQUILIBRIA = 64  # with more at one of those, no others are searched
_INSET = 1.3e-6  # of the axis: its very ends are often degenerate
_OFFSETS = (0.3, 1e-2, 1e-3)  # steps from a branch point at which the other branch is sought
_RARE = 10.0 ** -np.arange(3, 13, 2)  # sizes of an invader, relative to its typical one


class Branch(NamedTuple):
    """A branch as it is drawn."""

    values: np.ndarray  # (points,)
    states: np.ndarray  # (points, n)
    stable: np.ndarray  # (points - 1,): of the piece between two points
    undetermined: np.ndarray | bool = False  # likewise: it has no slopes, or is non-hyperbolic


class _Seed(NamedTuple):
    present: Mask
    point: Point
    towards: Point | None = None


@dataclass
class Diagram:
    """What continuation along one axis found."""

    surveys: list[Survey] = field(default_factory=list)
    crossings: list[Crossing] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def follow_branches(
    system: System, axis: Axis, slices: int = _SLICES, most: int = _MAX_BRANCHES
) -> Diagram:
    """Trace the branches through equilibria found along the axis, and those that cross them."""
    diagram, system = Diagram(notes=system.notes), system.sweeping([axis])
    if system.crowded:
        slices, most = _FIRST_SLICES, _BRANCHES_IN_A_CROWD
        diagram.notes.append(
            f"With more than {CROWD} populations, only the most stable branches were followed, "
            "and only the points at which they change stability are listed."
        )
    seeds, typical = _search_slices(system, axis, slices, diagram.notes)
    known: dict[bytes, list[Path]] = {}
    while seeds:
        seed = seeds.popleft()
        face = Face(system, seed.present, (axis,), typical)
        point, paths = seed.point, known.setdefault(_key(face), [])
        if any(path.passes(point) for path in paths):
            continue
        if len(diagram.surveys) == most:
            diagram.notes.append(f"Only {most} branches were followed, the most stable first.")
            break
        if (path := trace(face.problem(), point, seed.towards)) is None:
            if seed.towards is None:
                diagram.notes.append(f"No branch could be followed from {place(face, point)}.")
            continue
        paths.append(path)
        seeds.extendleft(_Seed(face.present, onward) for onward in face.a_turn_away(path))
        survey = Survey(face, path)
        diagram.surveys.append(survey)
        diagram.notes += loose_ends(face, path, "branch") + _survey_notes(survey)
        for crossing in survey.crossings:
            if not any(_same(crossing, other) for other in diagram.crossings):
                diagram.crossings.append(crossing)
                add = seeds.extendleft if crossing.changes_stability else seeds.extend
                add(_switch(survey, crossing))
    diagram.crossings.sort(key=lambda crossing: crossing.point[-1])
    return diagram


def describe(crossing: Crossing) -> dict[str, Any]:
    """A bifurcation as plain JSON."""
    face, system = crossing.face, crossing.face.system
    entry = {
        "kind": crossing.kind,
        "value": float(crossing.point[-1]),
        "state": system.named(face.split(crossing.point)[0][:, 0]),
        "omega": None,
        "l1": None,
        "parameter": face.axes[0].name,
        "present": system.names(face.present),
        "changes_stability": crossing.changes_stability,
        "undetermined": crossing.undetermined,
    }
    rises, falls = ("above", "below") if crossing.unstable_above else ("below", "above")
    if crossing.kind in (*OSCILLATING, "period_doubling"):
        omega, on_face = float(crossing.omega), (crossing.block == face.present).all()
        (l1,) = first_lyapunov(face, crossing.point, np.array([omega])) if on_face else (None,)
        entry |= {"omega": omega, "l1": l1, "criticality": criticality(l1)}
        entry["stable_side"] = falls if crossing.changes_stability else None
    elif crossing.kind == "transcritical":
        entry |= {"invader": ", ".join(system.names(crossing.block)), "invades": rises}
    if system.discrete:
        roots = eigenvalues(system.linearise(*face.split(crossing.point)).jacobian)[:, 0]
        multipliers = sorted(1 + without_totals(system, roots), key=lambda z: (-abs(z), -z.imag))
        entry["multipliers"] = [[float(z.real), float(z.imag)] for z in multipliers]
    return entry


def drawn(survey: Survey) -> Branch:
    """The surveyed points, with the bifurcations and the ends on the boundary put in."""
    path, crossings = survey.path, survey.crossings
    positions = [*survey.positions, *(c.position for c in crossings), -1, len(path.points)]
    points = np.array([*survey.points, *(c.point for c in crossings), *map(path.limit, (0, -1))])
    order = np.argsort(positions, kind="stable")
    states = np.where(survey.face.system.tallies, np.nan, survey.face.split(points[order])[0].T)
    return Branch(points[order, -1], states, *_stability_of_pieces(survey.tests, order))


def _stability_of_pieces(tests: Tests, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pieces between the points in this `order` are stable, and which undetermined.

    Points beyond the rows of `tests` are bifurcations and ends, which have no stability of their
    own. A piece has that of its ends, or if they have none that of the nearest piece that has.
    """
    signs = np.where(tests.undetermined[:, None], 0, tests.signs)
    verdicts = (signs < 0).all(axis=1).astype(int) - (signs > 0).any(axis=1)
    verdicts = np.pad(verdicts, (0, len(order) - len(verdicts)))[order]
    surveyed = order < len(signs)
    decided = (verdicts[:-1] != 0) | (verdicts[1:] != 0)
    if not (telling := np.flatnonzero(decided | surveyed[:-1] & surveyed[1:])).size:
        return decided, ~decided
    nearest = telling[np.abs(np.arange(len(decided))[:, None] - telling).argmin(axis=1)]
    return (verdicts[:-1] + verdicts[1:] > 0)[nearest], ~decided[nearest]


def place(face: Face, point: Point) -> str:
    """A point in words."""
    states, values = face.split(point)
    words = [f"{a.name} = {value:.6g}" for a, value in zip(face.axes, values[:, 0], strict=True)]
    return ", ".join(filter(None, [face.system.place(states[:, 0], face.present), *words]))


def loose_ends(face: Face, path: Path, what: str) -> list[str]:
    """Notes on the ends of a path that are not its true ends."""
    why = {
        End.STALLED: "Newton's method failed or the Jacobian is singular",
        End.TOO_LONG: f"it has {MAX_POINTS} points",
    }
    notes = []
    for end, index, outward in zip(path.ends, (0, -1), (-1, 1), strict=True):
        if end not in why:
            continue
        point = path.points[index]
        beyond = point + outward * AT_ZERO * path.tangents[index]
        fed = face.system.names(face.fed(face.linearise(beyond)))
        notes.append(
            f"A {what} ends at {place(face, point)}, where an inflow to {', '.join(fed)} starts."
            if fed
            else f"A {what} was given up at {place(face, point)}: {why[end]}."
        )
    return notes


def _key(face: Face) -> bytes:
    return face.present.tobytes()


def _survey_notes(survey: Survey) -> list[str]:
    face, values = survey.face, survey.tests.values
    notes = [
        f"Stability jumps at {place(face, point)}, where the model is not smooth."
        for point in survey.jumps
    ]
    if (unknown := survey.tests.undetermined).any():
        members = ", ".join(face.system.names(face.present)) or "the origin"
        notes.append(
            f"Stability could not be computed, and is undetermined, on the branch of {members} "
            f"from {face.axes[0].name} = {survey.points[unknown, -1].min():.6g} to "
            f"{survey.points[unknown, -1].max():.6g}."
        )
    if survey.roots > face.size and (values[:, survey.roots - 1].real > 0).any():
        notes.append(f"Hopf points beyond {survey.roots} unstable roots are left out.")
    return notes


def _search_slices(
    system: System, axis: Axis, slices: int, notes: list[str]
) -> tuple[deque[_Seed], np.ndarray]:
    """Regular equilibria along the axis, the most stable first, and the states' typical sizes."""
    inner = (np.arange(1, slices - 1) + 0.0618) / (slices - 1)
    fractions = [*sorted(inner, key=lambda share: abs(share - 0.5))]
    fractions[1:1] = [_INSET, 1 - _INSET]
    columns: list[np.ndarray] = []
    for some in np.split(along(axis, fractions), [_FIRST_SLICES]):
        if not some.size or any(column.shape[1] > _MANY_EQUILIBRIA for column in columns):
            break
        found, remarks = search_at(system, some[None])
        notes += remarks
        for roots, value in zip(found, some, strict=True):
            if not roots.isolated.all():
                notes.append("Lines or surfaces of equilibria are not followed: they are singular.")
            regular = roots.state[:, ~roots.singular]
            columns.append(np.insert(regular, len(regular), value, axis=0))
    states, values = np.split(np.hstack(columns), [-1])
    unstable = np.asarray(unstable_directions(system, states, values))
    order = np.argsort(unstable, kind="stable")
    if system.crowded:
        order = order[unstable[order] == unstable[order[:1]]]
    faces = np.asarray(system.face_of(states)).T
    typical = typical_size(system, states)
    points = (
        Face(system, faces[i], (axis,), typical).join(states[:, i], values[:, i]) for i in order
    )
    return deque(map(_Seed, faces[order], points)), typical


def _same(one: Crossing, other: Crossing) -> bool:
    """Two branches report the branch point that they share."""
    if one.kind != other.kind or _key(one.face) != _key(other.face):
        return False
    gap = np.abs(one.point - other.point) / one.face.problem().unit(one.point)
    same_root = np.isclose(one.omega, other.omega, atol=0) and (one.block == other.block).all()
    return bool(same_root and gap.max() < AT_ZERO)


def _switch(survey: Survey, crossing: Crossing) -> list[_Seed]:
    """A point on the branch that crosses this one."""
    if crossing.kind == "transcritical":
        return _invaded(crossing)
    if crossing.kind != "branch":
        return []
    face, problem, point = survey.face, survey.path.problem, crossing.point
    unit = problem.unit(point)
    tangent = (survey.path.at(crossing.position + 0.1) - point) / unit
    first, second = problem.directions(point, 2) / unit
    across = (first * (second @ tangent) - second * (first @ tangent)) * unit
    across /= np.linalg.norm(across / unit)
    return _first_beside(face, point, (offset * across for offset in _OFFSETS))


def _invaded(crossing: Crossing) -> list[_Seed]:
    """An equilibrium beside a transcritical point, with the invader rare but present."""
    system = crossing.face.system.at(crossing.point[-1:])
    invaded = crossing.face.present | crossing.block
    fewest, most = system.closure(invaded), system.reach(invaded)
    seeds = _invaded_on(crossing, fewest)
    return seeds if seeds or (fewest == most).all() else _invaded_on(crossing, most)


def _invaded_on(crossing: Crossing, present: Mask) -> list[_Seed]:
    face = replace(crossing.face, present=present)
    point = face.join(*crossing.face.split(crossing.point))
    new = present & ~crossing.face.present
    jacobian = face.linearise(point).jacobian[new][:, new, 0]
    if not np.isfinite(jacobian).all():
        return []
    rates, vectors = np.linalg.eig(jacobian)
    mode = np.zeros(len(present))
    mode[new] = np.abs(vectors[:, np.abs(rates).argmin()])
    direction = np.append(mode[present] / (mode / face.typical).max(), 0.0)
    return _first_beside(face, point, (size * direction for size in _RARE))


def _first_beside(face: Face, point: Point, moves: Iterable[np.ndarray]) -> list[_Seed]:
    for move in moves:
        if found := face.problem().beside(point, move):
            return [_Seed(face.present, *found)]
    return []
