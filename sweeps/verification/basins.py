"""Testing what `[starts]` found in a cell: its attractors, and the share of starts for each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.reference.equations import ModelEquations, Problem
from sweeps.verification import orbits
from sweeps.verification.claims import Agreement, CellFinding, Claim

MAX_RERUN_STARTS = 32  # in a cell; Sobol points are spread evenly from the first on
BY_CHANCE = 1e-5  # a share that so few starts would show this seldom is not the stored one


def check(
    equations: ModelEquations,
    starts: Sequence[Problem],
    cell: xr.Dataset,
    count: int,
    rtol: float,
) -> CellFinding:
    """Run the first of the cell's `count` starts again. No attractor may exceed its share."""
    from scipy.stats import hypergeom

    basins = np.flatnonzero(cell["basin_kind"].values > Label.UNDECIDED)
    claims = [Claim.of_basin(cell, int(basin)) for basin in basins]
    claims.append(replace(Claim.of_cell(cell), kind=Label.DIVERGED))
    shares = [*cell["basin_fraction"].values[basins], float(cell["diverged_fraction"])]
    stored = np.rint(np.array([*shares, 0]) * count)  # the last is for an attractor not listed
    spare = count - stored.sum()  # starts that were undecided, or are in a basin not described

    def place(finding: CellFinding) -> int | None:
        return len(claims) if finding.outcome == Agreement.DISAGREE else finding.claim

    def is_too_many(reached: int, basin: int) -> bool:
        return hypergeom.sf(reached - 1, count, stored[basin] + spare, len(starts)) < BY_CHANCE

    def is_robust(start: Problem, basin: int) -> bool:
        nudged = orbits.nudged_starts(start, rtol, None)
        return all(place(orbits.follow(equations, n, claims).finding) == basin for n in nudged)

    findings = [orbits.follow(equations, start, claims).finding for start in starts]
    places = [place(finding) for finding in findings]
    doubtful = places.count(None)
    for basin in range(len(stored)):
        members = [i for i, reached in enumerate(places) if reached == basin]
        if not is_too_many(len(members), basin):
            continue
        robust = [i for i in members if is_robust(starts[i], basin)]
        doubtful += len(members) - len(robust)
        if is_too_many(len(robust), basin):
            seen = (
                f"{len(robust)} of {len(starts)} starts end alike, where the result has "
                f"{stored[basin]:.0f} of {count}: {findings[robust[0]].seen}"
            )
            start = np.asarray(starts[robust[0]].initial)
            return CellFinding(Agreement.DISAGREE, seen, start=start)
    if doubtful > len(starts) / 2:
        seen = f"{doubtful} of {len(starts)} starts have no clear end"
        return CellFinding(Agreement.INCONCLUSIVE, seen)
    return CellFinding(Agreement.AGREE, f"{len(starts) - doubtful} starts bear out the shares")
