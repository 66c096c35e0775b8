"""Checks of what a paper says happens as one parameter changes."""

import json
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

import sweeps
from sweeps.papers.checks import comparison
from sweeps.papers.checks.attractors import verdict_of
from sweeps.papers.checks.comparison import ClaimCheck, agrees, as_text, check_equal
from sweeps.papers.reading import Case

_POINT_DIGITS = 9  # of the parameter value at a bifurcation


def hopf(case: Case) -> ClaimCheck:
    """Check where the first Hopf point lies."""
    point = _points(case, "hopf")[0]
    evidence = f"The frequency is {as_text(point['omega'])}; stable {point['stable_side']}."
    return _compare_location(case, f"Hopf point in {case.axis}", point, evidence)


def transcritical(case: Case) -> ClaimCheck:
    """Check where a population can first invade."""
    point = _points(case, "transcritical")[0]
    what = f"{case.axis} at which {point['invader']} invades {', '.join(point['present'])}"
    evidence = f"Its growth rate is positive {point['invades']} this value."
    return _compare_location(case, what, point, evidence)


def first_lyapunov(case: Case) -> ClaimCheck:
    """Check the sign of a Hopf point's first Lyapunov coefficient."""
    point = _points(case, "hopf")[case.entry.get("which", 1) - 1]
    what = f"first Lyapunov coefficient at a Hopf point in {case.axis}"
    computed = {key: point[key] for key in ("l1", "criticality", "value")}
    evidence = f"The point at {case.axis} = {as_text(point['value'])} is {point['criticality']}."
    return ClaimCheck(what, computed, point["l1"] * case["printed"]["l1"] > 0, evidence)


def direction(case: Case) -> ClaimCheck:
    """Check whether raising the parameter between two values gives stability or takes it away."""
    low, high = case["between"]
    points = _points(case, "hopf")
    effects = ["stabilises" if p["stable_side"] == "above" else "destabilises" for p in points]
    passed = [e for e, p in zip(effects, points, strict=True) if low < p["value"] < high]
    effect = passed[0] if len(passed) % 2 else "no change"
    steps = (f"{e} at {as_text(p['value'])}" for e, p in zip(effects, points, strict=True))
    what = f"raising {case.axis} from {low} to {high}"
    evidence = f"Raising {case.axis} {' and '.join(steps)}."
    return check_equal(case, what, {"effect": effect}, evidence)


def interval(case: Case) -> ClaimCheck:
    """Check the ends of the range in which a regime is reached."""
    claimed, printed = {key: case[key] for key in ("kind", "survivors")}, case["printed"]
    what = f"range of {case.axis} with {comparison.describe_values(claimed, claimed)}"
    intervals = _regime_intervals(json.dumps(case.grid), case.axis, *case.span)
    for regime, ends in intervals:
        if regime == claimed:
            objections = [
                f"The {end} end is the bifurcation at {as_text(value, _POINT_DIGITS)}."
                for end, value in ends.items()
                if not agrees(printed[end], value)
            ]
            return ClaimCheck(what, dict(ends), not objections, " ".join(objections))
    unsure = any(regime["kind"] == "undecided" for regime, _ in intervals)
    return ClaimCheck(what, {}, None if unsure else False, "This regime was not reached.")


@lru_cache(maxsize=16)
def _bifurcations(grid: str) -> list[dict[str, Any]]:
    """Continue a grid. It is given as JSON, so that the claims about it share a cached result."""
    return sorted(sweeps.bifurcations(json.loads(grid)), key=lambda point: point["value"])


def _points(case: Case, kind: str) -> list[dict[str, Any]]:
    """Return the points of a kind at which the named populations, by default all, are present."""
    sought = {"present": list(case.model.states), **case.entry, "kind": kind}
    return [
        point
        for point in _bifurcations(json.dumps(case.grid))
        if all(point.get(key) == sought.get(key) for key in ("kind", "present", "invader"))
    ]


def _compare_location(case: Case, what: str, point: dict[str, Any], evidence: str) -> ClaimCheck:
    printed, value = case["printed"]["value"], point["value"]
    if not (holds := agrees(printed, value)):
        gap = as_text(abs(float(printed) - value), 2)
        evidence += f" It lies at {as_text(value, _POINT_DIGITS)}, {gap} from the printed value."
    return ClaimCheck(what, {"value": value}, holds, evidence)


@lru_cache(maxsize=16)
def _regime_intervals(grid: str, axis: str, start: float, stop: float) -> list[tuple[dict, dict]]:
    """List the regimes with their ends, by running a cell between any two changes of stability."""
    cuts = np.array([p["value"] for p in _bifurcations(grid) if p["changes_stability"]] + [stop])
    cuts = cuts[np.diff(cuts, prepend=start) > comparison.EXACT_RTOL * np.abs(cuts)]
    pieces = list(pairwise([float(start), *cuts.tolist()]))
    sweep = sweeps.run(json.loads(grid) | {"grid": {axis: [(a + b) / 2 for a, b in pieces]}})
    intervals: list[tuple[dict, dict]] = []
    for i, (lower, upper) in enumerate(pieces):
        verdict = verdict_of(sweep.isel({axis: i}))
        regime = {key: verdict.get(key) for key in ("kind", "survivors")}
        if intervals and intervals[-1][0] == regime:  # the last interval goes on
            lower = intervals.pop()[1]["lower"]
        intervals.append((regime, {"lower": lower, "upper": upper}))
    return intervals
