"""Sensitivities at one point: of an equilibrium, its margin, and the bifurcations on an axis."""

from typing import Any

import numpy as np

from sweeps.analysis.continuation.branches import Diagram, describe, follow_branches
from sweeps.analysis.equilibria import choice
from sweeps.analysis.sensitivity.question import Question
from sweeps.analysis.sensitivity.slopes import WHY, Gap, location_slopes, slopes
from sweeps.errors import AnalysisError
from sweeps.steady.stability import NEUTRAL
from sweeps.steady.system import check_nothing_follows

_Moving = tuple[dict[str, Any], np.ndarray | None]  # a bifurcation, and its slopes (by, quantities)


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


def of_bifurcations(question: Question, cycles: bool) -> dict[str, Any]:
    """The derivatives of each bifurcation's place on the axis, and of its omega or period."""
    (axis,), system = question.axes, question.system
    points, notes = _of_cycles(question) if cycles else ([], [])
    with np.errstate(all="ignore"):
        diagram = Diagram() if system.model.periods else follow_branches(system, axis)
        for crossing in diagram.crossings:
            moves = location_slopes(crossing)
            points.append((describe(crossing), None if moves is None else moves[question.rows]))
    if not points:
        raise AnalysisError(
            f"No bifurcation was found for {axis.name} from {axis.values.min():g} to "
            f"{axis.values.max():g}. Widen the axis{'' if cycles else ', or add --cycles'}."
        )
    points.sort(key=lambda point: point[0]["value"])
    for entry, moves in points:
        if moves is None:
            entry |= {"derivative": None, "elasticity": None}
            notes.append(
                f"The {entry['kind']} point at {axis.name} = {entry['value']:.8g} has no "
                "derivative: its equations are singular."
            )
            continue
        second = "period" if "period" in entry else "omega"
        names = [axis.name, second + "_" * (axis.name == second)][: moves.shape[1]]
        value = np.array([entry["value"], entry[second]][: moves.shape[1]])
        entry |= question.tables(names, value, moves)
    return question.answer({"points": [entry for entry, _ in points]}, diagram.notes + notes)


def _of_cycles(question: Question) -> tuple[list[_Moving], list[str]]:
    from sweeps.analysis.bifurcations.cycles import cycles_along
    from sweeps.analysis.cycles import reports, slopes

    rows = tuple(question.rows)
    check_nothing_follows(question.system, sorted({*rows, *question.system.swept}))
    diagram = cycles_along(question.grid, question.system)
    points = [(reports.describe(c), slopes.location_slopes(c, rows)) for c in diagram.crossings]
    return points, diagram.notes
