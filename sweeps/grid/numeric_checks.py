"""Check what a model declares by evaluating its functions on a few of the grid's cells."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sweeps.dynamics import timetable
from sweeps.dynamics.inputs import rate_moments, stops_between
from sweeps.errors import InputError
from sweeps.grid.definition import Grid
from sweeps.model import Model
from sweeps.model.definition import angle_mask, call_per_state, call_scalar, derivatives, param_rows
from sweeps.model.snapshot import TapedFunction

PROBED_CELLS = 8
# Fractions of a period or other span. They are irrational, so that none falls on a jump.
PROBE_PHASES = (np.arange(1, 7) * (np.sqrt(5) - 1) / 2) % 1
PERIOD_MISMATCH = 1e-3  # share of the forcing's range; lets a period be typed to five digits
COMPARED_PERIODS = (0, 1, 2, 4096)  # in each, the rates must have the same mean and mean deviation
MEAN_MISMATCH = 1e-2  # share of the mean deviation by which those may differ
UNCHANGED_RTOL = 1e-6  # a smaller change, such as the tail of a pulse, is within the solver's error
LATE_INPUT_HORIZON = 64  # a late input is looked for up to this many times `inputs_end`
MAX_LATE_SWITCHES = 32  # the switches after `inputs_end` between which the model is evaluated
RATE_ROUNDING = 1e-12  # relative rounding error of a rate


def check_grid(grid: Grid) -> None:
    """Raise InputError for a wrong period, end of inputs, angle, history or noise level.

    The model's events must be those of a snapshot.
    """
    model = grid.model
    with np.errstate(all="ignore"):
        for u, p in _diagonal_cells(grid):
            timetable.check(model, p[:, None])
            if model.periods:
                _check_period(grid, u, p)
            elif model.inputs_end is not None:
                _check_inputs_end(grid, u, p)
            if model.angles:
                _check_angles(grid, u, p)
            if model.history is not None:
                _check_history(grid, u, p)
            if callable(model.noise):
                _check_noise_levels(grid, u, p)


def warn_of_ignored_initial_values(grid: Grid, snapshot: Model) -> None:
    """Warn of initial values that the grid chooses, but that the model's history does not use."""
    model = grid.model
    if not isinstance(snapshot.history, TapedFunction):
        return
    used_inputs = frozenset().union(*snapshot.history.tape.sources)
    ignored = {}
    for tape_input, block in enumerate(model.state_blocks, 1):  # input 0 is t
        for row, name in list(enumerate(model.states))[block.rows]:
            how, values = _chosen_initial_values(grid, name)
            # A tape follows whole arrays, so to it `jnp.array(u).at[0].set(1)` uses every state.
            if how and not (tape_input in used_inputs and _history_depends_on(grid, row, values)):
                ignored[name] = f"initial.{name} is {how}"
    if ignored:
        warnings.warn(
            f"{grid.place}: {' and '.join(ignored.values())}, but that has no effect: the history "
            f"function of {model.name} gives the states up to and at t = 0, and ignores "
            f"{', '.join(f'u.{name}' for name in ignored)}. "
            "Write the history in terms of u, or remove it to start from constant initial values.",
            stacklevel=2,
        )


def _chosen_initial_values(grid: Grid, name: str) -> tuple[str, np.ndarray]:
    """How the user chose a state's initial value ("" for not at all), and its extreme values."""
    for axis in grid.axes:
        if axis.initial and axis.name == name:
            return "swept", np.array([axis.values.min(), axis.values.max()])
    if grid.starts and name in grid.starts.box:
        return "searched by [starts]", np.array(grid.starts.box[name])
    is_set = grid.initial[name] != grid.model.states[name]
    return "set" if is_set else "", np.array([grid.initial[name]])


def _history_depends_on(grid: Grid, row: int, values: np.ndarray) -> bool:
    """Whether the history changes as one initial value goes through `values` and beyond them."""
    model = grid.model
    assert model.history is not None
    tried = [*values, 2 * np.abs(values).max() + 1, list(model.states.values())[row]]
    with np.errstate(all="ignore"):
        for u, p in _diagonal_cells(grid):
            starts = [np.where(np.arange(len(u)) == row, value, u) for value in tried]
            for t in _history_times(grid, p):
                pasts = [_floats(call_per_state(model, model.history, t, v, p)) for v in starts]
                if (np.array(pasts) != pasts[0]).any():
                    return True
    return False


def _history_times(grid: Grid, p: np.ndarray) -> np.ndarray:
    """Sample times from 0 back to the longest delay."""
    return -p[param_rows(grid.model, grid.model.delays)].max() * np.array([0, *PROBE_PHASES, 1])


def _diagonal_cells(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The initial values and parameters of cells along the diagonal, from lowest to highest."""
    shares = np.linspace(0, 1, PROBED_CELLS if grid.axes else 1)
    index = np.zeros(len(shares), np.int64)
    for axis in grid.axes:
        ranks = np.rint(shares * (len(axis.values) - 1)).astype(int)
        index = index * len(axis.values) + np.argsort(axis.values)[ranks]
    cells = grid.cells(np.unique(index))
    return zip(cells.initial.T, cells.params.T, strict=True)


def _floats(values: Any) -> np.ndarray:
    return np.array(values if hasattr(values, "shape") else list(values), float)


def _without_zeros(u: np.ndarray) -> np.ndarray:
    """The state with its zeros replaced, since they would hide every term that they multiply."""
    return np.where(u == 0, np.abs(u).max() or 1.0, u)


def _check_period(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    """Check that the model repeats after its period, once its one-off inputs have ended."""
    model, u = grid.model, _without_zeros(u)
    period = timetable.common_period(model, p[:, None])[0]
    start = timetable.input_phase_end(model, p[:, None])[0]
    name = model.periods[0] if isinstance(model.periods[0], str) else "T"
    now = _recurring_values(model, start + PROBE_PHASES * period, u, p)
    later = _recurring_values(model, start + (PROBE_PHASES + 1) * period, u, p)
    allowed = PERIOD_MISMATCH * np.ptp(now, axis=0) + RATE_ROUNDING * np.abs(now).max(axis=0)
    # Those few times would miss a pulse, or a change that comes late.
    first, *others = (rate_moments(model, p, u, k) for k in COMPARED_PERIODS)
    mean, deviation = first
    allowed_drift = MEAN_MISMATCH * deviation + RATE_ROUNDING * np.abs(mean)
    drifts = np.abs(np.array(others) - first) > allowed_drift
    differs = (np.abs(later - now) > allowed) & ~_never_fires_again(model, np.r_[now, later])
    if differs.any() or drifts.any():
        raise InputError(
            f"{grid.place}: {model.name} does not repeat after its forcing period "
            f"{name} = {period:g}. Write the forcing in terms of that period, "
            f"as in jnp.sin(2 * jnp.pi * t / p.{name}). "
            "For an input that comes to an end, give inputs_end."
        )


def _recurring_values(model: Model, times: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A row for each time: the rates, the jumps of the events that may recur, the conditions."""
    changes = [event.change for event in model.events if event.kind != "at"]
    rows = []
    for t in times:
        jumps = (_floats(call_per_state(model, change, t, u, p)) - u for change in changes)
        levels = _floats(call_scalar(model, condition, t, u, p) for condition in model.conditions)
        rows.append(np.concatenate([_floats(derivatives(model, t, u, p)), *jumps, levels]))
    return np.array(rows)


def _never_fires_again(model: Model, values: np.ndarray) -> np.ndarray:
    """Mark the columns of conditions such as t - 10, which go on changing but keep their sign."""
    is_condition = np.arange(values.shape[1]) >= values.shape[1] - len(model.conditions)
    one_sign = (np.sign(values) == np.sign(values[0])).all(axis=0)
    return is_condition & one_sign & (model.inputs_end is not None)


def _check_inputs_end(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    """Check that the model is autonomous after its inputs end, also between any late switches."""
    model, end = grid.model, timetable.input_phase_end(grid.model, p[:, None])[0]
    first, last = end * (1 + UNCHANGED_RTOL), (end or 1) * LATE_INPUT_HORIZON
    try:
        edges = np.r_[first, stops_between(model, p, first, last)[:MAX_LATE_SWITCHES], last]
    except InputError:  # it never stops switching
        edges = np.array([first, 2 * first + 1, last])
    between_switches = edges[:-1] + PROBE_PHASES[0] * np.diff(edges)
    times = np.r_[first, between_switches, first + (end or 1) * PROBE_PHASES]
    before = _recurring_values(model, end * PROBE_PHASES, _without_zeros(u), p)
    after = _recurring_values(model, times, _without_zeros(u), p)
    size = np.fmax(np.abs(before).max(axis=0), np.abs(after).max(axis=0))
    changes = (np.abs(after - after[0]) > UNCHANGED_RTOL * size) & ~_never_fires_again(model, after)
    for row in np.flatnonzero(changes.any(axis=1))[:1]:
        raise InputError(
            f"{grid.place}: the inputs of {model.name} are said to end at t = {end:g}, but it is "
            f"not the same at t = {times[row]:g} as just then. Give a later inputs_end, or a "
            "forcing_period for an input that repeats."
        )


def _check_angles(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    """Check that adding 2 pi to an angle, now and in the past, changes no rate or condition.

    A map may pass the 2 pi on to the next value of an angle.
    """
    model = grid.model
    u = _without_zeros(u) * (1 + np.resize(PROBE_PHASES, len(u)) / 4)
    for name in model.angles:
        turn = 2 * np.pi * (np.array(list(model.states)) == name)
        states = [u + share * turn for share in (*PROBE_PHASES, *PROBE_PHASES + 1)]
        rates = np.array([_floats(derivatives(model, 0.0, state, p)) for state in states])
        gap = rates[len(PROBE_PHASES) :] - rates[: len(PROBE_PHASES)]
        if model.discrete:
            wrapped = (gap + np.pi) % (2 * np.pi) - np.pi
            gap = np.where(angle_mask(model), wrapped, gap)
        if (np.abs(gap) > UNCHANGED_RTOL * np.abs(rates).max(axis=0)).any():
            raise InputError(
                f"{grid.place}: angles names {name}, but {model.name} changes when {name} gains "
                "2 pi. Give the angle in radians, and use it only through functions such as sin."
            )
        for condition in model.conditions:
            levels = _floats(call_scalar(model, condition, 0.0, state, p) for state in states)
            before, after = levels.reshape(2, -1)
            if (np.abs(after - before) > UNCHANGED_RTOL * np.abs(levels).max()).any():
                raise InputError(
                    f"{grid.place}: an event's condition in {model.name} changes when the angle "
                    f"{name} gains 2 pi. Write it as jnp.sin(u.{name} - 1) for the angle 1, or "
                    "make the state signed and let the event turn it back."
                )


def _check_history(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    model = grid.model
    assert model.history is not None
    times = _history_times(grid, p)
    for t in times:
        values = _floats(call_per_state(model, model.history, t, u, p))
        for name, value in zip(model.states, values, strict=True):
            where = f"the history function of {model.name} gives {name} = {value:g} at t = {t:g}"
            if not np.isfinite(value):
                raise InputError(f"{where}. It must be finite back to t = {times[-1]:g}.")
            if value < 0 and name not in model.signed:
                message = f"{where}, but a population cannot be negative."
                raise InputError(f'{message} Change the history, or declare signed=("{name}",).')


def _check_noise_levels(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    """Refuse a negative noise level: a parameter whose sign changes only the amplitudes' signs."""
    model = grid.model
    assert callable(model.noise)
    t, u = np.float64(0), _without_zeros(u)
    for row in np.flatnonzero(p < 0):
        flipped = np.where(np.arange(len(p)) == row, -p, p)
        noise = _floats(call_per_state(model, model.noise, t, u, p))
        flipped_noise = _floats(call_per_state(model, model.noise, t, u, flipped))
        drift, flipped_drift = (_floats(derivatives(model, t, u, q)) for q in (p, flipped))
        is_level = (noise != flipped_noise).any() and (np.abs(noise) == np.abs(flipped_noise)).all()
        if is_level and (drift == flipped_drift).all():
            where = f"{grid.place}: {list(model.params)[row]} is {p[row]:g}"
            raise InputError(f"{where}, but a noise level cannot be negative. Give 0 or more.")
