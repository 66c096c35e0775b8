"""Which equilibrium a sensitivity is about, at a point and in many cells.

It is the one with every population that starts positive. Where there is none, it is the one that
no absent population can invade.
"""

import numpy as np

from sweeps.analysis.equilibria.tracking import Layout, track
from sweeps.errors import AnalysisError
from sweeps.steady.search import in_other_units, preferred, search, typical_size
from sweeps.steady.stability import NEUTRAL, growth
from sweeps.steady.system import Mask, System

_MAX_FACES = 64  # tried for the samples of a global study that lose a population


def at_point(system: System, asked: Mask | None) -> tuple[np.ndarray, list[str]]:
    """The equilibrium (n, 1), on the face `asked` for if there is one, and notes on the choice."""
    (fewest, face), notes = _faces(system, asked), []
    everywhere = search(system)[0].state
    faces = system.face_of(everywhere).T
    states = everywhere[:, ((fewest <= faces) & (faces <= face)).all(axis=1)]
    if not states.size and asked is None:
        states = _uninvadable(system, everywhere)
        notes.append(f"{_none_with(system, face)}, so this is the one that nobody can invade.")
    if not states.size:
        raise AnalysisError(f"{_none_with(system, face)}. `sweeps equilibria` lists those found.")
    if states.shape[1] > 1:
        notes.append(
            f"Of {states.shape[1]} such equilibria, this has the fewest unstable directions and "
            "then is nearest the initial values."
        )
    return _preferred(system, states), notes


def in_cells(
    system: System, values: np.ndarray, layout: Layout, asked: Mask | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """One face's equilibrium in each cell or NaN, that face, and notes on the choice."""
    fewest, face = _faces(system, asked)

    def tracked(around: np.ndarray) -> np.ndarray:
        states = track(system, values, layout, face, around)
        if (fewest != face).any() and (gaps := np.isnan(states[0])).any():
            states[:, gaps] = track(system, values, layout[gaps[layout]], fewest, around)[:, gaps]
        return states

    if np.isfinite((states := tracked(system.initial))[0]).any():
        return states, face, []
    middle = system.at(np.median(values, axis=1))
    everywhere = search(middle)[0].state
    if (around := _around(system, everywhere)) is not system.initial:
        states = tracked(around)
    others = _uninvadable(middle, everywhere)
    if asked is not None or np.isfinite(states).any() or not others.size:
        return states, face, []
    note = (
        f"{_none_with(system, face)} in any cell, so this is the one that nobody can invade in "
        "the middle of the grid."
    )
    face = np.asarray(system.face_of(_preferred(middle, others))[:, 0])
    return track(system, values, layout, face, _around(system, others)), face, [note]


def fill_gaps(system: System, values: np.ndarray, layout: Layout, states: np.ndarray) -> None:
    """Put in the cells of `states` that are NaN the equilibrium that nobody can invade."""
    for _ in range(_MAX_FACES):
        if not (gaps := layout[np.isnan(states[0, layout])]).size:
            return
        first = system.at(values[:, gaps[0]])
        if not (others := _uninvadable(first, search(first)[0].state)).size:
            return
        state = _preferred(first, others)
        face = np.asarray(system.face_of(state)[:, 0])
        found = track(system, values, gaps, face, _around(system, others))[:, gaps]
        states[:, gaps] = np.where(_resists(system, found, values[:, gaps]), found, np.nan)
        states[:, gaps[:1]] = state


def _faces(system: System, asked: Mask | None) -> tuple[np.ndarray, np.ndarray]:
    """Those asked for or there at the start: with all that they must feed, and that they can."""
    present = system.initial != 0 if asked is None else asked
    return system.closure(present), system.reach(present)


def _none_with(system: System, face: Mask) -> str:
    names = system.names(face & system.populations[:, 0])
    having = f" with {', '.join(names)} present" if names else ""
    return f"Newton's method found no equilibrium{having}"


def _around(system: System, states: np.ndarray) -> np.ndarray:
    typical = typical_size(system, states)
    return typical if in_other_units(system, typical) else system.initial


def _preferred(system: System, states: np.ndarray) -> np.ndarray:
    return preferred(system, states[..., None], np.empty((0, 1)), system.initial[:, None])


def _uninvadable(system: System, states: np.ndarray) -> np.ndarray:
    within = (system.reach(system.initial != 0) >= system.face_of(states).T).all(axis=1)
    return states[:, within & _resists(system, states)]


def _resists(system: System, states: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """Whether no absent population that starts positive can grow."""
    linear = system.linearise(states, values)
    absent = ~system.face_of(states) & system.reach(system.initial != 0)[:, None]
    invaders = np.where(absent & absent[:, None], linear.jacobian, 0.0)
    return np.less_equal(growth(system, invaders), NEUTRAL * linear.fastest)
