"""The numbers that describe an attractor that moves."""

from typing import Any

import numpy as np

from sweeps.integrate import chart
from sweeps.integrate.observers import NOISE, Extent
from sweeps.integrate.stepper import Setup
from sweeps.labels import Label


def ranges(extent: Extent, duration: np.ndarray, setup: Setup, survives: np.ndarray) -> dict:
    """Who survives, with their minima, maxima and means."""
    return {
        "survives": survives,
        "state_min": np.where(survives, chart.to_states(extent.low, setup.log), 0),
        "state_max": np.where(survives, chart.to_states(extent.high, setup.log), 0),
        "state_mean": np.where(survives, extent.integral / duration, 0),
    }


def loops(extent: Extent, survives: np.ndarray) -> np.ndarray:
    """The most maxima that a survivor has in a run, and at least one."""
    return np.where(survives, extent.peaks, 0).max(axis=0, initial=1)


def cycle(
    extent: Extent, period: np.ndarray, setup: Setup, survives: np.ndarray, still: np.ndarray
) -> dict[str, Any]:
    """The variables of a cycle, from one period of it. A `still` one is an equilibrium."""
    found = ranges(extent, period, setup, survives)
    for name in ("state_min", "state_max"):
        found[name] = np.where(still, found["state_mean"], found[name])
    size = np.where(setup.log, 1, np.maximum(np.maximum(extent.high, -extent.low), setup.floor))
    moves = survives & (extent.high - extent.low > NOISE * setup.rtol * size)
    return found | {
        "attractor": np.where(still, Label.EQUILIBRIUM, Label.LIMIT_CYCLE),
        "period": np.where(still, np.nan, period),
        "peaks": np.where(still, np.nan, np.where(moves, np.maximum(extent.peaks, 1), 0)),
    }
