"""The peaks of an orbit diagram: every local maximum of every state on each cell's attractor."""

import numpy as np
import xarray as xr

from sweeps.cells import Cells, Settings
from sweeps.engine.trajectory import trajectory
from sweeps.grid import freeze_model
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.simulation.duration import GROWTH, MOST_TRIALS, swing_times, time_scale

PEAKS_SHOWN = 100  # per cell without a period
TRANSIENT = 3  # windows of `PEAKS_SHOWN` swings that pass unseen
CLOSED = 2e-3  # a cycle has been reached when it returns within this share of its range
_MOST_WAITS = 3  # each `GROWTH` times the last
_SAMPLES = 4096
_BATCH_NUMBERS = 4_000_000  # sampled values held at once
_FLAT = 1e-6  # a range below this share of the value is the solver's error
_MOVING = (Label.LIMIT_CYCLE, Label.TORUS, Label.CHAOS, Label.UNDECIDED)


def orbit_peaks(
    model: Model, cells: Cells, settings: Settings, verdicts: xr.Dataset
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each state, the cell and the height of each peak. A state at rest gives its value.

    `verdicts` is a result with one axis, in the order of `cells`. Only the cells whose peaks it
    does not already hold are run again.
    """
    model = freeze_model(model)
    kind, period = verdicts["attractor"].values, verdicts["period"].values
    tops, counts = (
        verdicts[name].transpose("state", ...).values for name in ("state_max", "peaks")
    )
    simple = (kind == Label.LIMIT_CYCLE) & np.isfinite(period) & ~(counts > 1).any(axis=0)
    stored = np.flatnonzero(simple | (kind == Label.EQUILIBRIUM))
    found = [[(stored, top[stored])] for top in tops]
    again = np.flatnonzero(np.isin(kind, _MOVING) & ~simple)
    size = max(1, _BATCH_NUMBERS // (_SAMPLES * len(tops)))
    for batch in (again[start : start + size] for start in range(0, len(again), size)):
        states = _on_attractor(model, _some(cells, batch), settings, period[batch])
        for row, points in enumerate(found):
            which, heights = refined_peaks(states[:, row])
            lost = ~verdicts["survives"].transpose("state", ...).values[row, batch[which]]
            lost &= kind[batch[which]] != Label.UNDECIDED
            points.append((batch[which], np.where(lost, 0.0, heights)))
    return {
        name: (np.concatenate([p[0] for p in points]), np.concatenate([p[1] for p in points]))
        for name, points in zip(model.states, found, strict=True)
    }


def refined_peaks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column and height of each maximum of evenly sampled `values` (time by column).

    A parabola through the three samples round a maximum gives its height. A column that is
    flat, or that never turns, gives its last value.
    """
    before, at, after = values[:-2], values[1:-1], values[2:]
    moving = np.ptp(values, axis=0) > _FLAT * np.abs(values).max(axis=0)
    row, column = np.nonzero((at > before) & (at >= after) & moving)
    a, b, c = before[row, column], at[row, column], after[row, column]
    heights = b + (c - a) / 8 * ((c - a) / ((b - a) + (b - c)))
    still = np.setdiff1d(np.flatnonzero(np.isfinite(values[-1])), column)
    return np.concatenate([column, still]), np.concatenate([heights, values[-1, still]])


def _some(cells: Cells, index: np.ndarray) -> Cells:
    return Cells(cells.params[:, index], cells.initial[:, index])


def _on_attractor(model: Model, cells: Cells, settings: Settings, period: np.ndarray) -> np.ndarray:
    """Samples after the transient: of a little over one period, or else of many swings."""
    window = _windows(model, cells, settings)
    cyclic = np.isfinite(period)
    offsets = np.outer(np.arange(_SAMPLES) / (_SAMPLES - 3), np.where(cyclic, period, window))
    states = np.empty((_SAMPLES, *cells.initial.shape))
    waiting = np.arange(len(period))
    for wait in range(_MOST_WAITS):
        times = TRANSIENT * GROWTH**wait * window[waiting] + offsets[:, waiting]
        run = trajectory(model, _some(cells, waiting), settings, times)
        kept = np.isfinite(run[-1]).all(axis=0) | (wait == 0)
        states[:, :, waiting[kept]] = run[:, :, kept]
        gap = np.abs(run[_SAMPLES - 3] - run[0]) > CLOSED * np.ptp(run, axis=0)
        waiting = waiting[cyclic[waiting] & gap.any(axis=0)]
        if not len(waiting):
            break
    return states


def _windows(model: Model, cells: Cells, settings: Settings) -> np.ndarray:
    """For each cell, about how long `PEAKS_SHOWN` swings take."""
    starts = zip(cells.params.T, cells.initial.T, strict=True)
    window = PEAKS_SHOWN * np.array([time_scale(model, *start) for start in starts])
    short = np.arange(len(window))
    for _ in range(MOST_TRIALS):
        times = np.outer(np.linspace(1, 2, _SAMPLES // 4), window[short])
        states = trajectory(model, _some(cells, short), settings, times)
        swings = np.array(
            [len(swing_times(times[:, i], states[:, :, i])) for i in range(len(short))]
        )
        failed = ~np.isfinite(states[-1]).all(axis=0)
        enough = swings >= PEAKS_SHOWN / GROWTH**2
        window[short] *= np.select(
            [failed, enough], [1 / (2 * GROWTH), PEAKS_SHOWN / np.maximum(swings, 1)], GROWTH
        )
        short = short[~enough & ~failed]
        if not len(short):
            break
    return window
