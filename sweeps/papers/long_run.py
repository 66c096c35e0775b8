"""Checks of what a paper says about the long run."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

import sweeps
from sweeps.labels import Label, Reason
from sweeps.papers.finding import Finding, shown
from sweeps.papers.paper import Case

_DECIMALS = 4
_UNKNOWN = ("undecided", "diverged")


def fate(cell: xr.Dataset) -> dict[str, Any]:
    """One cell's verdict as plain JSON."""
    kind = Label(int(cell["attractor"])).name.lower()
    if kind in _UNKNOWN:
        return {"kind": kind}
    found: dict[str, Any] = {"kind": kind}
    found["survivors"] = cell["state"].values[cell["survives"].values].tolist()
    for name in ("period", "state_min", "state_max", "state_mean", "growth_rate"):
        values = cell[name].values
        found[name.removeprefix("state_")] = np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
    return found


def account(cell: xr.Dataset) -> str:
    """The evidence for one cell's verdict."""
    found, reason = fate(cell), Reason(int(cell["reason"]))
    kind, words = found["kind"], []
    if kind in _UNKNOWN:
        words.append(f"Reason: {shown(reason.name.lower())}.")
    elif kind == "equilibrium" and found["survivors"]:
        rate = -float(cell["lyapunov"])
        pace = f", with the time constant {shown(1 / rate, 4)}" if rate > 0 else ""
        words.append(f"It settles at {shown(found['mean'])}{pace * (reason != Reason.MARGINAL)}.")
    elif kind == "limit_cycle":
        words.append(f"The period is {shown(found['period'], 5)}.")
    elif kind == "stationary" and found["survivors"]:
        spread = cell["state_std"].values.round(_DECIMALS).tolist()
        words.append(
            f"The means are {shown(found['mean'], 4)}, and the standard deviations "
            f"{shown(spread, 2)}."
        )
    rates = zip(cell["state"].values, found.get("growth_rate", ()), strict=False)
    lost = [f"{shown(rate, 3)} for {name}" for name, rate in rates if rate is not None]
    if lost and reason != Reason.MARGINAL:
        words.append(f"Long-run growth rate: {', '.join(lost)}.")
    return " ".join(words)


def attractor(case: Case) -> Finding:
    """The kind of attractor and who survives."""
    cell = sweeps.run(case.grid)
    found, evidence = fate(cell), account(cell)
    if "watch" in case.entry:
        name, times = case["watch"]["state"], case["watch"]["times"]
        ends = (sweeps.simulate(case.grid, until=time)["trajectory"][-1] for time in times)
        found["watched"] = [float(end.sel(state=name)) for end in ends]
        evidence += f" At t = {shown(times)}, {name} is {shown(found['watched'], 3)}."
    holds = all(found.get(key) == value for key, value in case["printed"].items())
    return Finding("long run", found, None if found["kind"] == "undecided" else holds, evidence)


def attractor_count(case: Case) -> Finding:
    """How many attractors there are."""
    cell = sweeps.run(case.grid)
    count, unsure = int(cell["attractor_count"]), float(cell["undecided_fraction"])
    return Finding(
        "number of attractors",
        {"count": count},
        None if unsure else count == case["printed"]["count"],
        f"A search from {case['starts']['count']} starts, not a proof.",
    )


def chaos(case: Case) -> Finding:
    """Whether there is chaos anywhere along an axis."""
    line = sweeps.run(case.grid)
    kinds = Counter(Label(kind).name.lower() for kind in line["attractor"].values)
    found = kinds["chaos"] > 0
    tally = ", ".join(f"{count} {shown(kind)}" for kind, count in kinds.items())
    return Finding(
        f"chaos for {case.axis} from {case.span[0]} to {case.span[1]}",
        {"chaos": found},
        None if kinds["undecided"] and not found else found == case["printed"]["chaos"],
        f"Of {line.sizes[case.axis]} values: {tally}.",
    )


def removal(case: Case) -> Finding:
    """Whether a population is lost anywhere along an axis."""
    name, line = case["state"], sweeps.run(case.grid).sel(state=case["state"])
    decided = line["attractor"] != Label.UNDECIDED
    removed, last = bool((decided & ~line["survives"]).any()), line.isel({case.axis: -1})
    value, left = float(last[case.axis]), float(last["state_mean"])
    return Finding(
        f"high {case.axis} removes {name}",
        {"removed": removed},
        removed == case["printed"]["removed"] if removed or decided.all() else None,
        f"At {case.axis} = {shown(value)}, {name} settles at {shown(left, 4)}, which is "
        f"{shown(left * value, 4)}/{case.axis}.",
    )


def exit_probability(case: Case) -> Finding:
    """How often a population crosses zero."""
    share, paths = float(sweeps.run(case.grid)["exit_probability"]), case["noise"]["paths"]
    error = float(np.sqrt(share * (1 - share) / paths))
    return Finding(
        "probability that a population crosses zero",
        {"probability": round(share, 3), "error": error},
        abs(share - case["printed"]["probability"]) <= 4 * error,
        f"The standard error is {shown(error, 2)}, from {paths} paths.",
    )
