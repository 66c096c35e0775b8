"""The choice of the equilibrium that a sensitivity is about, at a point and in many cells.

It is the one with every population that starts positive. Where there is none, it is the one that
no absent population can invade. The user may instead ask for the populations that are `present`.
"""

import numpy as np
from jaxtyping import Float, Int

from sweeps.errors import AnalysisError
from sweeps.steady import search
from sweeps.steady.newton_runs import MAX_RUN_STEPS, SAME_ROOT_RTOL
from sweeps.steady.stability import ZERO_GROWTH_RTOL, growth_rate
from sweeps.steady.system import StateMask, System

_MAX_FALLBACK_FACES = 64  # tried for the samples of a global study that lose a population
_SEARCH_ALL_CELLS = 256  # up to this many cells, each gets the full search
_NUM_SEEDED_BLOCKS = 64  # with more cells, this many do
_MAX_PER_CELL = 8  # equilibria that are carried from cell to cell
_STEPS_FROM_NEIGHBOUR = 16

CellOrder = Int[np.ndarray, "..."]  # cell indices, arranged so that neighbours have near values


def at_point(system: System, present: StateMask | None) -> tuple[np.ndarray, list[str]]:
    """The chosen equilibrium (n, 1), and notes on the choice."""
    (smallest, largest), notes = _face_bounds(system, present), []
    equilibria = _all_equilibria(system)
    faces, failure = system.face_of(equilibria).T, _not_found_message(system, largest)
    states = equilibria[:, ((smallest <= faces) & (faces <= largest)).all(axis=1)]
    if not states.size and present is None:
        states = _uninvadable(system, equilibria)
        notes.append(f"{failure}, so this is the one that nobody can invade.")
    if not states.size:
        raise AnalysisError(f"{failure}. `sweeps equilibria` lists those found.")
    if states.shape[1] > 1:
        notes.append(
            f"Of {states.shape[1]} such equilibria, this has the fewest unstable directions and "
            "then is nearest the initial values."
        )
    return _preferred(system, states), notes


def in_cells(
    system: System, values: np.ndarray, order: CellOrder, present: StateMask | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """One face's equilibrium in each cell or NaN, that face, and notes on the choice."""
    smallest, largest = _face_bounds(system, present)

    def track_around(centre: np.ndarray) -> np.ndarray:
        states = _track(system, values, order, largest, centre)
        if (smallest != largest).any() and (gaps := np.isnan(states[0])).any():
            states[:, gaps] = _track(system, values, order[gaps[order]], smallest, centre)[:, gaps]
        return states

    if np.isfinite((states := track_around(system.initial))[0]).any():
        return states, largest, []
    middle = system.at(np.median(values, axis=1))
    equilibria = _all_equilibria(middle)
    if (centre := _search_centre(system, equilibria)) is not system.initial:
        states = track_around(centre)
    fallbacks = _uninvadable(middle, equilibria)
    if present is not None or np.isfinite(states).any() or not fallbacks.size:
        return states, largest, []
    note = (
        f"{_not_found_message(system, largest)} in any cell, so this is the one that nobody can "
        "invade in the middle of the grid."
    )
    face = np.asarray(system.face_of(_preferred(middle, fallbacks))[:, 0])
    return _track(system, values, order, face, _search_centre(system, fallbacks)), face, [note]


def fill_gaps(system: System, values: np.ndarray, order: CellOrder, states: np.ndarray) -> None:
    """Where `states` is NaN, write into it the equilibrium that no population can invade."""
    for _ in range(_MAX_FALLBACK_FACES):
        if not (gaps := order[np.isnan(states[0, order])]).size:
            return
        first = system.at(values[:, gaps[0]])
        if not (fallbacks := _uninvadable(first, _all_equilibria(first))).size:
            return
        state = _preferred(first, fallbacks)
        face = np.asarray(system.face_of(state)[:, 0])
        tracked = _track(system, values, gaps, face, _search_centre(system, fallbacks))[:, gaps]
        resists = _resists_invasion(system, tracked, values[:, gaps])
        states[:, gaps] = np.where(resists, tracked, np.nan)
        states[:, gaps[:1]] = state


def _all_equilibria(system: System) -> np.ndarray:
    return search.search(system)[0].state


def _face_bounds(system: System, present: StateMask | None) -> tuple[np.ndarray, np.ndarray]:
    """The wanted populations with all that they must feed, and with all that they can feed."""
    present = system.initial != 0 if present is None else present
    return system.closure(present), system.reach(present)


def _not_found_message(system: System, face: StateMask) -> str:
    names = system.names(face & system.populations[:, 0])
    having = f" with {', '.join(names)} present" if names else ""
    return f"Newton's method found no equilibrium{having}"


def _search_centre(system: System, states: np.ndarray) -> np.ndarray:
    """The initial values, or the size of these equilibria if that is very different."""
    typical = search.typical_size(system, states)
    return typical if search.far_from_initial(system, typical) else system.initial


def _preferred(system: System, states: np.ndarray) -> np.ndarray:
    return search.preferred(system, states[..., None], np.empty((0, 1)), system.initial[:, None])


def _uninvadable(system: System, states: np.ndarray) -> np.ndarray:
    reachable = (system.reach(system.initial != 0) >= system.face_of(states).T).all(axis=1)
    return states[:, reachable & _resists_invasion(system, states)]


def _resists_invasion(
    system: System, states: np.ndarray, values: np.ndarray | None = None
) -> np.ndarray:
    """Whether no absent population that starts positive can grow."""
    linear = system.linearise(states, values)
    absent = ~system.face_of(states) & system.reach(system.initial != 0)[:, None]
    invaders = np.where(absent & absent[:, None], linear.jacobian, 0.0)
    return np.less_equal(growth_rate(system, invaders), ZERO_GROWTH_RTOL * linear.fastest)


def _track(
    system: System, values: np.ndarray, order: CellOrder, face: StateMask, centre: np.ndarray
) -> Float[np.ndarray, "n cells"]:
    """A face's `preferred` equilibrium in each cell of `order`, or NaN. Starts lie around `centre`.

    This is natural-parameter continuation. The cells are cut into blocks, and the middle of each
    gets the full search. The other cells start Newton's method from there, then from ever nearer
    cells that have more equilibria than they do, so that a branch is carried to its fold.
    """
    shape, blocks = np.array(order.shape), np.ones(order.ndim, int)
    search_all = order.size <= search.scaled_budget(system, _SEARCH_ALL_CELLS)
    num_blocks = order.size if search_all else search.scaled_budget(system, _NUM_SEEDED_BLOCKS)
    while blocks.prod() < num_blocks:
        axis = np.where(blocks < shape, blocks, np.inf).argmin()
        blocks[axis] = min(2 * blocks[axis], shape[axis])
    # For each of an axis's n indices, the middle of that one of its b blocks in which it lies.
    middles = [(2 * (np.arange(n) * b // n) + 1) * n // (2 * b) for n, b in np.c_[shape, blocks]]
    searched = order[np.ix_(*map(np.unique, middles))].ravel()
    jobs = search.Jobs(values, face[:, None], centre[:, None])
    roots = search.search_face(system, values[:, searched], face, jobs.initial)
    known = _CellEquilibria(system, jobs, searched, roots.by_job(len(searched)))
    known.carry(order.ravel(), order[np.ix_(*middles)].ravel())
    # A narrow window of coexistence can lie between all the searched cells.
    start = np.where(system.populations, system.scale_of(jobs.initial), jobs.initial)
    empty = order[known.counts.take(order) == 0]
    known.solve(empty, start.repeat(len(empty), axis=1), MAX_RUN_STEPS)
    for power in reversed(range(int((shape // blocks).max()).bit_length())):
        known.spread(order, 2**power)
    return search.preferred(system, known.states, values, system.initial[:, None])


class _CellEquilibria:
    """The equilibria known so far in each cell: (n, slots, cells), filled from the first slot."""

    def __init__(
        self, system: System, jobs: search.Jobs, cells: np.ndarray, roots: np.ndarray
    ) -> None:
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
        states = search.solve_from(system, jobs, starts[:, None], max_steps)
        slots = self.counts[cells]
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
