"""Checks of what a paper says about its equilibria."""

import ast
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import sweeps
from sweeps.labels import Label
from sweeps.model.definition import derivatives
from sweeps.papers.finding import Finding, agrees, complex_shown, shown
from sweeps.papers.paper import Case

_SLIP = 1e-3  # a relative error below this is in the last digits
_LAPS = 500  # to reach the cycle
_ON_CYCLE = 0.02  # of the cycle's size
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


def equilibria(case: Case) -> Finding:
    """How many equilibria there are."""
    found = sweeps.equilibria(case.grid)
    faces = "; ".join(", ".join(one["present"]) or "none" for one in found)
    holds = len(found) == case["printed"]["count"]
    return Finding("number of equilibria", {"count": len(found)}, holds, f"Present: {faces}.")


def equilibrium(case: Case) -> Finding:
    """Where the coexistence equilibrium lies."""
    found, printed = _on_face(case), case["printed"]["state"]
    state, point = list(found["state"].values()), np.array(printed, float)
    holds, evidence = all(map(agrees, printed, state)), [_stability(found)]
    if not holds:
        rates = derivatives(case.model, 0.0, point, list(case.params.values()))
        evidence.append(f"The rates of change at the printed point are {shown(rates, 2)}, not 0.")
        if np.allclose(point, state, _SLIP, 0):
            evidence.append("Only the last digits differ.")
        elif not found["stable"]:
            evidence += _near_cycle(case, point)
    computed = {"state": state, "stability": found["stability"]}
    return Finding("coexistence equilibrium", computed, holds, " ".join(evidence))


def stability(case: Case) -> Finding:
    """Whether the equilibrium of some populations is stable."""
    found = _on_face(case)
    computed = {"stability": found["stability"], "state": list(found["state"].values())}
    return Finding(
        f"equilibrium of {', '.join(case['present'])}",
        computed,
        found["stability"] == case["printed"]["stability"],
        f"It lies at {shown(computed['state'])}. {_stability(found)}",
    )


def mean_square(case: Case) -> Finding:
    """Whether the coexistence equilibrium is stable under its noise."""
    found = _on_face(case)["mean_square"]
    return Finding(
        "mean-square stable",
        found,
        found["stable"] == case["printed"]["stable"],
        f"The second moments of the linearisation grow at the rate {shown(found['abscissa'])}.",
    )


def sensitivity(case: Case) -> Finding:
    """Which way a parameter moves the equilibrium."""
    by = case["by"]
    slopes = [row[by] for row in sweeps.sensitivity(case.grid, by=by)["derivative"].values()]
    signs = [int(np.sign(slope)) for slope in slopes]
    return Finding(
        f"signs of the equilibrium's derivatives by {by}",
        {"signs": signs, "derivative": slopes},
        signs == case["printed"]["signs"],
        f"The derivatives are {shown(slopes, 4)}.",
    )


def inequality(case: Case) -> Finding:
    """Whether `left` exceeds `right`: formulas in the parameters and the equilibrium."""
    values = case.params | _on_face(case)["state"]
    left, right = (
        _evaluate(ast.parse(case[side], mode="eval").body, values) for side in ("left", "right")
    )
    return Finding(
        "the sufficient condition for stability is met",
        {"satisfied": left > right, "left": left, "right": right},
        (left > right) == case["printed"]["satisfied"],
        f"It needs `{case['left']}` = {shown(left, 4)} to exceed `{case['right']}` = "
        f"{shown(right, 4)}.",
    )


def _on_face(case: Case) -> dict[str, Any]:
    present = case.entry.get("present", list(case.model.states))
    return next(one for one in sweeps.equilibria(case.grid) if one["present"] == present)


def _stability(found: Mapping[str, Any]) -> str:
    root = complex_shown(found["eigenvalues"][0])
    return f"It is {found['stability']}, with the rightmost eigenvalue {root}."


def _near_cycle(case: Case, point: np.ndarray) -> Sequence[str]:
    """A printed "equilibrium" that is unstable may be the last point of a simulation."""
    cell = sweeps.run(case.grid)
    if cell["attractor"] != Label.LIMIT_CYCLE:
        return ()
    period = float(cell["period"])
    end = sweeps.simulate(case.grid, until=_LAPS * period)["trajectory"][-1].values
    start = dict(zip(case.model.states, end.tolist(), strict=True))
    lap = sweeps.simulate(case.grid | {"initial": start}, until=period)["trajectory"].values
    distance = float(np.linalg.norm(lap - point, axis=1).min())
    if distance > _ON_CYCLE * np.linalg.norm(np.ptp(lap, axis=0)):
        return ()
    return [
        f"That point lies {shown(distance, 2)} from the limit cycle, so it may be where a "
        "simulation ended."
    ]


def _evaluate(node: ast.expr, values: Mapping[str, float]) -> float:
    if isinstance(node, ast.BinOp):
        sides = _evaluate(node.left, values), _evaluate(node.right, values)
        return _OPERATORS[type(node.op)](*sides)
    return float(values[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node))
