"""Turning a claim of a paper into a row of the report."""

from collections.abc import Callable
from typing import Any

from sweeps.papers.checks import attractors, bifurcations, equilibria
from sweeps.papers.checks.comparison import ClaimCheck
from sweeps.papers.reading import Case

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"

_CHECKS: dict[str, Callable[[Case], ClaimCheck]] = {
    "equilibria": equilibria.count,
    "equilibrium": equilibria.location,
    "stability": equilibria.stability,
    "mean_square": equilibria.mean_square,
    "sensitivity": equilibria.sensitivity,
    "inequality": equilibria.inequality,
    "attractor": attractors.attractor,
    "attractor_count": attractors.attractor_count,
    "chaos": attractors.chaos,
    "removal": attractors.removal,
    "exit_probability": attractors.exit_probability,
    "hopf": bifurcations.hopf,
    "transcritical": bifurcations.transcritical,
    "first_lyapunov": bifurcations.first_lyapunov,
    "direction": bifurcations.direction,
    "interval": bifurcations.interval,
}


def check_claim(claim: Case) -> dict[str, Any]:
    """Run the check that the claim names. The row is plain JSON."""
    outcome = _CHECKS[claim["check"]](claim)
    return {
        "id": f"{claim.model.name}.{claim['id']}",
        "model": claim.model.name,
        "source": claim["source"],
        "what": outcome.what,
        "setting": claim.setting,
        "printed": claim["printed"],
        "computed": outcome.computed,
        "verdict": UNDECIDED if outcome.holds is None else HOLDS if outcome.holds else FAILS,
        "evidence": f"{outcome.evidence} {claim.entry.get('note', '')}".strip(),
    }
