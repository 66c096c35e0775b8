"""The time series of one cell: its orbit without noise, and its sample paths."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from sweeps.cells import Cells, Outcome, Settings
from sweeps.engine.maps import iterates
from sweeps.engine.noise import sample_paths
from sweeps.engine.trajectory import trajectory
from sweeps.errors import InputError
from sweeps.labels import Label
from sweeps.model import Model

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
MAX_ITERATE_VALUES = 2**24  # in a map's orbit; of a longer one, only every so many are kept
MAX_PATH_VALUES = 2**25  # in all paths together: fewer paths are kept of a larger ensemble


def sample_times(model: Model, settings: Settings, until: float, count: int) -> np.ndarray:
    """`count` even times from 0 to `until`, or for a map the numbers of its iterates."""
    if not model.discrete:
        return np.linspace(0, until, count)
    if until < 1 or until > settings.max_steps:
        raise InputError(
            f"until is {until:g}, but the time of the map {model.name} counts its iterates. Give "
            f"from 1 to {settings.max_steps:,}, which is [solver] max_steps."
        )
    stride = math.ceil(until * len(model.states) / MAX_ITERATE_VALUES) | 1  # odd, to show a 2-cycle
    return np.arange(0, int(until) + 1, stride)


def orbit(
    model: Model, cell: Cells, settings: Settings, times: np.ndarray, verdict: Outcome
) -> np.ndarray:
    """The states (times, states) without noise. A map's chaos is kept from ending by rounding."""
    if not model.discrete:
        return trajectory(model, cell, settings, times)[:, :, 0]
    states = iterates(model, cell, times)[:, :, 0]
    bounded = states[:, ~np.isinf(verdict["state_max"])]
    if verdict["attractor"] == Label.CHAOS and (bounded[:-1] == bounded[-1]).all(axis=1).any():
        return iterates(model, cell, times, dither=True)[:, :, 0]
    return states


def ensemble(model: Model, cell: Cells, settings: Settings, times: np.ndarray) -> xr.Dataset:
    """The sample paths, their quantiles, and which of them took a population below zero."""
    count = min(settings.paths, MAX_PATH_VALUES // (len(times) * len(model.states)))
    paths = sample_paths(model, cell, replace(settings, paths=count), times)
    negative = (paths[:, np.array(model.populations)] < 0).any(axis=1)
    crossed = np.logical_or.accumulate(negative, axis=0)
    quantiles = _quantiles(np.where(crossed[:, None], np.nan, paths))
    variables = {
        "paths": (("time", "state", "path"), paths),
        "quantiles": (("quantile", "time", "state"), quantiles),
        "crossed_zero": ("path", crossed[-1]),
    }
    return xr.Dataset(variables, {"quantile": list(QUANTILES)})


def _quantiles(paths: np.ndarray) -> np.ndarray:
    """`np.nanquantile` over the last axis, without its loop in Python."""
    ordered, count = np.sort(paths), (~np.isnan(paths)).sum(axis=-1, keepdims=True)
    rank = np.maximum(count - 1, 0) * np.array(QUANTILES)
    low, high = (np.take_along_axis(ordered, f(rank).astype(int), -1) for f in (np.floor, np.ceil))
    return np.moveaxis(low + (high - low) * (rank % 1), -1, 0)
