"""Derivatives by the parameters: of a cycle's period, range and mean, and of its bifurcations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sweeps.analysis.continuation.cycles.adaptation import solve_cycle
from sweeps.analysis.continuation.cycles.collocation import linearise, newton, step_units
from sweeps.analysis.continuation.cycles.cycle import Cycle, CycleExtent, CycleMove, with_last_nodes
from sweeps.analysis.continuation.cycles.detection import CycleBifurcation
from sweeps.analysis.continuation.cycles.field import ParamRows
from sweeps.dynamics.inputs import forcing_stops
from sweeps.dynamics.timetable import common_period
from sweeps.errors import InputError

_SLOPE_MESH_TOL = 1e-8  # a slope at an extreme is only as accurate as the orbit there
_SLOPE_DIFFERENCE = 1e-4  # the step of finite differences: in units, or relative to a parameter


class CycleSlopes(NamedTuple):
    """A cycle on a fine mesh, and the derivatives of its `period` and its `extent`."""

    cycle: Cycle
    period: Float[np.ndarray, " by"]
    extent: CycleExtent  # each is (by, n)


def cycle_slopes(guess: Cycle, by: ParamRows) -> CycleSlopes | None:
    """The cycle near a guess, and its derivatives by these parameters; None if it is not regular.

    A cycle at nearby parameters is a good guess: `dataclasses.replace(cycle, params=...)`.
    """
    _refuse_moving_switches(guess, by)
    with np.errstate(all="ignore"):
        if (solution := solve_cycle(_with_delays(guess, by), by, _SLOPE_MESH_TOL)) is None:
            return None
        cycle = solution.cycle
        periods = np.array([_period_slope(cycle, move) for move in solution.tangents])
        extents = np.array([_extent_slopes(cycle, move) for move in solution.tangents])
    extents = extents.reshape(len(by), 3, len(cycle.field.present))
    return CycleSlopes(cycle, periods, CycleExtent(*extents.swapaxes(0, 1)))


def location_slopes(
    bifurcation: CycleBifurcation, by: ParamRows
) -> Float[np.ndarray, "by 2"] | None:
    """The derivatives of a bifurcation's value and period. Those by its own axis are zero.

    Returns None at a branch point or a homoclinic orbit, where the equations are singular.
    """
    if bifurcation.kind in ("cycle_branch", "homoclinic"):
        return None
    point, (axis,) = bifurcation.point, bifurcation.point.free.rows
    free, cycle = (axis, *(row for row in by if row != axis)), _with_delays(point.cycle, by)
    _refuse_moving_switches(cycle, free)
    values = cycle.params[list(free)]
    unit = step_units(cycle, np.where(values == 0, 1.0, np.abs(values)))
    constraints = np.eye(len(free), len(unit), len(unit) - len(free))
    constraints[0, : len(point.tangent)] = point.tangent * point.metric.weights
    with np.errstate(all="ignore"):
        if (solution := newton(cycle, free, constraints, unit)) is None:
            return None
        tangents, test_slopes = solution.tangents, []
        for move in tangents:  # by forward differences, since a delay of zero cannot be lowered
            step = _SLOPE_DIFFERENCE / np.abs(move / unit).max()
            ahead = (linearise(solution.cycle.moved(k * step * move, free)) for k in range(3))
            try:
                test_slopes.append(np.dot([-1.5, 2, -0.5], [*map(bifurcation.test, ahead)]) / step)
            except np.linalg.LinAlgError:
                return None
        # Add to each tangent as much of the branch's as keeps the test function at zero.
        moves = tangents - np.outer(np.divide(test_slopes, test_slopes[0]), tangents[0])
    moves = moves[[free.index(row) for row in by]]
    table = np.array([(move[-len(free)], _period_slope(cycle, move)) for move in moves]) + 0.0
    return table if np.isfinite(table).all() else None


def _refuse_moving_switches(cycle: Cycle, by: ParamRows) -> None:
    """Refuse a parameter that moves a switch of the forcing, which the mesh holds at its phase."""
    field, model = cycle.field, cycle.field.system.model
    for row in by if field.switches.size else ():
        params = np.repeat(cycle.params[:, None], 2, axis=1)
        params[row, 1] += _SLOPE_DIFFERENCE * (abs(params[row, 0]) or 1)
        phases = forcing_stops(model, params) / common_period(model, params)
        if not np.allclose(phases[:, 0], phases[:, 1], rtol=0, atol=_SLOPE_DIFFERENCE**2):
            raise InputError(
                f"{model.name}: {list(model.params)[row]} moves a switch of the forcing within its "
                "period, and a cycle's slopes by it are not supported. Leave it out with --by."
            )


def _with_delays(cycle: Cycle, by: ParamRows) -> Cycle:
    """The cycle as one of a delay equation, if a derivative by a delay of zero is wanted."""
    field = cycle.field
    if field.delayed or not np.isin(field.system.delay_rows, by).any():
        return cycle
    return replace(cycle, field=replace(field, delayed=True))


def _period_slope(cycle: Cycle, move: CycleMove) -> float:
    _, stretch, _ = cycle.unpack(move)
    return float(cycle.durations @ stretch)


def _extent_slopes(cycle: Cycle, move: CycleMove) -> np.ndarray:
    """The derivatives of the minima, maxima and means. An extreme moves as the orbit does there."""
    log, nodes, (change, stretch, _) = cycle.field.log, cycle.all_nodes, cycle.unpack(move)
    change, columns, slopes = with_last_nodes(change), np.arange(nodes.shape[-1]), []
    for interval, weights in map(cycle.locate_extremes, (-1, 1)):
        extreme, shift = ((weights * a[interval, :, columns]).sum(-1) for a in (nodes, change))
        slopes.append(np.where(log, np.exp(extreme), 1.0) * shift)
    values = np.where(log, np.exp(nodes), nodes)
    reweighting = (stretch - _period_slope(cycle, move) / cycle.period)[:, None, None]
    slopes.append(cycle.mean(np.where(log, values, 1.0) * change + reweighting * values))
    return cycle.field.spread(np.where(cycle.turns != 0, np.nan, slopes))
