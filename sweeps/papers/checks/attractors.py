"""Checks of what a paper says about attractors, and about which populations survive."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

import sweeps
from sweeps.labels import Label, Reason
from sweeps.papers.checks.comparison import ClaimCheck, as_text, check_equal
from sweeps.papers.reading import Case

_WITHOUT_ATTRACTOR = ("undecided", "diverged")


def verdict_of(cell: xr.Dataset) -> dict[str, Any]:
    """Return one cell's verdict as plain JSON."""
    kind = Label(int(cell["attractor"])).name.lower()
    if kind in _WITHOUT_ATTRACTOR:
        return {"kind": kind}
    survivors = cell["state"].values[cell["survives"].values].tolist()
    verdict: dict[str, Any] = {"kind": kind, "survivors": survivors}
    for name in ("period", "state_min", "state_max", "state_mean", "growth_rate"):
        values = cell[name].values
        verdict[name.removeprefix("state_")] = np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
    return verdict


def evidence_for(cell: xr.Dataset) -> str:
    """Put the evidence for one cell's verdict into words."""
    verdict, reason = verdict_of(cell), Reason(int(cell["reason"]))
    kind, sentences = verdict["kind"], []
    if kind in _WITHOUT_ATTRACTOR:
        sentences.append(f"Reason: {as_text(reason.name.lower())}.")
    elif kind == "equilibrium" and verdict["survivors"]:
        rate = -float(cell["lyapunov"])
        is_exponential = rate > 0 and reason != Reason.MARGINAL
        pace = f", with the time constant {as_text(1 / rate, 4)}" if is_exponential else ""
        sentences.append(f"It settles at {as_text(verdict['mean'])}{pace}.")
    elif kind == "limit_cycle":
        sentences.append(f"The period is {as_text(verdict['period'], 5)}.")
    elif kind == "stationary" and verdict["survivors"]:
        spread = cell["state_std"].values.round(4).tolist()
        sentences.append(
            f"The means are {as_text(verdict['mean'], 4)}, and the standard deviations "
            f"{as_text(spread, 2)}."
        )
    rates = zip(cell["state"].values, verdict.get("growth_rate", ()), strict=False)
    lost = [f"{as_text(rate, 3)} for {name}" for name, rate in rates if rate is not None]
    if lost and reason != Reason.MARGINAL:
        sentences.append(f"Long-run growth rate: {', '.join(lost)}.")
    return " ".join(sentences)


def attractor(case: Case) -> ClaimCheck:
    """Check the kind of attractor, and which populations survive on it."""
    cell = sweeps.run(case.grid)
    verdict, evidence = verdict_of(cell), evidence_for(cell)
    if "watch" in case.entry:
        name, times = case["watch"]["state"], case["watch"]["times"]
        ends = (sweeps.simulate(case.grid, until=time)["trajectory"][-1] for time in times)
        verdict["watched"] = [float(end.sel(state=name)) for end in ends]
        evidence += f" At t = {as_text(times)}, {name} is {as_text(verdict['watched'], 3)}."
    return check_equal(case, "long run", verdict, evidence, decided=verdict["kind"] != "undecided")


def attractor_count(case: Case) -> ClaimCheck:
    """Check how many attractors there are."""
    cell = sweeps.run(case.grid)
    count, undecided = int(cell["attractor_count"]), float(cell["undecided_fraction"])
    evidence = f"A search from {case['starts']['count']} starts, not a proof."
    return check_equal(case, "number of attractors", {"count": count}, evidence, not undecided)


def chaos(case: Case) -> ClaimCheck:
    """Check whether there is chaos anywhere along an axis."""
    sweep = sweeps.run(case.grid)
    kinds = Counter(Label(kind).name.lower() for kind in sweep["attractor"].values)
    chaotic = kinds["chaos"] > 0
    tally = ", ".join(f"{count} {as_text(kind)}" for kind, count in kinds.items())
    what = f"chaos for {case.axis} from {case.span[0]} to {case.span[1]}"
    evidence = f"Of {sweep.sizes[case.axis]} values: {tally}."
    decided = chaotic or not kinds["undecided"]
    return check_equal(case, what, {"chaos": chaotic}, evidence, decided)


def removal(case: Case) -> ClaimCheck:
    """Check whether a population is lost anywhere along an axis."""
    name, sweep = case["state"], sweeps.run(case.grid).sel(state=case["state"])
    decided = sweep["attractor"] != Label.UNDECIDED
    removed, last = bool((decided & ~sweep["survives"]).any()), sweep.isel({case.axis: -1})
    value, left = float(last[case.axis]), float(last["state_mean"])
    what = f"high {case.axis} removes {name}"
    evidence = f"At {case.axis} = {as_text(value)}, {name} settles at {as_text(left, 4)}"
    evidence += f", which is {as_text(left * value, 4)}/{case.axis}."
    return check_equal(case, what, {"removed": removed}, evidence, removed or bool(decided.all()))


def exit_probability(case: Case) -> ClaimCheck:
    """Check, to within four standard errors, how often a population crosses zero."""
    share, paths = float(sweeps.run(case.grid)["exit_probability"]), case["noise"]["paths"]
    error = float(np.sqrt(share * (1 - share) / paths))
    computed = {"probability": round(share, 3), "error": error}
    holds = abs(share - case["printed"]["probability"]) <= 4 * error
    evidence = f"The standard error is {as_text(error, 2)}, from {paths} paths."
    return ClaimCheck("probability that a population crosses zero", computed, holds, evidence)
