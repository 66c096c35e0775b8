"""The sweep that shows continuation where the cycles are."""

from dataclasses import replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from sweeps.analysis.bifurcations.sampling import cycle_from
from sweeps.analysis.cycles.cycle import Cycle
from sweeps.analysis.cycles.field import Field
from sweeps.analysis.cycles.sightings import Cell, Sightings
from sweeps.engine.noise import drift_settings
from sweeps.errors import InputError
from sweeps.grid import Grid
from sweeps.grid.ranges import along, swept_axes
from sweeps.labels import Label, Reason
from sweeps.model import Model
from sweeps.model.definition import param_rows, time_of

if TYPE_CHECKING:
    import xarray as xr

_CELLS = {1: (64, 256), 2: (24, 64)}  # the fewest and most along each of so many axes
_VARIABLES = ("attractor", "reason", "period", "peaks", "survives", "state_min", "state_max")


def sightings(grid: Grid, field: Field, result: "xr.Dataset | None") -> Sightings:
    """What the given result shows, or else a sweep. Noise is left out, as it is of branches."""
    axes = swept_axes(grid)
    if result is not None:
        _check(grid, result)
    if grid.model.noise is not None:
        grid = replace(grid, model=_quiet(grid.model), settings=drift_settings(grid.settings))
        result = None if result is None or _is_noisy(result) else result
    result = _sweep(grid) if result is None else result
    dims = [axis.dim for axis in axes]
    held = {axis.dim: 0 for axis in grid.axes if axis.dim in result.dims and axis.dim not in dims}
    data = result[list(_VARIABLES)].isel(held).sortby(dims).transpose(*dims, "state")
    attractor, reason, period, peaks, survives, *ranges = (data[v].values for v in _VARIABLES)
    values = tuple(data[dim].values.astype(float) for dim in dims)
    first = grid.cells(np.zeros(1, int))

    def params_at(cells: np.ndarray) -> np.ndarray:
        params = first.params.repeat(cells.shape[1], axis=1)
        for row, own, index in zip(param_rows(grid.model, dims), values, cells, strict=True):
            params[row] = own[index]
        return params

    # A conserved total makes every cycle neutral, but is held. Other families have no branches.
    isolated = (reason != Reason.NEUTRAL) | (field.system.totals > field.tallies.sum())
    period = np.where((attractor == Label.LIMIT_CYCLE) & isolated, period, np.nan)
    if field.forced:  # a state that the forcing leaves at rest has multipliers too
        resting = (attractor == Label.EQUILIBRIUM) & isolated
        forcing = time_of(grid.model, grid.model.periods[0], params_at(np.argwhere(resting).T))
        period[resting] = forcing
    present = survives | ~field.system.populations[:, 0]

    @cache
    def cycle_at(cell: Cell) -> Cycle | None:
        at = {dim: own[[index]] for dim, own, index in zip(dims, values, cell, strict=True)}
        held = tuple(replace(axis, values=at.get(axis.dim, axis.values)) for axis in grid.axes)
        own = replace(grid, axes=held).cells(np.zeros(1, int))
        return cycle_from(grid.model, own, grid.settings, field.on(present[cell]), period[cell])

    swings = np.nan_to_num(np.fmin.reduce(np.where(peaks > 0, peaks, np.nan), axis=-1), nan=1)
    return Sightings(values, attractor, period, swings, present, np.stack(ranges, -2), cycle_at)


def _check(grid: Grid, result: "xr.Dataset") -> None:
    if not all(name in getattr(result, "data_vars", ()) for name in _VARIABLES):
        raise InputError(
            f"{grid.place}: result is not that of a sweep. Give what `sweeps.run` or "
            "`sweeps.load` returned, or leave it out."
        )
    own = {dim for dim, size in result["attractor"].sizes.items() if size > 1}
    dims = {axis.dim for axis in swept_axes(grid)}
    if own != dims or list(result["state"].values) != list(grid.model.states):
        raise InputError(
            f"{grid.place}: the result sweeps {', '.join(sorted(map(str, own))) or 'nothing'} of "
            f"{result.attrs.get('model')}, and the grid {', '.join(sorted(dims))} of "
            f"{grid.model.name}. Hold the result's other axes with sel, or leave it out."
        )


def _is_noisy(result: "xr.Dataset") -> bool:
    """Whether noise was on anywhere. Without it, a cell at rest has no deviation."""
    statistical = (Reason.STATISTICS_SETTLED, Reason.WITHIN_ERROR_BAR, Reason.MIXED_FATES)
    return bool(result["reason"].isin(statistical).any() | (result["state_std"] > 0).any())


@lru_cache(maxsize=16)
def _quiet(model: Model) -> Model:
    return replace(model, noise=None)


def _sweep(grid: Grid) -> "xr.Dataset":
    from sweeps.sweep import run

    swept = swept_axes(grid)
    axes = []
    for axis in grid.axes:
        count = int(np.clip(len(axis.values), *_CELLS[len(swept)])) if axis in swept else 1
        axes.append(replace(axis, values=along(axis, np.linspace(0, 1, count))))
    return run(replace(grid, axes=tuple(axes), starts=None, refine=False))
