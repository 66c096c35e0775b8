"""One face's equilibrium in each of many cells.

A few cells get the full search. The others start Newton's method from the nearest of those, and
then from any nearer cell that has more equilibria, so that a branch is carried to its fold.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from sweeps.analysis import limits
from sweeps.analysis.chunks import in_chunks
from sweeps.analysis.search import Jobs, by_job, polish, preferred, search_jobs
from sweeps.analysis.system import System, scale_of
from sweeps.devices import usable_cores

_STARTS = 32
_ROUNDS = 64
_STEPS_FROM_NEIGHBOUR = 16
_CANDIDATES = 4096  # cells from which the anchors are picked
_NEARER = 0.6  # a cell tries again once a richer cell is this much nearer than the last
_ROUGHLY = 0.5  # a neighbour this much farther than the nearest will do, and is far sooner found


def atlas(
    system: System, params: np.ndarray, places: np.ndarray, face: np.ndarray, around: np.ndarray
) -> np.ndarray:
    """The `preferred` equilibrium on `face` for each row of `params`, or NaN: (cells, n).

    `places` are the cells' positions in the unit cube, and searches start `around` these states.
    """
    cells, shape = len(params), (len(params), len(face))
    jobs = Jobs(params, np.broadcast_to(face, shape), np.broadcast_to(around, shape))
    anchors = np.arange(cells) if cells <= limits.ALL_SEARCHED else _spread(places)
    found = by_job(search_jobs(system, jobs.take(anchors), _STARTS), len(anchors))
    known = np.full((cells, min(found.shape[1], limits.MAX_PER_CELL), len(face)), np.nan)
    known[anchors] = found[:, : limits.MAX_PER_CELL]
    book = _Book(system, jobs, places, known)
    if cells > 4 * _CANDIDATES:  # a scatter first, so that the others start near their answer
        book.share(np.inf, most=1, among=_scatter(cells))
    book.share(np.inf, most=1)
    # A narrow window of coexistence can lie between all the anchors.
    empty = np.flatnonzero(book.counts == 0)
    own = np.where(system.field.populations, scale_of(around), around)
    book.add(empty, np.broadcast_to(own, (len(empty), len(face))), limits.NEWTON_STEPS)
    power = 1 / places.shape[1]
    reach = max(limits.ANCHORS**-power / 3, 2 * cells**-power)
    for _ in range(_ROUNDS):
        if not book.share(reach, most=limits.MAX_PER_CELL):
            break
    return preferred(
        system, jobs._replace(initial=np.broadcast_to(system.initial, shape)), book.known
    )


def _scatter(cells: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(cells)[:_CANDIDATES]


def _spread(places: np.ndarray) -> np.ndarray:
    """The cells nearest to an even scatter of points."""
    targets = qmc.Halton(places.shape[1], scramble=False).random(limits.ANCHORS)
    some = _scatter(len(places))
    return np.unique(some[KDTree(places[some]).query(targets)[1]])


class _Book:
    """The equilibria known in each cell: (cells, slots, n), filled from the first slot."""

    def __init__(self, system: System, jobs: Jobs, places: np.ndarray, known: np.ndarray) -> None:
        self.system, self.jobs, self.places, self.known = system, jobs, places, known
        self.counts = np.isfinite(known[..., 0]).sum(axis=1)
        self._tried = np.full((limits.MAX_PER_CELL, len(known)), np.inf)  # distances, by count

    def share(self, reach: float, most: int, among: np.ndarray | None = None) -> bool:
        """Start cells with fewer than `most` equilibria from those of a richer cell within reach.

        Says whether any gained.
        """
        gained = False
        for count in range(min(self.counts.max(), most)):
            poor, rich = np.flatnonzero(self.counts == count), np.flatnonzero(self.counts > count)
            poor = poor if among is None else np.intersect1d(poor, among)
            if not poor.size:
                continue
            tree = KDTree(self.places[rich], balanced_tree=False)
            distance, nearest = tree.query(
                self.places[poor], eps=_ROUGHLY, distance_upper_bound=reach, workers=usable_cores()
            )
            nearer = distance < _NEARER * self._tried[count, poor]
            poor, donors = poor[nearer], rich[nearest[nearer]]
            self._tried[count, poor] = distance[nearer]
            for starts in self.known[donors].swapaxes(0, 1):
                given = np.isfinite(starts[:, 0])
                gained |= self.add(poor[given], starts[given], _STEPS_FROM_NEIGHBOUR)
        return gained

    def add(self, cells: np.ndarray, starts: np.ndarray, steps: int) -> bool:
        """Run Newton's method once in each of these cells. Says whether any found something new."""
        before = self.counts.sum()

        def work(part: np.ndarray) -> np.ndarray:
            return polish(self.system, self.jobs.take(cells[part]), starts[part], steps)

        for part, states in in_chunks(work, np.arange(len(cells))):
            self._keep(cells[part], states)
        return bool(self.counts.sum() > before)

    def _keep(self, cells: np.ndarray, states: np.ndarray) -> None:
        floor = np.where(self.system.field.populations, 0.0, self.system.scale)
        seen = self.counts[cells] > 0  # only these have anything to compare with
        own = states[seen, None]
        near = np.abs(self.known[cells[seen]] - own) <= limits.SAME * (np.abs(own) + floor)
        seen[seen] = near.all(axis=2).any(axis=1)
        new = np.isfinite(states[:, 0]) & ~seen & (self.counts[cells] < limits.MAX_PER_CELL)
        cells = cells[new]
        if self.counts[cells].max(initial=0) == self.known.shape[1]:
            self.known = np.pad(self.known, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        self.known[cells, self.counts[cells]] = states[new]
        self.counts[cells] += 1
