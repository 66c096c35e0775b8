"""`simulate`: one cell in time, with its verdict."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from sweeps.cells import Cells, Outcome, Settings
from sweeps.engine.classify import check, classify
from sweeps.engine.noise import is_noisy, sample_paths
from sweeps.engine.trajectory import trajectory
from sweeps.errors import InputError
from sweeps.grid import Grid, GridLike, freeze, read_grid, up_to
from sweeps.labels import Label, Reason
from sweeps.simulation import ensemble, iterates
from sweeps.simulation.duration import default_duration
from sweeps.store import describing, schema

SAMPLES = 8001
NOISY_SAMPLES = 2001
PREVIEW_SAMPLES = 4001
PREVIEW_NOISY_SAMPLES = 501
PREVIEW_STEPS = 6000
PATIENT_STEPS = 400_000  # for the verdict of a run whose end is given: enough for a torus
FEW_STATES = 8  # a larger model gets fewer steps, in proportion


def simulate(
    grid: GridLike,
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
            shown. The verdict is that of the long run either way, but with `until` a slow one is
            left undecided, unless the grid sets `max_steps`. A map's time counts its iterates.
        set: Values for parameters (`k`) and initial values (`initial.x`), swept ones too.
    """
    if until is not None and not (isinstance(until, Real) and 0 < until < math.inf):
        raise InputError(f"until is {until!r}. Give a time above 0, or leave it out.")
    given = read_grid(grid, set=set)
    one = _one_cell(up_to(given, until))
    model, cell = one.model, one.cells(np.zeros(1, int))
    noisy = bool(is_noisy(model, cell)[0])
    samples = NOISY_SAMPLES if noisy else SAMPLES
    if until is None:
        verdict = _verdict(one, cell, one.settings)
        times = _times(one, _duration(one, cell, verdict, noisy), samples)
    elif given.unending:
        times, verdict = _times(one, until, samples), _no_verdict(one, cell)
    else:
        times = _times(one, until, samples)
        verdict = _verdict(one, cell, one.settings if noisy else _less_patient(one))
    run = _dataset(one, cell, times, _with_stability_checked(one, verdict))
    return run.assign(ensemble.sample(model, cell, one.settings, times)) if noisy else run


def preview(grid: Grid) -> xr.DataArray:
    """One cell's states (time, state), quickly: under noise (`attrs["noisy"]`), its first path.

    The verdict serves only to choose the duration, so one that takes long is not waited for.
    """
    one = _one_cell(grid)
    model, cell = one.model, one.cells(np.zeros(1, int))
    brief = replace(one.settings, max_steps=min(one.settings.max_steps, PREVIEW_STEPS))
    noisy = bool(is_noisy(model, cell)[0])
    verdict = _verdict(one, cell, one.settings if model.discrete else brief)
    until = _duration(one, cell, verdict, noisy)
    times = _times(one, until, PREVIEW_NOISY_SAMPLES if noisy else PREVIEW_SAMPLES)
    if noisy:
        states = sample_paths(model, cell, replace(one.settings, paths=1), times)[:, :, 0]
    else:
        states = _states(one, cell, times, verdict)
    coordinates = {"time": times, "state": list(model.states)}
    return xr.DataArray(states, coordinates, ("time", "state"), attrs={"noisy": noisy})


def _no_verdict(grid: Grid, cell: Cells) -> Outcome:
    """That of a model whose inputs neither end nor repeat."""
    check(grid.model, cell, grid.settings)
    found = schema.blank(grid, 1, schema.fields(grid))
    found["attractor"][:] = found["regime"][:] = Label.UNDECIDED
    found["reason"][:], found["survives"][:] = Reason.ENDLESS_INPUTS, True
    return {name: values[..., 0] for name, values in found.items()}


def _verdict(grid: Grid, cell: Cells, settings: Settings) -> Outcome:
    check(grid.model, cell, settings)
    return {name: values[..., 0] for name, values in classify(grid.model, cell, settings).items()}


def _with_stability_checked(grid: Grid, verdict: Outcome) -> Outcome:
    """The verdict, without the claim of a stable root where the model has no slopes.

    The engine takes an absent population's rates at a trace of it, along this run's own way in.
    That shows that the run arrives, but where a rate is like y / x, not that every other would.
    """
    at_root = verdict["attractor"] == Label.EQUILIBRIUM and verdict["reason"] == Reason.STABLE_ROOT
    if not at_root or verdict["survives"].all() or grid.model.periods:
        return verdict
    from sweeps.analysis.equilibria.listing import has_slopes  # slow to import

    if has_slopes(grid, verdict["state_mean"]):
        return verdict
    return verdict | {"reason": np.full_like(verdict["reason"], Reason.STABILITY_UNDETERMINED)}


def _duration(grid: Grid, cell: Cells, verdict: Outcome, noisy: bool) -> float:
    choose = ensemble.default_duration if noisy else default_duration
    choose = iterates.default_duration if grid.model.discrete else choose
    return choose(grid.model, cell, grid.settings, verdict)


def _less_patient(grid: Grid) -> Settings:
    """Settings under which the verdict does not keep a trajectory waiting for long."""
    if grid.model.discrete or grid.settings.max_steps != Settings.max_steps:
        return grid.settings
    steps = PATIENT_STEPS * FEW_STATES // max(len(grid.model.states), FEW_STATES)
    return replace(grid.settings, max_steps=steps)


def _times(grid: Grid, until: float, samples: int) -> np.ndarray:
    if grid.model.discrete:
        return iterates.times(grid.model, until, grid.settings)
    return np.linspace(0, until, samples)


def _states(grid: Grid, cell: Cells, times: np.ndarray, verdict: Outcome) -> np.ndarray:
    if grid.model.discrete:
        return iterates.trajectory(grid.model, cell, times, verdict)
    return trajectory(grid.model, cell, grid.settings, times)[:, :, 0]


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
    variables["trajectory"] = (("time", "state"), _states(grid, cell, times, verdict))
    changed = {name: v for name, v in grid.params.items() if v != model.params[name]}
    changed |= {f"initial_{name}": v for name, v in grid.initial.items() if v != model.states[name]}
    attributes = {
        "model": model.name,
        "grid": json.dumps(grid.spec),
        "source_hash": grid.source_hash,
        "trace_hash": grid.trace_hash,
        "changed": json.dumps(changed),
        "labels": json.dumps(describing.grid_labels(grid)),
        "declared": json.dumps(describing.declared(model)),
    }
    return xr.Dataset(variables, {"time": times, "state": list(model.states)}, attributes)
