"""From a claim of a paper to a row of the report."""

from collections.abc import Callable
from typing import Any

from sweeps.papers import along_axis, at_rest, long_run
from sweeps.papers.finding import Finding
from sweeps.papers.paper import Case

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"

CHECKS: dict[str, Callable[[Case], Finding]] = {
    "equilibria": at_rest.equilibria,
    "equilibrium": at_rest.equilibrium,
    "stability": at_rest.stability,
    "mean_square": at_rest.mean_square,
    "sensitivity": at_rest.sensitivity,
    "inequality": at_rest.inequality,
    "attractor": long_run.attractor,
    "attractor_count": long_run.attractor_count,
    "chaos": long_run.chaos,
    "removal": long_run.removal,
    "exit_probability": long_run.exit_probability,
    "hopf": along_axis.hopf,
    "transcritical": along_axis.transcritical,
    "first_lyapunov": along_axis.first_lyapunov,
    "direction": along_axis.direction,
    "interval": along_axis.interval,
}


def check_claim(claim: Case) -> dict[str, Any]:
    """Compute what the claim is about, and compare. The row is plain JSON."""
    found = CHECKS[claim["check"]](claim)
    return {
        "id": f"{claim.model.name}.{claim['id']}",
        "model": claim.model.name,
        "source": claim["source"],
        "what": found.what,
        "setting": claim.setting,
        "printed": claim["printed"],
        "computed": found.computed,
        "verdict": UNDECIDED if found.holds is None else HOLDS if found.holds else FAILS,
        "evidence": f"{found.evidence} {claim.entry.get('note', '')}".strip(),
    }
