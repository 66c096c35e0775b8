"""The choice of the equilibrium that a sensitivity is about, at a point and in many cells.

It is the one with every population that starts positive. Where there is none, it is the one that
no absent population can invade. The user may instead ask for the populations that are `present`.
"""

import numpy as np

from sweeps.analysis.equilibria.tracking import CellOrder, track
from sweeps.errors import AnalysisError
from sweeps.steady.search import far_from_initial, preferred, search, typical_size
from sweeps.steady.stability import ZERO_GROWTH_RTOL, growth_rate
from sweeps.steady.system import StateMask, System

_MAX_FALLBACK_FACES = 64  # tried for the samples of a global study that lose a population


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
        states = track(system, values, order, largest, centre)
        if (smallest != largest).any() and (gaps := np.isnan(states[0])).any():
            states[:, gaps] = track(system, values, order[gaps[order]], smallest, centre)[:, gaps]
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
    return track(system, values, order, face, _search_centre(system, fallbacks)), face, [note]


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
        tracked = track(system, values, gaps, face, _search_centre(system, fallbacks))[:, gaps]
        resists = _resists_invasion(system, tracked, values[:, gaps])
        states[:, gaps] = np.where(resists, tracked, np.nan)
        states[:, gaps[:1]] = state


def _all_equilibria(system: System) -> np.ndarray:
    return search(system)[0].state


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
    typical = typical_size(system, states)
    return typical if far_from_initial(system, typical) else system.initial


def _preferred(system: System, states: np.ndarray) -> np.ndarray:
    return preferred(system, states[..., None], np.empty((0, 1)), system.initial[:, None])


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
