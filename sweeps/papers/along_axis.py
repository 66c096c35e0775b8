"""Checks of what a paper says happens as one parameter changes."""

import json
from functools import lru_cache
from itertools import groupby, pairwise
from typing import Any

import numpy as np

import sweeps
from sweeps.papers.finding import EXACT, Finding, agrees, described, shown
from sweeps.papers.long_run import fate
from sweeps.papers.paper import Case

_PRECISE = 9  # digits of a bifurcation's place
_SOUGHT = ("kind", "present", "invader")


def hopf(case: Case) -> Finding:
    """Where a Hopf point lies."""
    point = _points(case, "hopf")[0]
    evidence = f"The frequency is {shown(point['omega'])}; stable {point['stable_side']}."
    return _place(case, f"Hopf point in {case.axis}", point, evidence)


def transcritical(case: Case) -> Finding:
    """Where a population can first invade."""
    point = _points(case, "transcritical")[0]
    what = f"{case.axis} at which {point['invader']} invades {', '.join(point['present'])}"
    return _place(case, what, point, f"Its growth rate is positive {point['invades']} this value.")


def first_lyapunov(case: Case) -> Finding:
    """The sign of a Hopf point's first Lyapunov coefficient."""
    point = _points(case, "hopf")[case.entry.get("which", 1) - 1]
    return Finding(
        f"first Lyapunov coefficient at a Hopf point in {case.axis}",
        {key: point[key] for key in ("l1", "criticality", "value")},
        point["l1"] * case["printed"]["l1"] > 0,
        f"The point at {case.axis} = {shown(point['value'])} is {point['criticality']}.",
    )


def direction(case: Case) -> Finding:
    """Whether a step in the parameter gives stability or takes it away."""
    low, high = case["between"]
    points = _points(case, "hopf")
    effects = ["stabilises" if p["stable_side"] == "above" else "destabilises" for p in points]
    passed = [e for e, p in zip(effects, points, strict=True) if low < p["value"] < high]
    effect = passed[0] if len(passed) % 2 else "no change"
    steps = (f"{e} at {shown(p['value'])}" for e, p in zip(effects, points, strict=True))
    return Finding(
        f"raising {case.axis} from {low} to {high}",
        {"effect": effect},
        effect == case["printed"]["effect"],
        f"Raising {case.axis} {' and '.join(steps)}.",
    )


def interval(case: Case) -> Finding:
    """The range in which a regime is found."""
    regime, printed = {key: case[key] for key in ("kind", "survivors")}, case["printed"]
    what = f"range of {case.axis} with {described(regime, regime)}"
    stretches = _stretches(json.dumps(case.grid), case.axis, *case.span)
    for low, high, found in stretches:
        if found == regime:
            ends = {"lower": low, "upper": high}
            wrong = [end for end in ends if not agrees(printed[end], ends[end])]
            evidence = " ".join(
                f"The {end} end is the bifurcation at {shown(ends[end], _PRECISE)}."
                for end in wrong
            )
            return Finding(what, ends, not wrong, evidence)
    unsure = any(found["kind"] == "undecided" for *_, found in stretches)
    return Finding(what, {}, None if unsure else False, "This regime was not reached.")


@lru_cache(maxsize=16)
def _bifurcations(grid: str) -> list[dict[str, Any]]:
    return sorted(sweeps.bifurcations(json.loads(grid)), key=lambda point: point["value"])


def _points(case: Case, kind: str) -> list[dict[str, Any]]:
    """The points of a kind on the case's face: by default, that of coexistence."""
    sought = {"present": list(case.model.states), **case.entry, "kind": kind}
    return [
        point
        for point in _bifurcations(json.dumps(case.grid))
        if all(point.get(key) == sought.get(key) for key in _SOUGHT)
    ]


def _place(case: Case, what: str, point: dict[str, Any], evidence: str) -> Finding:
    printed, value = case["printed"]["value"], point["value"]
    if not (holds := agrees(printed, value)):
        gap = shown(abs(float(printed) - value), 2)
        evidence += f" It lies at {shown(value, _PRECISE)}, {gap} from the printed value."
    return Finding(what, {"value": value}, holds, evidence)


@lru_cache(maxsize=16)
def _stretches(grid: str, axis: str, start: float, stop: float) -> list[tuple[float, float, dict]]:
    """Cut the axis wherever stability changes, and run the middle of each piece."""
    cuts = np.array([p["value"] for p in _bifurcations(grid) if p["changes_stability"]] + [stop])
    cuts = cuts[np.diff(cuts, prepend=start) > EXACT * np.abs(cuts)]
    pieces = list(pairwise([float(start), *cuts.tolist()]))
    line = sweeps.run(json.loads(grid) | {"grid": {axis: [(a + b) / 2 for a, b in pieces]}})
    fates = [fate(line.isel({axis: i})) for i in range(len(pieces))]
    regimes = [{key: found.get(key) for key in ("kind", "survivors")} for found in fates]
    runs = [(key, list(run)) for key, run in groupby(range(len(pieces)), regimes.__getitem__)]
    return [(pieces[run[0]][0], pieces[run[-1]][1], regime) for regime, run in runs]
