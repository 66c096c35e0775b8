"""The points of an orbit diagram: the maxima on each cell's attractor, or a map's iterates."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from sweeps.backend.lanes import take
from sweeps.cells import Cells, Settings
from sweeps.dynamics.timetable import input_phase_end
from sweeps.engine.maps import iterates
from sweeps.engine.trajectory import trajectory
from sweeps.grid import freeze_model
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.simulation import duration
from sweeps.simulation.duration import TRIAL_GROWTH, wrap_around

DiagramPoints = tuple[np.ndarray, np.ndarray]  # the cell of each, and its height

PEAKS_SHOWN = 100  # for a flow's cell without a period
ITERATES_SHOWN = 256  # for a map's cell without a period
MAX_CYCLE_POINTS = 1024  # shown of a map's cycle
ON_ATTRACTOR = 2e-3  # the distance from it, as a share of a state's range: about a pixel
# The transients that are skipped. Each is tried if the last was too short.
FLOW_TRANSIENTS = (3, 12, 48)  # in windows of `PEAKS_SHOWN` oscillations
MAP_TRANSIENTS = (2**11, 2**14, 2**17)  # in iterates
SAMPLES_PER_WINDOW = 4096
MAX_BATCH_SAMPLES = 4_000_000  # of all states and cells, held at once
MIN_RELATIVE_RANGE = 1e-6  # a range below this share of the value is the solver's error
ZOOM_FACTOR, NUM_ZOOMS = 8, 4  # a corner's time is found to a four-thousandth of a sample


def orbit_peaks(
    model: Model, cells: Cells, settings: Settings, verdicts: xr.Dataset
) -> dict[str, DiagramPoints]:
    """For each state, the cell and the height of each peak. A state at rest gives its value.

    `verdicts` is a result with one axis, in the order of `cells`. Only the cells whose peaks it
    does not already hold are run again. A map gives its iterates in place of peaks.
    """
    model = freeze_model(model)
    label, period = verdicts["attractor"].values, verdicts["period"].values
    low, high, means, num_peaks, survives = (
        verdicts[name].transpose("state", ...).values
        for name in ("state_min", "state_max", "state_mean", "peaks", "survives")
    )
    one_peak = (label == Label.LIMIT_CYCLE) & np.isfinite(period) & ~(num_peaks > 1).any(axis=0)
    one_peak &= not model.discrete
    stored = np.flatnonzero(one_peak | (label == Label.EQUILIBRIUM))
    parts = [[(stored, row[stored])] for row in high]
    moving = np.isin(label, (Label.LIMIT_CYCLE, Label.TORUS, Label.CHAOS, Label.UNDECIDED))
    rerun = np.flatnonzero(moving & ~one_peak)
    size = max(1, MAX_BATCH_SAMPLES // (SAMPLES_PER_WINDOW * len(high)))
    for batch in (rerun[start : start + size] for start in range(0, len(rerun), size)):
        if model.discrete:
            points = _map_points(model, *take((cells, label, period, low, high), batch))
        else:
            points = _flow_peaks(model, settings, *take((cells, period, means), batch))
        for of_state, (cell, heights) in zip(parts, points, strict=True):
            of_state.append((batch[cell], heights))

    shown, decided = {}, label != Label.UNDECIDED
    for row, (name, of_state) in enumerate(zip(model.states, parts, strict=True)):
        cell, heights = map(np.concatenate, zip(*of_state, strict=True))
        mean = means[row, cell]
        heights = np.where(decided[cell] & ~survives[row, cell], 0.0, heights)
        if name in model.angles:
            wrapped = wrap_around(heights, np.nan_to_num(mean))
            heights = np.where(np.isin(cell, stored), heights, wrapped)
        # A tally that grows has no peak, nor has an angle that turns steadily in time.
        kept = ~decided[cell] | np.isfinite(mean) | np.isnan(mean) & model.discrete
        shown[name] = cell[kept], heights[kept]
    return shown


def smooth_peaks(values: np.ndarray) -> DiagramPoints:
    """The column and height of each maximum of evenly sampled `values` (time by column).

    A parabola through the three samples round a maximum gives its height. A column that is
    flat, or that never turns, gives its last value.
    """
    row, column = _maxima(values)
    a, b, c = (values[row + offset, column] for offset in (-1, 0, 1))
    return _or_last_value(values, column, b + (c - a) / 8 * ((c - a) / ((b - a) + (b - c))))


def nonsmooth_peaks(run: Callable, times: np.ndarray, states: np.ndarray) -> list[DiagramPoints]:
    """The maxima of each state, where one may be a corner or a jump, as at an event.

    `run` gives the states (times, states, cells) at rising times (times, cells). The span round
    each maximum is sampled afresh, ever more finely, so no height is more than the run reached.
    """
    n, num_cells = states.shape[1:]
    maxima = [_maxima(states[:, i]) for i in range(n)]
    state = np.repeat(np.arange(n), [len(row) for row, _ in maxima])
    row, cell = map(np.concatenate, zip(*maxima, strict=True))
    heights, centre = states[row, state, cell], times[row, cell]
    radius = centre - times[row - 1, cell]
    for _ in range(NUM_ZOOMS if len(row) else 0):
        wanted = centre[:, None] + radius[:, None] * np.linspace(-1, 1, 2 * ZOOM_FACTOR + 1)
        by_cell = [np.unique(wanted[cell == i], return_inverse=True) for i in range(num_cells)]
        # Each run ends where the first did, so it takes the same steps.
        table = np.repeat(times[-1:], max(len(unique) for unique, _ in by_cell) + 1, axis=0)
        table_row = np.empty(wanted.shape, int)
        for i, (unique, inverse) in enumerate(by_cell):
            table[: len(unique), i] = np.minimum(unique, times[-1, i])
            table_row[cell == i] = inverse.reshape(-1, wanted.shape[1])
        values = np.nan_to_num(run(table)[table_row, state[:, None], cell[:, None]], nan=-np.inf)
        heights = np.maximum(heights, values.max(axis=1))
        centre, radius = wanted[np.arange(len(row)), values.argmax(axis=1)], radius / ZOOM_FACTOR
    return [_or_last_value(states[:, i], cell[state == i], heights[state == i]) for i in range(n)]


def _maxima(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before, at, after = values[:-2], values[1:-1], values[2:]
    moving = np.ptp(values, axis=0) > MIN_RELATIVE_RANGE * np.abs(values).max(axis=0)
    row, column = np.nonzero((at > before) & (at >= after) & moving)
    return row + 1, column


def _or_last_value(values: np.ndarray, column: np.ndarray, heights: np.ndarray) -> DiagramPoints:
    """The peaks, and the last value of each column that has none."""
    without = np.setdiff1d(np.flatnonzero(np.isfinite(values[-1])), column)
    return np.concatenate([column, without]), np.concatenate([heights, values[-1, without]])


def _flow_peaks(
    model: Model, settings: Settings, cells: Cells, period: np.ndarray, means: np.ndarray
) -> list[DiagramPoints]:
    """The peaks after the transient: in a little over one period, or else in many oscillations."""
    start, periodic = input_phase_end(model, cells.params), np.isfinite(period)
    window = _window_lengths(model, cells, settings, start)
    per_period = SAMPLES_PER_WINDOW - 3  # the rest overlap, to catch a peak at either end
    span = np.where(periodic, period, window)
    offsets = np.outer(np.arange(SAMPLES_PER_WINDOW) / per_period, span)
    times, states = np.empty_like(offsets), np.empty((SAMPLES_PER_WINDOW, *cells.initial.shape))
    pending = np.arange(len(period))
    for transient in FLOW_TRANSIENTS:
        late = (start + transient * window + offsets)[:, pending]
        run = trajectory(model, take(cells, pending), settings, late)
        kept = np.isfinite(run[-1]).all(axis=0) | (transient == FLOW_TRANSIENTS[0])
        times[:, pending[kept]], states[:, :, pending[kept]] = late[:, kept], run[:, :, kept]
        unclosed = np.abs(run[per_period] - run[0]) > ON_ATTRACTOR * np.ptp(run, axis=0)
        unclosed &= np.isfinite(means[:, pending])  # no period brings back a state without a mean
        pending = pending[periodic[pending] & unclosed.any(axis=0)]
        if not len(pending):
            break
    if model.events:
        return nonsmooth_peaks(partial(trajectory, model, cells, settings), times, states)
    return [smooth_peaks(values) for values in states.swapaxes(0, 1)]


def _window_lengths(
    model: Model, cells: Cells, settings: Settings, start: np.ndarray
) -> np.ndarray:
    """For each cell, about how long `PEAKS_SHOWN` oscillations take after the time `start`."""
    points = zip(cells.params.T, cells.initial.T, strict=True)
    window = PEAKS_SHOWN * np.array([duration.time_scale(model, *point) for point in points])
    pending = np.arange(len(window))
    for _ in range(duration.MAX_TRIAL_RUNS):
        offsets = np.outer(np.linspace(1, 2, SAMPLES_PER_WINDOW // 4), window[pending])
        times = start[pending] + offsets
        states = trajectory(model, take(cells, pending), settings, times)
        runs = zip(times.T, np.moveaxis(states, -1, 0), strict=True)
        num_peaks = np.array([len(duration.peak_times(model, *run)) for run in runs])
        failed = ~np.isfinite(states[-1]).all(axis=0)
        enough = num_peaks >= PEAKS_SHOWN / TRIAL_GROWTH**2
        factors = [1 / (2 * TRIAL_GROWTH), PEAKS_SHOWN / np.maximum(num_peaks, 1)]
        window[pending] *= np.select([failed, enough], factors, TRIAL_GROWTH)
        pending = pending[~enough & ~failed]
        if not len(pending):
            break
    return window


def _map_points(
    model: Model, cells: Cells, label: np.ndarray, period: np.ndarray, *ranges: np.ndarray
) -> list[DiagramPoints]:
    """The points of a map's cycle, or else many iterates. `ranges` are the minima and maxima."""
    count = np.where(np.isfinite(period), np.minimum(period, MAX_CYCLE_POINTS), ITERATES_SHOWN)
    times, pending = np.arange(int(count.max()) + 1), np.arange(len(period))
    states = np.empty((len(times), *cells.initial.shape))
    for transient in MAP_TRANSIENTS:
        run = iterates(model, take(cells, pending), times, label[pending] == Label.CHAOS, transient)
        states[..., pending] = run
        pending = pending[_is_transient(model, run, *take((period, *ranges), pending))]
        if not len(pending):
            break
    time, cell = np.nonzero((times[:, None] < count) & ~np.isnan(states).any(axis=1))
    return [(cell, heights) for heights in states[time, :, cell].T]


@np.errstate(invalid="ignore")
def _is_transient(
    model: Model, run: np.ndarray, period: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Whether a run (iterates, states, cells) leaves its attractor's range, or fails to close."""
    run = np.where(duration.angle_mask(model)[:, None], wrap_around(run, (low + high) / 2), run)
    lag = np.where(period < len(run), period, 0).astype(int)
    gap = np.abs(np.take_along_axis(run, lag[None, None], 0)[0] - run[0])
    beyond = np.maximum(low - run, run - high).max(axis=0)
    return ((np.maximum(beyond, gap) > ON_ATTRACTOR * (high - low)) & (high > low)).any(axis=0)
