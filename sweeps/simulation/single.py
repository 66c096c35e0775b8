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

from sweeps.cells import Cells, Outcome
from sweeps.engine.classify import check, classify
from sweeps.engine.trajectory import trajectory
from sweeps.errors import InputError
from sweeps.grid import Grid, check_model, read_grid
from sweeps.simulation import ensemble
from sweeps.simulation.duration import default_duration
from sweeps.store import schema

SAMPLES = 4001
NOISY_SAMPLES = 1001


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
    check_model(one)
    check(model, cell, one.settings)
    verdict = {name: values[..., 0] for name, values in classify(model, cell, one.settings).items()}
    noisy = ensemble.has_noise(model, cell)
    if until is None:
        choose = ensemble.default_duration if noisy else default_duration
        until = choose(model, cell, one.settings, verdict)
    times = np.linspace(0, until, NOISY_SAMPLES if noisy else SAMPLES)
    run = _dataset(one, cell, times, verdict)
    return run.assign(ensemble.sample(model, cell, one.settings, times)) if noisy else run


def _one_cell(grid: Grid) -> Grid:
    """The grid with each axis held: at its only value, or else at the model's default."""
    held = {}
    for axis in grid.axes:
        defaults = grid.initial if axis.initial else grid.params
        held[axis.dim] = float(axis.values[0]) if len(axis.values) == 1 else defaults[axis.name]
    return replace(read_grid(grid, set=held), starts=None, refine=False)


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
        "changed": json.dumps(changed),
    }
    return xr.Dataset(variables, {"time": times, "state": list(model.states)}, attributes)
