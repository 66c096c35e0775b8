"""The sensitivity of a cycle's period. The engine finds the cycle, and collocation refines it."""

from typing import Any

import numpy as np

from sweeps.analysis.equilibria.runs import SAME
from sweeps.analysis.sensitivity.collocation import Chart, period_slopes
from sweeps.analysis.sensitivity.mesh import equidistribute
from sweeps.analysis.system import Mask
from sweeps.engine.classify import check, classify
from sweeps.engine.trajectory import trajectory
from sweeps.errors import AnalysisError, InputError
from sweeps.labels import Label, Reason
from sweeps.studies.question import Question

_WAITS = (10, 100, 1000)  # periods of transient, tried in turn
_SAMPLES = 2048
_SAME_PERIOD = 1e-3  # the collocated cycle must have the period that the sweep found
_RESAMPLINGS = 4  # each puts the samples where the last shows the cycle to move


def of_period(question: Question) -> dict[str, Any]:
    """The derivatives of the period of the cycle that the initial values lead to."""
    system = question.system
    period, present = _find_cycle(question)
    for wait in _WAITS:
        if (sampled := _sample(question, present, period, wait)) is None:
            break
        cycle = period_slopes(system, *sampled, period)
        if cycle and abs(cycle.period - period) <= _SAME_PERIOD * period:
            slopes = cycle.derivative[question.rows, None]
            body = {"period": cycle.period, "present": system.names(present)}
            return question.answer(
                body | question.tables(["period"], np.array([cycle.period]), slopes)
            )
    raise AnalysisError(
        f"Newton's method did not converge on the cycle of period {period:.6g}, so there is no "
        "derivative. The model may not be smooth along it, or it may be close to a bifurcation."
    )


def _find_cycle(question: Question) -> tuple[float, np.ndarray]:
    """The period that the engine finds, and the states that are on the cycle."""
    grid, system = question.grid, question.system
    cell = grid.cells(np.zeros(1, int))
    if grid.model.noise is not None:
        from sweeps.engine.noise import is_noisy

        if is_noisy(grid.model, cell).any():
            raise InputError(
                f"{grid.place}: under noise there is no period. Use --set to make its levels 0."
            )
    check(grid.model, cell, grid.settings)
    outcome = classify(grid.model, cell, grid.settings)
    if (label := Label(outcome["attractor"][0])) != Label.LIMIT_CYCLE:
        raise AnalysisError(
            f"There is no period: from these initial values the verdict is {label.name.lower()}, "
            "not a limit cycle. Choose other values with --set."
        )
    if outcome["reason"][0] == Reason.NEUTRAL and not system.totals:
        raise AnalysisError(
            "This orbit is one of a neutral family, so the equations of its period are singular."
        )
    return float(outcome["period"][0]), outcome["survives"][:, 0] | ~system.populations[:, 0]


def _sample(
    question: Question, present: Mask, period: float, wait: int
) -> tuple[Chart, np.ndarray, np.ndarray] | None:
    """A chart, phases, and the states then in the period after the wait; None if the run fails."""
    grid, phases = question.grid, np.linspace(0, 1, _SAMPLES + 1)
    cell = grid.cells(np.zeros(1, int))
    for _ in range(_RESAMPLINGS):
        states = trajectory(grid.model, cell, grid.settings, period * (wait + phases))[..., 0]
        if not np.isfinite(states).all():
            return None
        sampled = Chart(question.system, present, states), phases, states
        path = sampled[0].coordinates(states)
        moves = np.abs(np.diff(path, axis=0)) / np.maximum(np.ptp(path, axis=0), SAME)
        phases = equidistribute(phases, np.sqrt(moves.max(axis=1)), _SAMPLES)
    return sampled
