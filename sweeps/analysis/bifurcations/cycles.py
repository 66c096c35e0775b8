"""The bifurcations of cycles, added to those of equilibria."""

from typing import TYPE_CHECKING

import numpy as np

from sweeps.analysis.bifurcations.equilibria import equilibrium_bifurcations, system_along
from sweeps.analysis.bifurcations.sweeping import swept_cells
from sweeps.analysis.continuation.cycles import reports
from sweeps.analysis.continuation.cycles.branches import CycleDiagram, SearchLimits
from sweeps.analysis.continuation.cycles.curves import CycleCurves
from sweeps.analysis.continuation.cycles.field import field_of
from sweeps.analysis.continuation.cycles.problems import FreeParams
from sweeps.analysis.findings import Bifurcations
from sweeps.errors import InputError
from sweeps.grid import Grid
from sweeps.grid.ranges import swept_axes
from sweeps.labels import Label
from sweeps.steady.building import check_derived_values_fixed
from sweeps.steady.system import System

if TYPE_CHECKING:
    import xarray as xr


def check_cycles(grid: Grid) -> None:
    """Refuse a model whose cycles are not the smooth periodic solutions of its equations."""
    model = grid.model
    if model.events:
        what, fix = "events", "Use `sweeps run`"
    elif model.inputs_end is not None:
        what, fix = "inputs_end", "Write it without the inputs that end"
    elif model.discrete and model.periods:
        what, fix = "discrete=True and a forcing_period", "Make one step of a whole period"
    else:
        return
    others = "" if model.periods else ", or leave out --cycles (cycles=True) for its equilibria"
    raise InputError(
        f"{grid.place}: {model.name} has {what}, and the cycles of such a model are not "
        f"continued. {fix}{others}."
    )


def all_bifurcations(grid: Grid, result: "xr.Dataset | None") -> Bifurcations:
    """The bifurcations of equilibria and of cycles: points along one axis, or curves in two."""
    search = _CycleSearch(grid, system_along(grid), result)
    equilibria = search.equilibria
    with np.errstate(all="ignore"):
        if len(search.free.axes) == 2:
            curves = CycleCurves(search.field, search.free, search.cells, equilibria)
            entries = sorted(map(reports.describe_curve, curves.paths), key=lambda c: c["kind"])
            return Bifurcations(grid, equilibria + entries, equilibria.notes + curves.notes)
        diagram = search.diagram()
        points = [*equilibria, *map(reports.describe, diagram.bifurcations)]
        points.sort(key=lambda point: point["value"])
        notes = equilibria.notes + diagram.notes
        cycles = map(reports.tabulate_cycles, diagram.branches)
        return Bifurcations(grid, points, notes, equilibria.branches, cycles)


def cycles_along(grid: Grid, system: System) -> CycleDiagram:
    """The branches of cycles along a grid's one axis, with their bifurcations."""
    check_cycles(grid)
    return _CycleSearch(grid, system, None).diagram()


class _CycleSearch:
    """What cycles are continued from: the cells of a sweep, and the bifurcations of equilibria."""

    def __init__(self, grid: Grid, system: System, result: "xr.Dataset | None") -> None:
        check_derived_values_fixed(system, system.swept)
        axes = swept_axes(grid)
        self.field, self.free = field_of(system, axes), FreeParams.of(system.model, axes)
        self.cells = swept_cells(grid, self.field, result)
        if self.field.forced:
            self.equilibria = Bifurcations(grid, [], system.notes)
        else:
            near, far = self.cells.borders()
            at_rest = self.cells.attractor[tuple(near.T)] == Label.EQUILIBRIUM
            borders = self.cells.values_at(np.stack([near, far], axis=1)[at_rest])
            self.equilibria = equilibrium_bifurcations(grid, system, borders)

    def diagram(self) -> CycleDiagram:
        diagram = CycleDiagram(self.free, SearchLimits())
        with np.errstate(all="ignore"):
            diagram.follow_from_equilibria(self.field, self.field.system.params, self.equilibria)
            diagram.follow_from_sweep(self.cells)
        diagram.bifurcations.sort(key=lambda bifurcation: bifurcation.point.values[0])
        return diagram
