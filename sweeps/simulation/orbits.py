"""The peaks of an orbit diagram: every local maximum of every state on each cell's attractor."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from sweeps.backend.lanes import take
from sweeps.cells import Cells, Settings
from sweeps.dynamics.timetable import prelude_end
from sweeps.engine.trajectory import trajectory
from sweeps.grid import freeze_model
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.simulation import iterates
from sweeps.simulation.duration import GROWTH, MOST_TRIALS, around, swing_times, time_scale

Points = tuple[np.ndarray, np.ndarray]  # their cells and their heights

PEAKS_SHOWN = 100  # per cell without a period
TRANSIENT = 3  # windows of `PEAKS_SHOWN` swings that pass unseen
CLOSED = 2e-3  # a cycle has been reached when it returns within this share of its range
_MOST_WAITS = 3  # each `GROWTH` times the last
_SAMPLES = 4096
_BATCH_NUMBERS = 4_000_000  # sampled values held at once
_FLAT = 1e-6  # a range below this share of the value is the solver's error
_ZOOM, _ZOOMS = 8, 4  # a corner's time is found to a four-thousandth of a sample
_MOVING = (Label.LIMIT_CYCLE, Label.TORUS, Label.CHAOS, Label.UNDECIDED)


def orbit_peaks(
    model: Model, cells: Cells, settings: Settings, verdicts: xr.Dataset
) -> dict[str, Points]:
    """For each state, the cell and the height of each peak. A state at rest gives its value.

    `verdicts` is a result with one axis, in the order of `cells`. Only the cells whose peaks it
    does not already hold are run again. A map gives its iterates in place of peaks.
    """
    model = freeze_model(model)
    kind, period = verdicts["attractor"].values, verdicts["period"].values
    tops, means, counts, survives = (
        verdicts[name].transpose("state", ...).values
        for name in ("state_max", "state_mean", "peaks", "survives")
    )
    simple = (kind == Label.LIMIT_CYCLE) & np.isfinite(period) & ~(counts > 1).any(axis=0)
    simple &= not model.discrete
    stored = np.flatnonzero(simple | (kind == Label.EQUILIBRIUM))
    found = [[(stored, top[stored])] for top in tops]
    again = np.flatnonzero(np.isin(kind, _MOVING) & ~simple)
    size = max(1, _BATCH_NUMBERS // (_SAMPLES * len(tops)))
    for batch in (again[start : start + size] for start in range(0, len(again), size)):
        if model.discrete:
            own = verdicts.isel({verdicts["attractor"].dims[0]: batch})
            more = iterates.orbit_points(model, take(cells, batch), own)
        else:
            more = _peaks(model, take(cells, batch), settings, period[batch], means[:, batch])
        for points, (which, heights) in zip(found, more, strict=True):
            points.append((batch[which], heights))

    shown, decided = {}, kind != Label.UNDECIDED
    for row, (name, points) in enumerate(zip(model.states, found, strict=True)):
        which, heights = map(np.concatenate, zip(*points, strict=True))
        mean = means[row, which]
        heights = np.where(decided[which] & ~survives[row, which], 0.0, heights)
        if name in model.angles:
            heights = np.where(
                np.isin(which, stored), heights, around(heights, np.nan_to_num(mean))
            )
        # A tally that grows has no peak, nor has an angle that turns steadily in time.
        kept = ~decided[which] | np.isfinite(mean) | np.isnan(mean) & model.discrete
        shown[name] = which[kept], heights[kept]
    return shown


def refined_peaks(values: np.ndarray) -> Points:
    """The column and height of each maximum of evenly sampled `values` (time by column).

    A parabola through the three samples round a maximum gives its height. A column that is
    flat, or that never turns, gives its last value.
    """
    row, column = _maxima(values)
    a, b, c = (values[row + offset, column] for offset in (-1, 0, 1))
    return _with_still(values, column, b + (c - a) / 8 * ((c - a) / ((b - a) + (b - c))))


def cornered_peaks(
    run: Callable[[np.ndarray], np.ndarray], times: np.ndarray, states: np.ndarray
) -> list[Points]:
    """The same for each state, where a maximum may be a corner or a jump, as at an event.

    `run` gives the states (times, states, cells) at rising times (times, cells). The span round
    each maximum is sampled afresh, ever more finely, so no height is more than the run reached.
    """
    found = [_maxima(values) for values in states.swapaxes(0, 1)]
    state = np.repeat(np.arange(len(found)), [len(row) for row, _ in found])
    row, cell = map(np.concatenate, zip(*found, strict=True))
    heights, centre = states[row, state, cell], times[row, cell]
    reach = centre - times[row - 1, cell]
    for _ in range(_ZOOMS if len(row) else 0):
        wanted = centre[:, None] + reach[:, None] * np.linspace(-1, 1, 2 * _ZOOM + 1)
        own = [np.unique(wanted[cell == i], return_inverse=True) for i in range(times.shape[1])]
        # Each run ends where the first did, so it takes the same steps.
        table = np.repeat(times[-1:], max(len(each) for each, _ in own) + 1, axis=0)
        places = np.empty(wanted.shape, int)
        for i, (each, place) in enumerate(own):
            table[: len(each), i] = np.minimum(each, times[-1, i])
            places[cell == i] = place.reshape(-1, wanted.shape[1])
        values = np.nan_to_num(run(table)[places, state[:, None], cell[:, None]], nan=-np.inf)
        heights = np.maximum(heights, values.max(axis=1))
        centre, reach = wanted[np.arange(len(row)), values.argmax(axis=1)], reach / _ZOOM
    return [
        _with_still(states[:, i], cell[state == i], heights[state == i]) for i in range(len(found))
    ]


def _maxima(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before, at, after = values[:-2], values[1:-1], values[2:]
    moving = np.ptp(values, axis=0) > _FLAT * np.abs(values).max(axis=0)
    row, column = np.nonzero((at > before) & (at >= after) & moving)
    return row + 1, column


def _with_still(values: np.ndarray, column: np.ndarray, heights: np.ndarray) -> Points:
    still = np.setdiff1d(np.flatnonzero(np.isfinite(values[-1])), column)
    return np.concatenate([column, still]), np.concatenate([heights, values[-1, still]])


def _peaks(
    model: Model, cells: Cells, settings: Settings, period: np.ndarray, means: np.ndarray
) -> list[Points]:
    times, states = _on_attractor(model, cells, settings, period, np.isfinite(means))
    if model.events:
        return cornered_peaks(partial(trajectory, model, cells, settings), times, states)
    return [refined_peaks(values) for values in states.swapaxes(0, 1)]


def _on_attractor(
    model: Model, cells: Cells, settings: Settings, period: np.ndarray, returning: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Times and samples after the transient: of a little over one period, or else of many swings.

    `returning` are the states (states, cells) that a period brings back.
    """
    begin = prelude_end(model, cells.params)
    window, cyclic = _windows(model, cells, settings, begin), np.isfinite(period)
    offsets = np.outer(np.arange(_SAMPLES) / (_SAMPLES - 3), np.where(cyclic, period, window))
    times, states = np.empty_like(offsets), np.empty((_SAMPLES, *cells.initial.shape))
    waiting = np.arange(len(period))
    for wait in range(_MOST_WAITS):
        late = (begin + TRANSIENT * GROWTH**wait * window + offsets)[:, waiting]
        run = trajectory(model, take(cells, waiting), settings, late)
        kept = np.isfinite(run[-1]).all(axis=0) | (wait == 0)
        times[:, waiting[kept]], states[:, :, waiting[kept]] = late[:, kept], run[:, :, kept]
        gap = np.abs(run[_SAMPLES - 3] - run[0]) > CLOSED * np.ptp(run, axis=0)
        waiting = waiting[cyclic[waiting] & (gap & returning[:, waiting]).any(axis=0)]
        if not len(waiting):
            break
    return times, states


def _windows(model: Model, cells: Cells, settings: Settings, begin: np.ndarray) -> np.ndarray:
    """For each cell, about how long `PEAKS_SHOWN` swings take once its inputs have ended."""
    starts = zip(cells.params.T, cells.initial.T, strict=True)
    window = PEAKS_SHOWN * np.array([time_scale(model, *start) for start in starts])
    short = np.arange(len(window))
    for _ in range(MOST_TRIALS):
        times = begin[short] + np.outer(np.linspace(1, 2, _SAMPLES // 4), window[short])
        states = trajectory(model, take(cells, short), settings, times)
        swings = np.array(
            [len(swing_times(model, times[:, i], states[:, :, i])) for i in range(len(short))]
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
