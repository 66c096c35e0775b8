"""Starting points for curves in two axes. Each search follows the branches along one line.

Lines across the whole plane find the curves that they cut. A closed curve between them is found in
one of three ways: from a root that comes near the imaginary axis on a line and nearer beside it,
from a change in the number of equilibria on a lattice, or from a border between cells of a sweep.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import OptimizeResult, minimize

from sweeps.analysis.continuation.equilibria.algebraic import Vector, trace_curve
from sweeps.analysis.continuation.equilibria.branches import EquilibriumDiagram, follow_branches
from sweeps.analysis.continuation.equilibria.detection import ScannedBranch, evaluate_tests
from sweeps.analysis.continuation.equilibria.face import STEPS_PER_AXIS, Face
from sweeps.grid import Axis
from sweeps.grid.definition import fraction_of_range, value_at_fraction
from sweeps.steady.search import search_face
from sweeps.steady.stability import TIED_ROOTS_RTOL
from sweeps.steady.system import System

# Fractions of one axis at which the other is searched: not round ones, which are often degenerate.
_LINE_FRACTIONS = (1.1e-4, 0.2618, 0.5118, 0.7618, 1 - 1.1e-4)
_SLICES_PER_LINE = 4  # values at which equilibria are searched for
_BRANCHES_PER_LINE = 40
_MAX_DESCENTS = 8
_DESCENT_EVALUATIONS = 90  # enough for Nelder and Mead's method to narrow a thousandfold
_SIMPLEX_SIZE = 0.06  # of the axes: a quarter of the way to the next line
_DESCENT_GAIN = 0.25  # a descent that leaves this fraction of a test function may have met a fold
_LATTICE_BUDGET = 768  # points times states
_MAX_BORDERS = 16  # that are searched, of those that no curve explains

AxisPair = tuple[Axis, Axis]
BorderPairs = Float[np.ndarray, "borders 2 2"]
"""Pairs of points that differ in one axis and lie on two sides of a border: (pair, side, axis)."""
CurveDistance = Callable[[np.ndarray, Face | None], np.ndarray]
"""From points to the nearest known curve, on one face or on any, in fractions of the axes."""


def fractions_of(axes: AxisPair, values: np.ndarray) -> np.ndarray:
    """Parameter values, of shape (..., 2), as fractions of the axes' ranges."""
    fractions = [fraction_of_range(axis, values[..., i]) for i, axis in enumerate(axes)]
    return np.stack(fractions, axis=-1)


def on_lines(system: System, axes: AxisPair) -> Iterator[EquilibriumDiagram]:
    """The branches along lines across the whole plane."""
    for moving, fixed in (axes, axes[::-1]):
        for value in value_at_fraction(fixed, _LINE_FRACTIONS):
            line = system.sweeping([fixed]).at(value[None])
            yield follow_branches(line, moving, _SLICES_PER_LINE, _BRANCHES_PER_LINE)


def across_borders(
    system: System, axes: AxisPair, borders: BorderPairs, distance: CurveDistance
) -> Iterator[EquilibriumDiagram]:
    """The branches across borders that no curve is near, the most remote border first."""
    sides = fractions_of(axes, borders)
    middles, widths = sides.mean(axis=1), np.ptp(sides, axis=1)
    to_searched = np.full(len(middles), np.inf)
    for _ in range(_MAX_BORDERS):
        clearance = np.minimum(distance(middles, None), to_searched)
        clearance[~(clearance > widths.max(axis=1, initial=0))] = 0
        if not clearance.any():
            return
        row = clearance.argmax()
        moving = int(widths[row].argmax())
        to_searched = np.minimum(to_searched, np.linalg.norm(middles - middles[row], axis=1))
        ends = np.clip(middles[row, moving] + widths[row, moving] * np.array([-1.1, 1]), 0, 1)
        line = system.sweeping(axes).at(borders[row, 0])
        short_axis = replace(axes[moving], values=value_at_fraction(axes[moving], ends))
        yield follow_branches(line, short_axis, _SLICES_PER_LINE, _BRANCHES_PER_LINE)


def lattice_borders(system: System, axes: AxisPair) -> BorderPairs:
    """Neighbours on a lattice whose numbers of equilibria on the largest face differ by pairs."""
    side = max(int(np.sqrt(_LATTICE_BUDGET / len(system.initial))), 2)
    values = [value_at_fraction(axis, (np.arange(side) + 0.4382) / side) for axis in axes]
    lattice = np.stack(np.meshgrid(*values, indexing="ij"), axis=-1)
    system = system.sweeping(axes)
    face = system.at(lattice[side // 2, side // 2]).reach(system.initial != 0)
    roots = search_face(system, lattice.reshape(-1, 2).T, face, system.initial[:, None])
    counts = np.bincount(roots.job[~roots.singular], minlength=side**2).reshape(side, side)
    pairs = []
    for points, count in ((lattice, counts), (lattice.swapaxes(0, 1), counts.T)):
        change = np.diff(count, axis=0)
        pairs.append(np.stack([points[:-1], points[1:]], axis=2)[(change != 0) & (change % 2 == 0)])
    return np.concatenate(pairs)


class _NearMiss(NamedTuple):
    """A sample of a branch at which a test function is nearer to zero than on either side."""

    priority: tuple[bool, float]  # whether other roots are unstable, and the relative distance
    branch: ScannedBranch
    row: int
    test: int


def from_near_misses(
    lines: Iterable[EquilibriumDiagram], axes: AxisPair, distance: CurveDistance
) -> Iterator[EquilibriumDiagram]:
    """The branches through points off the lines at which a root that came near zero gets there."""
    misses = [miss for line in lines for branch in line.branches for miss in _near_misses(branch)]
    minima: dict[tuple[bytes, int], list[np.ndarray]] = {}
    for miss in sorted(misses, key=lambda miss: miss.priority)[:_MAX_DESCENTS]:
        known_minima = minima.setdefault((miss.branch.face.present.tobytes(), miss.test), [])
        for face, point in _descend(miss, axes, distance, known_minima):
            if (curve := trace_curve(face.problem(), point)) is not None:
                branch = ScannedBranch(face, curve)
                yield EquilibriumDiagram([branch], branch.bifurcations)


def _near_misses(branch: ScannedBranch) -> Iterator[_NearMiss]:
    """The near misses of invasion rates, and of the roots next to the imaginary axis."""
    size, signs = np.abs(branch.tests.values.real), branch.tests.signs
    is_minimum = (size[1:-1] < (1 - TIED_ROOTS_RTOL) * size[:-2]) & (size[1:-1] <= size[2:])
    is_minimum &= np.abs(signs[:-2] + signs[1:-1] + signs[2:]) == 3
    for row, test in np.argwhere(is_minimum) + [1, 0]:
        num_unstable = int((signs[row, : branch.num_roots] > 0).sum())
        if test >= branch.num_roots or test in (num_unstable - 1, num_unstable):
            others = np.abs(size[row] - size[row, test]) > TIED_ROOTS_RTOL * size[row, test]
            others_unstable = bool((signs[row, others] > 0).any())
            priority = others_unstable, size[row, test] / np.nanmax(size[:, test])
            yield _NearMiss(priority, branch, row, test)


def _descend(
    miss: _NearMiss, axes: AxisPair, distance: CurveDistance, minima: list[np.ndarray]
) -> list[tuple[Face, Vector]]:
    """Minimise a test function over both axes, by Nelder and Mead's method.

    If it gets near zero somewhere new, return that point on a line along each axis.
    """
    branch, face = miss.branch, miss.branch.face
    first_value = branch.tests.values[miss.row, miss.test].real
    state, values = face.split(branch.points[miss.row])
    system = face.system.at(values[:, 0]).sweeping(axes)
    start = fractions_of(axes, system.params[list(system.swept)])
    places, states, heights = [start], [state[:, 0]], [1.0]

    def on_line(place: np.ndarray, state: np.ndarray, moving: int) -> tuple[Face, Vector]:
        values = np.array(list(map(value_at_fraction, axes, place)))
        line_axes = (axes[moving],)
        line = replace(face, system=system.at(values).sweeping(line_axes), axes=line_axes)
        return line, line.join(state, values[[moving]])

    def height(place: np.ndarray) -> float:
        """The test function at the equilibrium of this place, relative to its first value."""
        nearest = np.linalg.norm(np.array(places) - place, axis=1).argmin()
        line, guess = on_line(place, states[nearest], 0)
        problem = line.problem()
        solution = problem.solve(guess, normal=np.eye(len(guess))[-1])
        if solution is None or not (solution.point[problem.positive] > 0).all():
            return np.inf
        value = evaluate_tests(line, solution.point[None], branch.groups).values[0, miss.test].real
        places.append(place.copy())
        states.append(line.split(solution.point)[0][:, 0])
        heights.append(float(np.nan_to_num(value / first_value, nan=np.inf)))
        return heights[-1]

    def is_known(place: np.ndarray) -> bool:
        gaps = [distance(place[None], face)[0], *(np.linalg.norm(place - m) for m in minima)]
        return bool(min(gaps) < 1 / STEPS_PER_AXIS)

    def stop(intermediate_result: OptimizeResult) -> None:
        place, value = intermediate_result.x, intermediate_result.fun
        if value < 0 or value < 1 and (np.isin(place, (0, 1)).any() or is_known(place)):
            raise StopIteration

    simplex = start + _SIMPLEX_SIZE * np.where(start < 0.5, 1, -1) * np.eye(3, 2, -1)
    options = {"initial_simplex": simplex, "maxfev": _DESCENT_EVALUATIONS, "fatol": TIED_ROOTS_RTOL}
    bounds = [(0, 1)] * 2
    minimize(height, start, method="Nelder-Mead", bounds=bounds, callback=stop, options=options)
    best = int(np.argmin(heights))
    is_new = heights[best] < _DESCENT_GAIN and not is_known(places[best])
    minima.append(places[best])
    return [on_line(places[best], states[best], moving) for moving in (0, 1) if is_new]
