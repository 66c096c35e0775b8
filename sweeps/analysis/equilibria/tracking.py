"""One face's equilibria in each of many cells, by natural continuation.

The cells are cut into blocks, whose middles get the full search. The others start Newton's method
from there, then from ever nearer cells with more equilibria, so a branch is carried to its fold.
"""

import numpy as np
from jaxtyping import Float, Int

from sweeps.steady.runs import SAME, STEPS
from sweeps.steady.search import Jobs, affordable, preferred, reached, search_face
from sweeps.steady.system import Mask, System

_ALL_SEARCHED = 256  # up to this many cells, each gets the full search
_BLOCKS = 64  # of more cells, this many do
_MAX_PER_CELL = 8  # equilibria that are carried from cell to cell
_STEPS_FROM_NEIGHBOUR = 16

Layout = Int[np.ndarray, "..."]  # cells' numbers, arranged so that neighbours have near values


def track(
    system: System, values: np.ndarray, layout: Layout, face: Mask, around: np.ndarray
) -> Float[np.ndarray, "n cells"]:
    """The `preferred` equilibrium in each cell of `layout`, or NaN. Searches start `around`."""
    shape, blocks = np.array(layout.shape), np.ones(layout.ndim, int)
    few = layout.size <= affordable(system, _ALL_SEARCHED)
    while blocks.prod() < (layout.size if few else affordable(system, _BLOCKS)):
        axis = np.where(blocks < shape, blocks, np.inf).argmin()
        blocks[axis] = min(2 * blocks[axis], shape[axis])
    middles = [(2 * (np.arange(n) * b // n) + 1) * n // (2 * b) for n, b in np.c_[shape, blocks]]
    searched = layout[np.ix_(*map(np.unique, middles))].ravel()
    found = search_face(system, values[:, searched], face, around[:, None]).by_job(len(searched))
    known = _Known(system, Jobs(values, face[:, None], around[:, None]), searched, found)
    known.carry(layout.ravel(), layout[np.ix_(*middles)].ravel())
    # A narrow window of coexistence can lie between all the searched cells.
    own = np.where(system.populations, system.scale_of(around[:, None]), around[:, None])
    empty = layout[known.counts.take(layout) == 0]
    known.add(empty, own.repeat(len(empty), axis=1), STEPS)
    for power in reversed(range(int((shape // blocks).max()).bit_length())):
        known.spread(layout, 2**power)
    return preferred(system, known.states, values, system.initial[:, None])


class _Known:
    """The equilibria known in each cell: (n, slots, cells), filled from the first slot."""

    def __init__(self, system: System, jobs: Jobs, cells: np.ndarray, found: np.ndarray) -> None:
        self.system, self.jobs, found = system, jobs, found[:, :_MAX_PER_CELL]
        self.states = np.full((*found.shape[:2], jobs.values.shape[1]), np.nan)
        self.counts = np.zeros(jobs.values.shape[1], np.int8)
        self.states[..., cells], self.counts[cells] = found, np.isfinite(found[0]).sum(axis=0)

    def spread(self, layout: Layout, stride: int) -> None:
        """Carry equilibria over this many cells along each axis, for as long as any cell gains."""
        offered = counts = self.counts.take(layout)
        while offered.max() > counts.min():
            pairs = []
            for axis in range(layout.ndim):
                low, high = ((*[slice(None)] * axis, s) for s in np.s_[:-stride, stride:])
                for to, source in ((low, high), (high, low)):
                    poorer = counts[to] < offered[source]
                    pairs.append([layout[to][poorer], layout[source][poorer]])
            self.carry(*np.hstack(pairs))
            before, counts = counts, self.counts.take(layout)
            offered = counts * (counts > before)

    def carry(self, cells: np.ndarray, donors: np.ndarray) -> None:
        """Start each cell that has fewer equilibria than its donor from all of the donor's."""
        offered = self.counts.take(donors)
        offered *= offered > self.counts.take(cells)
        for slot in range(offered.max(initial=0)):
            starts = self.states[:, slot].take(donors[offered > slot], axis=1)
            self.add(cells[offered > slot], starts, _STEPS_FROM_NEIGHBOUR)

    def add(self, cells: np.ndarray, starts: np.ndarray, steps: int) -> None:
        """Run Newton's method once in each of these cells, and keep what is new."""
        if not cells.size:
            return
        system, jobs = self.system, self.jobs._replace(values=self.jobs.values.take(cells, axis=1))
        states, slots = reached(system, jobs, starts[:, None], steps), self.counts[cells]
        new = np.isfinite(states[0, 0]) & (slots < _MAX_PER_CELL)
        own = states[..., (again := np.flatnonzero(new & (slots > 0)))]
        reach = SAME * (np.abs(own) + (~system.populations * system.scale)[..., None])
        gaps = np.abs(system.wrapped(self.states[..., cells[again]] - own))
        new[again] = ~(gaps <= reach).all(0).any(0)
        cells, slots = cells[new], slots[new]
        if slots.max(initial=0) == self.states.shape[1]:
            self.states = np.pad(self.states, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        for stored, state in zip(self.states, states[:, 0], strict=True):
            stored[slots, cells] = state[new]
        self.counts[cells] = slots + 1
