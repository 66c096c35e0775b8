"""Checks of what a paper says about its equilibria."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import sweeps
from sweeps.labels import Label
from sweeps.model.definition import derivatives
from sweeps.papers.checks.comparison import ClaimCheck, agrees, as_text, check_equal
from sweeps.papers.reading import Case

_LAST_DIGITS_RTOL = 1e-3  # a relative error below this is in the last digits
_PERIODS_TO_SETTLE = 500  # of a simulation that is to end on the cycle
_ON_CYCLE_DISTANCE = 0.02  # relative to the cycle's size


def count(case: Case) -> ClaimCheck:
    """Check how many equilibria there are."""
    roots = sweeps.equilibria(case.grid)
    faces = "; ".join(", ".join(root["present"]) or "none" for root in roots)
    return check_equal(case, "number of equilibria", {"count": len(roots)}, f"Present: {faces}.")


def location(case: Case) -> ClaimCheck:
    """Check where the coexistence equilibrium lies."""
    root, printed = _find_equilibrium(case), case["printed"]["state"]
    state, point = list(root["state"].values()), np.array(printed, float)
    holds, evidence = all(map(agrees, printed, state)), [_describe_stability(root)]
    if not holds:
        rates = derivatives(case.model, 0.0, point, list(case.params.values()))
        evidence.append(f"The rates of change at the printed point are {as_text(rates, 2)}, not 0.")
        if np.allclose(point, state, _LAST_DIGITS_RTOL, 0):
            evidence.append("Only the last digits differ.")
        elif not root["stable"]:
            evidence += _cycle_evidence(case, point)
    computed = {"state": state, "stability": root["stability"]}
    return ClaimCheck("coexistence equilibrium", computed, holds, " ".join(evidence))


def stability(case: Case) -> ClaimCheck:
    """Check whether the equilibrium of some populations is stable."""
    root = _find_equilibrium(case)
    computed = {"stability": root["stability"], "state": list(root["state"].values())}
    evidence = f"It lies at {as_text(computed['state'])}. {_describe_stability(root)}"
    return check_equal(case, f"equilibrium of {', '.join(case['present'])}", computed, evidence)


def mean_square(case: Case) -> ClaimCheck:
    """Check whether the coexistence equilibrium is mean-square stable under its noise."""
    moments = _find_equilibrium(case)["mean_square"]
    rate = as_text(moments["abscissa"])
    evidence = f"The second moments of the linearisation grow at the rate {rate}."
    return check_equal(case, "mean-square stable", moments, evidence)


def sensitivity(case: Case) -> ClaimCheck:
    """Check which way a parameter moves the equilibrium."""
    by = case["by"]
    slopes = [row[by] for row in sweeps.sensitivity(case.grid, by=by)["derivative"].values()]
    computed = {"signs": [int(np.sign(slope)) for slope in slopes], "derivative": slopes}
    what = f"signs of the equilibrium's derivatives by {by}"
    return check_equal(case, what, computed, f"The derivatives are {as_text(slopes, 4)}.")


def inequality(case: Case) -> ClaimCheck:
    """Check whether `left` exceeds `right`, two formulas in the parameters and the equilibrium."""
    values = case.params | _find_equilibrium(case)["state"]
    left = float(pd.eval(case["left"], engine="python", resolvers=[values]))
    right = float(pd.eval(case["right"], engine="python", resolvers=[values]))
    computed = {"satisfied": left > right, "left": left, "right": right}
    evidence = f"It needs `{case['left']}` = {as_text(left, 4)}"
    evidence += f" to exceed `{case['right']}` = {as_text(right, 4)}."
    return check_equal(case, "the sufficient condition for stability is met", computed, evidence)


def _find_equilibrium(case: Case) -> dict[str, Any]:
    present = case.entry.get("present", list(case.model.states))
    return next(root for root in sweeps.equilibria(case.grid) if root["present"] == present)


def _describe_stability(root: Mapping[str, Any]) -> str:
    real, imaginary = root["eigenvalues"][0]
    eigenvalue = as_text(real, 4) + (f" ± {as_text(abs(imaginary), 4)}i" if imaginary else "")
    return f"It is {root['stability']}, with the rightmost eigenvalue {eigenvalue}."


def _cycle_evidence(case: Case, point: np.ndarray) -> list[str]:
    """Say if a printed, unstable "equilibrium" lies on the cycle, as a simulation's end would."""
    cell = sweeps.run(case.grid)
    if cell["attractor"] != Label.LIMIT_CYCLE:
        return []
    period = float(cell["period"])
    end = sweeps.simulate(case.grid, until=_PERIODS_TO_SETTLE * period)["trajectory"][-1].values
    start = dict(zip(case.model.states, end.tolist(), strict=True))
    cycle = sweeps.simulate(case.grid | {"initial": start}, until=period)["trajectory"].values
    distance = float(np.linalg.norm(cycle - point, axis=1).min())
    if distance > _ON_CYCLE_DISTANCE * np.linalg.norm(np.ptp(cycle, axis=0)):
        return []
    gap = as_text(distance, 2)
    return [f"That point lies {gap} from the limit cycle, so it may be where a simulation ended."]
