"""Where curves in two axes are looked for. Each search follows the branches along one line.

Lines across the whole plane find the curves that they cut. A closed curve between them is found in
one of three ways: from a root that comes near the imaginary axis on a line and nearer beside it,
from a change in the number of equilibria on a lattice, or from a border in a map.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import OptimizeResult, minimize

from sweeps.analysis.continuation.arclength import trace
from sweeps.analysis.continuation.branches import Diagram, follow_branches
from sweeps.analysis.continuation.detection import Survey, tests_at
from sweeps.analysis.continuation.face import STEPS_PER_AXIS, Face
from sweeps.grid import Axis
from sweeps.grid.ranges import along, share_of
from sweeps.steady.search import search_face
from sweeps.steady.stability import TIED
from sweeps.steady.system import System

# Shares of one axis at which the other is searched: off round numbers, which are often degenerate.
_LINES = (1.1e-4, 0.2618, 0.5118, 0.7618, 1 - 1.1e-4)
_SLICES = 4  # values on each line at which equilibria are searched for
_MAX_BRANCHES = 40  # on each line
_MAX_CLIMBS = 8
_CLIMB_STEPS = 90  # evaluations; enough for Nelder and Mead's method to narrow a thousandfold
_FIRST_STRIDE = 0.06  # of the axes: a quarter of the way to the next line
_NEARER = 0.25  # a climb that leaves this share of a root's distance may have met a fold
_LATTICE = 768  # points times states
_MAX_BORDERS = 16  # searched, of those that no curve explains

Axes = tuple[Axis, Axis]
Borders = Float[np.ndarray, "borders 2 2"]
"""Pairs of points that differ in one axis and lie on two sides of a border: (pair, side, axis)."""
Distance = Callable[[np.ndarray, Face | None], np.ndarray]
"""From rows of points to the nearest known curve, on one face or on any, in shares of the axes."""


def on_lines(system: System, axes: Axes) -> Iterator[Diagram]:
    """The branches along lines across the whole plane."""
    for moving, fixed in (axes, axes[::-1]):
        for value in along(fixed, _LINES):
            line = system.sweeping([fixed]).at(value[None])
            yield follow_branches(line, moving, _SLICES, _MAX_BRANCHES)


def across_borders(
    system: System, axes: Axes, borders: Borders, distance: Distance
) -> Iterator[Diagram]:
    """The branches across borders that no curve is near, the farthest from all else first."""
    shares = _shares(axes, borders)
    middles, widths = shares.mean(axis=1), np.ptp(shares, axis=1)
    apart = np.full(len(middles), np.inf)  # from those that were searched
    for _ in range(_MAX_BORDERS):
        room = np.minimum(distance(middles, None), apart)
        room[~(room > widths.max(axis=1, initial=0))] = 0
        if not room.any():
            return
        row = room.argmax()
        moving = int(widths[row].argmax())
        apart = np.minimum(apart, np.linalg.norm(middles - middles[row], axis=1))
        ends = np.clip(middles[row, moving] + widths[row, moving] * np.array([-1.1, 1]), 0, 1)
        line = system.sweeping(axes).at(borders[row, 0])
        short = replace(axes[moving], values=along(axes[moving], ends))
        yield follow_branches(line, short, _SLICES, _MAX_BRANCHES)


def lattice_borders(system: System, axes: Axes) -> Borders:
    """Neighbours on a lattice, of which one has a pair of equilibria more on the fullest face."""
    side = max(int(np.sqrt(_LATTICE / len(system.initial))), 2)
    values = [along(axis, (np.arange(side) + 0.4382) / side) for axis in axes]
    points = np.stack(np.meshgrid(*values, indexing="ij"), axis=-1)
    system = system.sweeping(axes)
    face = system.at(points[side // 2, side // 2]).reach(system.initial != 0)
    roots = search_face(system, points.reshape(-1, 2).T, face, system.initial[:, None])
    counts = np.bincount(roots.job[~roots.singular], minlength=side**2).reshape(side, side)
    pairs = []
    for where, count in ((points, counts), (points.swapaxes(0, 1), counts.T)):
        change = np.diff(count, axis=0)
        pairs.append(np.stack([where[:-1], where[1:]], axis=2)[(change != 0) & (change % 2 == 0)])
    return np.concatenate(pairs)


class _Approach(NamedTuple):
    """A point of a branch at which a test is nearer to zero than on either side."""

    rank: tuple[bool, float]
    survey: Survey
    row: int
    column: int


def beyond_approaches(
    lines: Iterable[Diagram], axes: Axes, distance: Distance
) -> Iterator[Diagram]:
    """The branches through points off the lines at which a root that came near zero gets there."""
    approaches = [one for line in lines for own in line.surveys for one in _approaches(own)]
    summits: dict[tuple[bytes, int], list[np.ndarray]] = {}
    for approach in sorted(approaches, key=lambda one: one.rank)[:_MAX_CLIMBS]:
        known = summits.setdefault((approach.survey.face.present.tobytes(), approach.column), [])
        for face, point in _climb(approach, axes, distance, known):
            if (path := trace(face.problem(), point)) is not None:
                survey = Survey(face, path)
                yield Diagram([survey], survey.crossings)


def _approaches(survey: Survey) -> Iterator[_Approach]:
    """Of the invasion rates, and of the roots on either side of the imaginary axis."""
    size, signs = np.abs(survey.tests.values.real), survey.tests.signs
    least = (size[1:-1] < (1 - TIED) * size[:-2]) & (size[1:-1] <= size[2:])
    least &= np.abs(signs[:-2] + signs[1:-1] + signs[2:]) == 3
    for row, column in np.argwhere(least) + [1, 0]:
        unstable = int((signs[row, : survey.roots] > 0).sum())
        if column >= survey.roots or column in (unstable - 1, unstable):
            others = np.abs(size[row] - size[row, column]) > TIED * size[row, column]
            hidden = bool((signs[row, others] > 0).any())
            depth = size[row, column] / np.nanmax(size[:, column])
            yield _Approach((hidden, depth), survey, row, column)


def _climb(
    approach: _Approach, axes: Axes, distance: Distance, summits: list[np.ndarray]
) -> list[tuple[Face, np.ndarray]]:
    """Bring the test to zero over both axes. If that is somewhere new, a point on each line."""
    _, survey, row, column = approach
    face, first = survey.face, survey.tests.values[row, column].real
    states, values = face.split(survey.points[row])
    system = face.system.at(values[:, 0]).sweeping(axes)
    start = _shares(axes, system.params[list(system.swept)])
    places, found, heights = [start], [states[:, 0]], [1.0]

    def on_line(place: np.ndarray, state: np.ndarray, moving: int) -> tuple[Face, np.ndarray]:
        values = np.array([along(axis, share) for axis, share in zip(axes, place, strict=True)])
        line = replace(
            face, system=system.at(values).sweeping([axes[moving]]), axes=(axes[moving],)
        )
        return line, line.join(state, values[[moving]])

    def height(place: np.ndarray) -> float:
        nearest = np.linalg.norm(np.array(places) - place, axis=1).argmin()
        line, guess = on_line(place, found[nearest], 0)
        problem = line.problem()
        corrected = problem.correct(guess, np.eye(len(guess))[-1])
        if corrected is None or not (corrected[0][problem.positive] > 0).all():
            return np.inf
        value = tests_at(line, corrected[0][None], survey.groups).values[0, column].real / first
        places.append(place.copy())
        found.append(line.split(corrected[0])[0][:, 0])
        heights.append(float(np.nan_to_num(value, nan=np.inf)))
        return heights[-1]

    def is_known(place: np.ndarray) -> bool:
        gaps = [distance(place[None], face)[0], *(np.linalg.norm(place - s) for s in summits)]
        return bool(min(gaps) < 1 / STEPS_PER_AXIS)

    def stop(intermediate_result: OptimizeResult) -> None:
        place, value = intermediate_result.x, intermediate_result.fun
        if value < 0 or value < 1 and (np.isin(place, (0, 1)).any() or is_known(place)):
            raise StopIteration

    simplex = start + _FIRST_STRIDE * np.where(start < 0.5, 1, -1) * np.eye(3, 2, -1)
    options = {"initial_simplex": simplex, "maxfev": _CLIMB_STEPS, "fatol": TIED}
    minimize(
        height, start, method="Nelder-Mead", bounds=[(0, 1)] * 2, callback=stop, options=options
    )
    best = int(np.argmin(heights))
    is_new = heights[best] < _NEARER and not is_known(places[best])
    summits.append(places[best])
    return [on_line(places[best], found[best], moving) for moving in (0, 1) if is_new]


def _shares(axes: Axes, values: np.ndarray) -> np.ndarray:
    """Points, with their axes last, in shares of the axes' ranges."""
    return np.stack([share_of(axis, values[..., i]) for i, axis in enumerate(axes)], axis=-1)
