"""One face's equilibria in each of many cells, by natural-parameter continuation.

The cells are cut into blocks, and the middle of each gets the full search. The other cells start
Newton's method from there, then from ever nearer cells that have more equilibria than they do, so
that a branch is carried to its fold.
"""

import numpy as np
from jaxtyping import Float, Int

from sweeps.steady.newton_runs import MAX_RUN_STEPS, SAME_ROOT_RTOL
from sweeps.steady.search import Jobs, preferred, scaled_budget, search_face, solve_from
from sweeps.steady.system import StateMask, System

_SEARCH_ALL_CELLS = 256  # up to this many cells, each gets the full search
_NUM_SEEDED_BLOCKS = 64  # with more cells, this many do
_MAX_PER_CELL = 8  # equilibria that are carried from cell to cell
_STEPS_FROM_NEIGHBOUR = 16

CellOrder = Int[np.ndarray, "..."]  # cell indices, arranged so that neighbours have near values


def track(
    system: System, values: np.ndarray, order: CellOrder, face: StateMask, centre: np.ndarray
) -> Float[np.ndarray, "n cells"]:
    """The `preferred` equilibrium in each cell of `order`, or NaN. Starts lie around `centre`."""
    shape, blocks = np.array(order.shape), np.ones(order.ndim, int)
    search_all = order.size <= scaled_budget(system, _SEARCH_ALL_CELLS)
    while blocks.prod() < (order.size if search_all else scaled_budget(system, _NUM_SEEDED_BLOCKS)):
        axis = np.where(blocks < shape, blocks, np.inf).argmin()
        blocks[axis] = min(2 * blocks[axis], shape[axis])
    # For each of an axis's n indices, the middle of that one of its b blocks in which it lies.
    middles = [(2 * (np.arange(n) * b // n) + 1) * n // (2 * b) for n, b in np.c_[shape, blocks]]
    searched = order[np.ix_(*map(np.unique, middles))].ravel()
    roots = search_face(system, values[:, searched], face, centre[:, None]).by_job(len(searched))
    known = _CellEquilibria(system, Jobs(values, face[:, None], centre[:, None]), searched, roots)
    known.carry(order.ravel(), order[np.ix_(*middles)].ravel())
    # A narrow window of coexistence can lie between all the searched cells.
    start = np.where(system.populations, system.scale_of(centre[:, None]), centre[:, None])
    empty = order[known.counts.take(order) == 0]
    known.solve(empty, start.repeat(len(empty), axis=1), MAX_RUN_STEPS)
    for power in reversed(range(int((shape // blocks).max()).bit_length())):
        known.spread(order, 2**power)
    return preferred(system, known.states, values, system.initial[:, None])


class _CellEquilibria:
    """The equilibria known so far in each cell: (n, slots, cells), filled from the first slot."""

    def __init__(self, system: System, jobs: Jobs, cells: np.ndarray, roots: np.ndarray) -> None:
        self.system, self.jobs, roots = system, jobs, roots[:, :_MAX_PER_CELL]
        self.states = np.full((*roots.shape[:2], jobs.values.shape[1]), np.nan)
        self.counts = np.zeros(jobs.values.shape[1], np.int8)
        self.states[..., cells], self.counts[cells] = roots, np.isfinite(roots[0]).sum(axis=0)

    def spread(self, order: CellOrder, stride: int) -> None:
        """Carry equilibria over this many cells along each axis, for as long as any cell gains."""
        offered = counts = self.counts.take(order)
        while offered.max() > counts.min():
            pairs = []
            for axis in range(order.ndim):
                low, high = ((*[slice(None)] * axis, s) for s in np.s_[:-stride, stride:])
                for target, donor in ((low, high), (high, low)):
                    has_fewer = counts[target] < offered[donor]
                    pairs.append([order[target][has_fewer], order[donor][has_fewer]])
            self.carry(*np.hstack(pairs))
            before, counts = counts, self.counts.take(order)
            offered = counts * (counts > before)  # only a cell that gained has news to pass on

    def carry(self, cells: np.ndarray, donors: np.ndarray) -> None:
        """Start each cell that has fewer equilibria than its donor from all of the donor's."""
        offered = self.counts.take(donors)
        offered *= offered > self.counts.take(cells)
        for slot in range(offered.max(initial=0)):
            starts = self.states[:, slot].take(donors[offered > slot], axis=1)
            self.solve(cells[offered > slot], starts, _STEPS_FROM_NEIGHBOUR)

    def solve(self, cells: np.ndarray, starts: np.ndarray, max_steps: int) -> None:
        """Run Newton's method once in each of these cells, and keep the equilibria that are new."""
        if not cells.size:
            return
        system, jobs = self.system, self.jobs._replace(values=self.jobs.values.take(cells, axis=1))
        states, slots = solve_from(system, jobs, starts[:, None], max_steps), self.counts[cells]
        new = np.isfinite(states[0, 0]) & (slots < _MAX_PER_CELL)
        occupied = np.flatnonzero(new & (slots > 0))
        candidates = states[..., occupied]
        floor = (~system.populations * system.scale)[..., None]
        tolerance = SAME_ROOT_RTOL * (np.abs(candidates) + floor)
        gaps = np.abs(system.wrapped(self.states[..., cells[occupied]] - candidates))
        new[occupied] = ~(gaps <= tolerance).all(0).any(0)
        cells, slots = cells[new], slots[new]
        if slots.max(initial=0) == self.states.shape[1]:
            self.states = np.pad(self.states, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        for stored, state in zip(self.states, states[:, 0], strict=True):
            stored[slots, cells] = state[new]
        self.counts[cells] = slots + 1
