"""The sample paths of one noisy cell."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sweeps.cells import Cells, Outcome, Settings
from sweeps.engine.noise import sample_paths
from sweeps.model import Model
from sweeps.simulation import duration

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_NUMBERS = 2**25  # in all paths together: fewer paths are kept of a larger ensemble
TRANSIENTS = 3  # how many times longer than the run without noise, so that half is stationary
DECAYS = 8  # time constants of the slowest population that is lost
MOST_WAIT = 10  # for that loss, in such runs


def default_duration(model: Model, cell: Cells, settings: Settings, verdict: Outcome) -> float:
    """Long enough for the drift to settle, and for a lost population to fade."""
    settled = TRANSIENTS * duration.default_duration(model, cell, settings, verdict)
    rates = verdict["growth_rate"]
    fading = (DECAYS / -rates[rates < 0]).max(initial=0)
    if fading and not verdict["survives"].any():
        return duration.rounded_up(fading)
    return duration.rounded_up(np.clip(fading, settled, MOST_WAIT * settled))


def sample(model: Model, cell: Cells, settings: Settings, times: np.ndarray) -> xr.Dataset:
    """The paths, their quantiles, and which of them took a population below zero."""
    count = min(settings.paths, MOST_NUMBERS // (len(times) * len(model.states)))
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
    ordered, last = (
        np.sort(paths),
        np.maximum((~np.isnan(paths)).sum(axis=-1, keepdims=True) - 1, 0),
    )
    rank = last * np.array(QUANTILES)
    low, high = (np.take_along_axis(ordered, f(rank).astype(int), -1) for f in (np.floor, np.ceil))
    return np.moveaxis(low + (high - low) * (rank % 1), -1, 0)
