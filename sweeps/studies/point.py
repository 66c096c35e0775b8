"""Sensitivities at one point: of an equilibrium, its margin, and the bifurcations on an axis."""

from typing import Any

import numpy as np

from sweeps.analysis.continuation.branches import describe, follow_branches
from sweeps.analysis.equilibria import choice
from sweeps.analysis.sensitivity.slopes import WHY, Gap, location_slopes, slopes
from sweeps.analysis.stability import NEUTRAL
from sweeps.errors import AnalysisError
from sweeps.studies.question import Question


def of_equilibrium(question: Question) -> dict[str, Any]:
    """The derivatives of the equilibrium's states, or of its margin."""
    system = question.system
    state, notes = choice.at_point(system, question.present)
    found = slopes(system, state, state[:0], question.rows, question.of)
    named = system.named(state[:, 0])
    if gap := Gap(found.gap[0]):
        place = system.place(state[:, 0], np.ones(len(state), bool))
        raise AnalysisError(
            f"There is no derivative at {place}, because {WHY[gap]}. Move a parameter a little "
            "with --set, or choose another equilibrium with --present."
        )
    margin = float(found.margin[0])
    body = {
        "state": named,
        "present": system.names(system.face_of(state)[:, 0]),
        "stable": bool(margin > NEUTRAL * system.linearise(state).fastest[0]),
        "margin": margin if np.isfinite(margin) else None,
    }
    tables = question.tables(question.quantities, found.value[:, 0], found.derivative[..., 0])
    return question.answer(body | tables, notes)


def of_bifurcations(question: Question) -> dict[str, Any]:
    """The derivatives of each bifurcation's place on the axis, and of a Hopf point's omega."""
    (axis,) = question.axes
    with np.errstate(all="ignore"):
        diagram = follow_branches(question.system, axis)
        points = [(describe(one), location_slopes(one)) for one in diagram.crossings]
    if not points:
        raise AnalysisError(
            f"No bifurcation was found for {axis.name} from {axis.values.min():g} to "
            f"{axis.values.max():g}. Widen the axis."
        )
    for entry, moves in points:
        if moves is None:
            entry |= {"derivative": None, "elasticity": None}
            diagram.notes.append(
                f"The {entry['kind']} point at {axis.name} = {entry['value']:.8g} has no "
                "derivative: its equations are singular."
            )
            continue
        names = [axis.name, "omega_" if axis.name == "omega" else "omega"][: moves.shape[1]]
        value = np.array([entry["value"], entry["omega"]][: moves.shape[1]])
        entry |= question.tables(names, value, moves[question.rows])
    return question.answer({"points": [entry for entry, _ in points]}, diagram.notes)
