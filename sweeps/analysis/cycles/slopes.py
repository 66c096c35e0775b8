"""Derivatives by the parameters: of a cycle's period, range and mean, and of its bifurcations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sweeps.analysis.cycles.adaptation import converged
from sweeps.analysis.cycles.collocation import linearise, newton, units
from sweeps.analysis.cycles.cycle import Cycle, Extent, Move, closed
from sweeps.analysis.cycles.detection import Crossing
from sweeps.analysis.cycles.field import Rows
from sweeps.dynamics.inputs import forcing_stops
from sweeps.dynamics.timetable import common_period
from sweeps.errors import InputError

_TOLERANCE = 1e-8  # of the mesh: a slope at an extreme is only as accurate as the orbit there
_DIFFERENCE = 1e-4  # units, or of a parameter


class CycleSlopes(NamedTuple):
    """A cycle on a fine mesh, and how it moves. Its own `period` and `extent` are the values."""

    cycle: Cycle
    period: Float[np.ndarray, " by"]
    extent: Extent  # each is (by, n)


def cycle_slopes(guess: Cycle, by: Rows) -> CycleSlopes | None:
    """The cycle near a guess, and its slopes by these parameters; None if it is not regular.

    A cycle at nearby parameters is a good guess: `dataclasses.replace(cycle, params=...)`.
    """
    _refuse_moving_switches(guess, by)
    with np.errstate(all="ignore"):
        if (found := converged(_for_slopes(guess, by), by, _TOLERANCE)) is None:
            return None
        cycle = found.cycle
        periods = np.array([_of_period(cycle, move) for move in found.tangents])
        extents = np.array([_of_extent(cycle, move) for move in found.tangents])
    return CycleSlopes(
        cycle,
        periods,
        Extent(*extents.reshape(len(by), 3, len(cycle.field.present)).swapaxes(0, 1)),
    )


def location_slopes(crossing: Crossing, by: Rows) -> Float[np.ndarray, "by 2"] | None:
    """How a bifurcation's value, and then its period, move. They do not move with its own axis.

    None at a branch point or a homoclinic orbit, where the equations are singular.
    """
    if crossing.kind in ("cycle_branch", "homoclinic"):
        return None
    point, (axis,) = crossing.point, crossing.point.box.rows
    free, cycle = (axis, *(row for row in by if row != axis)), _for_slopes(point.cycle, by)
    _refuse_moving_switches(cycle, free)
    unit = units(cycle, np.abs(cycle.params[list(free)]) + (cycle.params[list(free)] == 0))
    borders = np.eye(len(free), len(unit), len(unit) - len(free))
    borders[0, : len(point.tangent)] = point.tangent * point.metric.weights
    with np.errstate(all="ignore"):
        if (found := newton(cycle, free, borders, unit)) is None:
            return None
        slopes = []
        for move in found.tangents:  # forward only, since a delay of zero cannot be lowered
            step = _DIFFERENCE / np.abs(move / unit).max()
            along = (linearise(found.cycle.moved(k * step * move, free)) for k in range(3))
            try:
                slopes.append(np.dot([-1.5, 2, -0.5], list(map(crossing.test, along))) / step)
            except np.linalg.LinAlgError:
                return None
        moves = found.tangents - np.outer(np.divide(slopes, slopes[0]), found.tangents[0])
    own = [moves[free.index(row)] for row in by]
    table = np.array([(move[-len(free)], _of_period(cycle, move)) for move in own]) + 0.0
    return table if np.isfinite(table).all() else None


def _refuse_moving_switches(cycle: Cycle, by: Rows) -> None:
    """The mesh holds each switch of the forcing at its phase, so a slope would miss its motion."""
    field, model = cycle.field, cycle.field.system.model
    for row in by if field.switches.size else ():
        params = np.repeat(cycle.params[:, None], 2, axis=1)
        params[row, 1] += _DIFFERENCE * (abs(params[row, 0]) or 1)
        phases = forcing_stops(model, params) / common_period(model, params)
        if not np.allclose(phases[:, 0], phases[:, 1], rtol=0, atol=_DIFFERENCE**2):
            raise InputError(
                f"{model.name}: {list(model.params)[row]} moves a switch of the forcing within its "
                "period, and a cycle's slopes by it are not supported. Leave it out with --by."
            )


def _for_slopes(cycle: Cycle, by: Rows) -> Cycle:
    """With its delays, even if they are zero, where they are differentiated by."""
    field = cycle.field
    if field.delayed or not np.isin(field.system.delay_rows, by).any():
        return cycle
    return replace(cycle, field=replace(field, delayed=True))


def _of_period(cycle: Cycle, move: Move) -> float:
    return float(cycle.durations @ cycle.split(move)[1])


def _of_extent(cycle: Cycle, move: Move) -> np.ndarray:
    """An extreme moves as the orbit does there, since it is flat."""
    field, (nodes, stretch, _) = cycle.field, cycle.split(move)
    change, columns, found = closed(nodes), np.arange(nodes.shape[-1]), []
    for interval, weights in map(cycle.stencil_of_extremes, (-1, 1)):
        at, moved = ((weights * a[interval, :, columns]).sum(-1) for a in (cycle.closed, change))
        found.append(np.where(field.log, np.exp(at), 1.0) * moved)
    values = np.where(field.log, np.exp(cycle.closed), cycle.closed)
    shares = (stretch - _of_period(cycle, move) / cycle.period)[:, None, None]
    found.append(cycle.mean(np.where(field.log, values, 1.0) * change + shares * values))
    return field.spread(np.where(cycle.turns != 0, np.nan, found))
