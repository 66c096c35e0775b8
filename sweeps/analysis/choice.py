"""Which equilibrium a sensitivity is about, at a point and in many cells.

It is the one with every population that starts positive. Where there is none, it is the one that
no absent population can invade.
"""

from dataclasses import replace

import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.atlas import atlas
from sweeps.analysis.search import Jobs, in_other_units, preferred, search, typical_size
from sweeps.analysis.steady import abscissa, rate_of
from sweeps.analysis.system import System
from sweeps.errors import AnalysisError


def at_point(system: System, asked: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
    """The equilibrium, on the face `asked` for if there is one, and notes on the choice."""
    face, notes = _face(system, asked), []
    everywhere = search(system)[0].state
    faces = face_of(system, everywhere)
    states = everywhere[((_fewest(system, asked) <= faces) & (faces <= face)).all(axis=1)]
    if not len(states) and asked is None:
        states = _uninvadable(system, everywhere)
        notes.append(f"{_none_with(system, face)}, so this is the one that nobody can invade.")
    if not len(states):
        raise AnalysisError(f"{_none_with(system, face)}. `sweeps equilibria` lists those found.")
    if len(states) > 1:
        notes.append(
            f"Of {len(states)} such equilibria, this has the fewest unstable directions and then "
            "is nearest the initial values."
        )
    return _preferred(system, states), notes


def in_cells(
    system: System, params: np.ndarray, places: np.ndarray, asked: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """One face's equilibrium in each cell or NaN, that face, and notes on the choice."""
    face = _face(system, asked)
    states = _atlas(system, params, places, asked, system.initial)
    if np.isfinite(states).any():
        return states, face, []
    middle = replace(system, params=params[np.abs(places - 0.5).sum(axis=1).argmin()])
    everywhere = search(middle)[0].state
    if (around := _around(system, everywhere)) is not system.initial:
        states = _atlas(system, params, places, asked, around)
    if asked is not None or np.isfinite(states).any():
        return states, face, []
    if not len(others := _uninvadable(middle, everywhere)):
        return states, face, []
    note = (
        f"{_none_with(system, face)} in any cell, so this is the one that nobody can invade in "
        "the middle of the grid."
    )
    face = face_of(system, _preferred(middle, others))
    return atlas(system, params, places, face, _around(system, others)), face, [note]


def fill_gaps(system: System, params: np.ndarray, places: np.ndarray, states: np.ndarray) -> None:
    """Put in the rows of `states` that are NaN the equilibrium that nobody can invade."""
    for _ in range(limits.MAX_SETTLED_FACES):
        gaps = np.flatnonzero(np.isnan(states[:, 0]))
        if not gaps.size:
            return
        first = replace(system, params=params[gaps[0]])
        if not len(others := _uninvadable(first, search(first)[0].state)):
            return
        state = _preferred(first, others)
        found = atlas(
            system, params[gaps], places[gaps], face_of(system, state), _around(system, others)
        )
        holds = _resists(system, found, params[gaps])
        states[gaps[holds]], states[gaps[0]] = found[holds], state


def face_of(system: System, states: np.ndarray) -> np.ndarray:
    """Which states are present. A signed one always is."""
    return np.asarray((states != 0) | ~system.field.populations)


def _face(system: System, asked: np.ndarray | None) -> np.ndarray:
    """Those asked for or there at the start, and all that they can feed."""
    return system.reach(system.initial != 0 if asked is None else asked, system.params)


def _fewest(system: System, asked: np.ndarray | None) -> np.ndarray:
    """That face, less the populations whose inflow may be off."""
    present = system.initial != 0 if asked is None else asked
    return system.closure(present[None], system.params)[0]


def _atlas(
    system: System,
    params: np.ndarray,
    places: np.ndarray,
    asked: np.ndarray | None,
    around: np.ndarray,
) -> np.ndarray:
    face, fewest = _face(system, asked), _fewest(system, asked)
    states = atlas(system, params, places, face, around)
    if (fewest != face).any() and (gaps := np.isnan(states[:, 0])).any():
        states[gaps] = atlas(system, params[gaps], places[gaps], fewest, around)
    return states


def _none_with(system: System, face: np.ndarray) -> str:
    names = system.names(face & system.field.populations)
    having = f" with {', '.join(names)} present" if names else ""
    return f"Newton's method found no equilibrium{having}"


def _around(system: System, states: np.ndarray) -> np.ndarray:
    typical = typical_size(states, system.scale)
    return typical if in_other_units(system, typical) else system.initial


def _preferred(system: System, states: np.ndarray) -> np.ndarray:
    job = Jobs(system.params[None], face_of(system, states[:1]), system.initial[None])
    return preferred(system, job, states[None])[0]


def _uninvadable(system: System, states: np.ndarray) -> np.ndarray:
    within = ~(face_of(system, states) & ~_face(system, None)).any(axis=1)
    states = states[within]
    return states[_resists(system, states, np.tile(system.params, (len(states), 1)))]


def _resists(system: System, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """Whether each state is known, and no absent population that starts positive can grow."""
    linear = system.field.linear(states, params)
    absent = ~face_of(system, states) & _face(system, None)
    invaders = np.where(absent[:, :, None] & absent[:, None, :], linear.jacobian, 0.0)
    return np.isfinite(states[:, 0]) & (abscissa(invaders) <= limits.NEUTRAL * rate_of(linear))
