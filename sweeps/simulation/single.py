"""`simulate`: one cell in time, with its verdict."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweeps.cells import Cells, Outcome, Settings
from sweeps.engine.classify import check, classify
from sweeps.engine.noise import is_noisy, sample_paths
from sweeps.engine.trajectory import trajectory
from sweeps.errors import InputError
from sweeps.grid import Grid, freeze, read_grid
from sweeps.simulation import ensemble
from sweeps.simulation.duration import default_duration
from sweeps.store import schema

SAMPLES = 8001
NOISY_SAMPLES = 2001
PREVIEW_SAMPLES = 4001
PREVIEW_NOISY_SAMPLES = 501
PREVIEW_STEPS = 6000


def simulate(
    grid: str | Path | Mapping[str, Any] | Grid,
    *,
    until: float | None = None,
    set: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Run one cell, and return its `trajectory` (time, state) with the variables of its verdict.

    Under noise `trajectory` is the run without noise. There are then also `paths` (time, state,
    path), their `quantiles` (quantile, time, state) and `crossed_zero` (path).

    Args:
        grid: A grid file, or a dict of the same shape. What it sweeps keeps the model's default.
        until: When to stop. By default the run lasts until the attractor has been reached and
            shown. The verdict is that of the long run either way.
        set: Values for parameters (`k`) and initial values (`initial.x`), swept ones too.
    """
    if until is not None and not (isinstance(until, Real) and 0 < until < math.inf):
        raise InputError(f"until is {until!r}. Give a time above 0, or leave it out.")
    one = _one_cell(read_grid(grid, set=set))
    model, cell = one.model, one.cells(np.zeros(1, int))
    verdict, noisy = _verdict(one, cell, one.settings), bool(is_noisy(model, cell)[0])
    until = until or _duration(one, cell, verdict, noisy)
    times = np.linspace(0, until, NOISY_SAMPLES if noisy else SAMPLES)
    run = _dataset(one, cell, times, verdict)
    return run.assign(ensemble.sample(model, cell, one.settings, times)) if noisy else run


def preview(grid: Grid) -> xr.DataArray:
    """One cell's states (time, state), quickly: under noise (`attrs["noisy"]`), its first path.

    The verdict serves only to choose the duration, so one that takes long is not waited for.
    """
    one = _one_cell(grid)
    model, cell = one.model, one.cells(np.zeros(1, int))
    brief = replace(one.settings, max_steps=min(one.settings.max_steps, PREVIEW_STEPS))
    noisy = bool(is_noisy(model, cell)[0])
    until = _duration(one, cell, _verdict(one, cell, brief), noisy)
    times = np.linspace(0, until, PREVIEW_NOISY_SAMPLES if noisy else PREVIEW_SAMPLES)
    run = sample_paths if noisy else trajectory
    states = run(model, cell, replace(one.settings, paths=1), times)[:, :, 0]
    coordinates = {"time": times, "state": list(model.states)}
    return xr.DataArray(states, coordinates, ("time", "state"), attrs={"noisy": noisy})


def _verdict(grid: Grid, cell: Cells, settings: Settings) -> Outcome:
    check(grid.model, cell, settings)
    return {name: values[..., 0] for name, values in classify(grid.model, cell, settings).items()}


def _duration(grid: Grid, cell: Cells, verdict: Outcome, noisy: bool) -> float:
    choose = ensemble.default_duration if noisy else default_duration
    return choose(grid.model, cell, grid.settings, verdict)


def _one_cell(grid: Grid) -> Grid:
    """The grid with each axis held: at its only value, or else at the model's default."""
    held = {}
    for axis in grid.axes:
        defaults = grid.initial if axis.initial else grid.params
        held[axis.dim] = float(axis.values[0]) if len(axis.values) == 1 else defaults[axis.name]
    return freeze(replace(read_grid(grid, set=held), starts=None, refine=False), integrating=True)


def _dataset(grid: Grid, cell: Cells, times: np.ndarray, verdict: Outcome) -> xr.Dataset:
    model = grid.model
    variables: dict[str, Any] = {
        name: (field.dims, verdict[name], schema.field_attributes(name, field))
        for name, field in schema.fields(grid).items()
    }
    states = trajectory(model, cell, grid.settings, times)[:, :, 0]
    variables["trajectory"] = (("time", "state"), states)
    changed = {name: v for name, v in grid.params.items() if v != model.params[name]}
    changed |= {f"initial_{name}": v for name, v in grid.initial.items() if v != model.states[name]}
    attributes = {
        "model": model.name,
        "grid": json.dumps(grid.spec),
        "source_hash": grid.source_hash,
        "trace_hash": grid.trace_hash,
        "changed": json.dumps(changed),
    }
    return xr.Dataset(variables, {"time": times, "state": list(model.states)}, attributes)
