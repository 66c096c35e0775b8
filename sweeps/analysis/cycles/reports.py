"""What was found, as plain JSON and as arrays to draw. `findings` describes the keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sweeps.analysis.cycles import floquet
from sweeps.analysis.cycles.curves import stable_along
from sweeps.analysis.cycles.cycle import Cycle
from sweeps.analysis.cycles.detection import Crossing, Survey, otherwise_stable
from sweeps.analysis.cycles.field import Field
from sweeps.analysis.cycles.paths import End, Path
from sweeps.analysis.findings import CycleBranch


def describe(crossing: Crossing) -> dict[str, Any]:
    """A bifurcation along one axis."""
    point, cycle = crossing.point, crossing.point.cycle
    entry = {
        "kind": crossing.kind,
        "value": float(point.values[0]),
        "period": cycle.period,
        "multipliers": [[z.real + 0.0, z.imag + 0.0] for z in floquet.multipliers(cycle).tolist()],
        **_states(cycle.field, np.array(cycle.extent)),
        "omega": None,
        "l1": None,
        "parameter": point.box.axes[0].name,
        "present": cycle.field.system.names(cycle.field.present),
        "changes_stability": crossing.changes_stability,
    }
    if crossing.group is not None:
        side = "above" if crossing.unstable_above else "below"
        entry |= {"invader": _invader(cycle.field, crossing.group), "invades": side}
    return entry


def describe_curve(path: Path) -> dict[str, Any]:
    points, test, field = path.points, path.problem.test, path.first.cycle.field
    assert test is not None
    stable = stable_along(path).tolist()
    if End.LOOP in path.ends:  # its last step has gone past its first point
        points[-1], stable[-1] = points[0], stable[0]
    values = np.transpose([point.values for point in points]).tolist()
    curve = {
        "kind": test.kind,
        "points": {axis.name: row for axis, row in zip(path.problem.box.axes, values, strict=True)},
        "period": [point.cycle.period for point in points],
        **_states(field, np.moveaxis(_extents([point.cycle for point in points]), 1, -1)),
        "present": field.system.names(field.present),
        "stable": stable,
        "special": [],
        "ends": [end.value for end in path.ends],
    }
    if test.kind == "cycle_transcritical":
        curve["invader"] = _invader(field, test.group)
    return curve


def drawn(survey: Survey) -> CycleBranch:
    """The points of a branch, with its bifurcations put in."""
    own = survey.path.points
    crossings = [crossing for crossing in survey.crossings if crossing.kind != "homoclinic"]
    order = np.argsort([*range(len(own)), *(c.position for c in crossings)], kind="stable")
    points = [*own, *(crossing.point for crossing in crossings)]
    verdicts = [2 * otherwise_stable(point.spectrum, 0) - 1 for point in own] + [0] * len(crossings)
    cycles, signs = [points[i].cycle for i in order], np.array(verdicts)[order]
    low, high, mean = _extents(cycles)
    return CycleBranch(
        np.array([points[i].values[0] for i in order]),
        np.array([cycle.period for cycle in cycles]),
        low,
        high,
        mean,
        signs[:-1] + signs[1:] > 0,
        (survey.path.ends[0].value, survey.path.ends[1].value),
    )


def _extents(cycles: Sequence[Cycle]) -> np.ndarray:
    return np.array([cycle.extent for cycle in cycles]).swapaxes(0, 1)


def _states(field: Field, extent: np.ndarray) -> dict[str, dict[str, Any]]:
    """A tally has no values on a cycle, and a turning angle no mean."""
    low, high, mean = np.where(np.isfinite(extent), extent, None).tolist()  # type: ignore[call-overload]
    rows = {"state": mean, "state_min": low, "state_max": high}
    return {key: dict(zip(field.system.model.states, rows[key], strict=True)) for key in rows}


def _invader(field: Field, group: int) -> str:
    names = list(field.system.model.states)
    return ", ".join(names[row] for row in field.invaders[group])
