"""The bifurcations of cycles, added to those of equilibria."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sweeps.analysis.bifurcations import check_cycles
from sweeps.analysis.bifurcations.sweeping import sightings
from sweeps.analysis.continuation import Bifurcations, of_equilibria, system_along
from sweeps.analysis.cycles import reports
from sweeps.analysis.cycles.branches import Diagram, Reach
from sweeps.analysis.cycles.curves import Curves
from sweeps.analysis.cycles.field import Field, field_of
from sweeps.analysis.cycles.problems import Box
from sweeps.analysis.cycles.sightings import Sightings
from sweeps.grid import Grid
from sweeps.grid.ranges import swept_axes
from sweeps.labels import Label
from sweeps.steady.system import System, check_nothing_follows

if TYPE_CHECKING:
    import xarray as xr


class _Known(NamedTuple):
    """What the continuation of cycles starts from."""

    field: Field
    box: Box
    seen: Sightings
    equilibria: Bifurcations


def with_cycles(grid: Grid, result: "xr.Dataset | None") -> Bifurcations:
    field, box, seen, found = known = _start(grid, system_along(grid), result)
    with np.errstate(all="ignore"):
        if len(box.axes) == 2:
            curves = Curves(field, box, seen, found)
            entries = sorted(map(reports.describe_curve, curves.paths), key=lambda c: c["kind"])
            return Bifurcations(grid, found + entries, found.notes + curves.notes)
        diagram = _diagram(known)
        points = sorted(
            [*found, *map(reports.describe, diagram.crossings)], key=lambda p: p["value"]
        )
        branches = map(reports.drawn, diagram.surveys)
        return Bifurcations(grid, points, found.notes + diagram.notes, found.branches, branches)


def cycles_along(grid: Grid, system: System) -> Diagram:
    """The branches of cycles along a grid's one axis, with their `crossings`."""
    check_cycles(grid)
    return _diagram(_start(grid, system, None))


def _diagram(known: _Known) -> Diagram:
    diagram = Diagram(known.box, Reach())
    with np.errstate(all="ignore"):
        diagram.follow_from_rest(known.field, known.field.system.params, known.equilibria)
        diagram.follow_sightings(known.seen)
    diagram.crossings.sort(key=lambda crossing: crossing.point.values[0])
    return diagram


def _start(grid: Grid, system: System, result: "xr.Dataset | None") -> _Known:
    check_nothing_follows(system, system.swept)
    axes = swept_axes(grid)
    field = field_of(system, axes)
    seen = sightings(grid, field, result)
    if field.forced:
        found = Bifurcations(grid, [], system.notes)
    else:
        near, far = seen.borders()
        at_rest = seen.attractor[tuple(near.T)] == Label.EQUILIBRIUM
        found = of_equilibria(grid, system, seen.at(np.stack([near, far], axis=1)[at_rest]))
    return _Known(field, Box.of(system.model, axes), seen, found)
