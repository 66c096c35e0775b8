"""Checks that need numbers: the model's functions, evaluated on a few of the grid's cells."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sweeps.dynamics import timetable
from sweeps.dynamics.inputs import rates_over_period, stops_between
from sweeps.errors import InputError
from sweeps.grid.resolved import Grid
from sweeps.model import Model
from sweeps.model.definition import call, derivatives, param_rows, scalar

CELLS = 8
PHASES = (np.arange(1, 7) * (np.sqrt(5) - 1) / 2) % 1  # irrational, so none sits on a jump
PERIOD_MISMATCH = 1e-3  # of the forcing's swing; lets a period be typed to five digits
LATER_PERIODS = (0, 1, 2, 4096)  # over which the rates must have the same mean and spread
MEAN_MISMATCH = 1e-2  # of that spread
ENDED = 1e-6  # of an input: what is left of it, such as a bump's tail, is the solver's error
LONG_AFTER = 64  # times the inputs' end: so far a late input is looked for
MOST_PIECES = 32  # between its switches
ROUNDING = 1e-12  # of a derivative's size


def check(grid: Grid) -> None:
    """Raise InputError for a wrong forcing period, an impossible history or a negative level.

    The model's events must be those of a snapshot.
    """
    model = grid.model
    with np.errstate(all="ignore"):
        for u, p in _some_cells(grid):
            timetable.check(model, p[:, None])
            if model.periods:
                _check_period(grid, u, p)
            elif model.inputs_end is not None:
                _check_end(grid, u, p)
            if model.angles:
                _check_angles(grid, u, p)
            if model.history is not None:
                _check_history(grid, u, p)
            if callable(model.noise):
                _check_levels(grid, u, p)


def moves_history(grid: Grid, row: int, values: np.ndarray) -> bool:
    """Whether the history changes as one initial value goes through `values` and beyond them."""
    model = grid.model
    assert model.history is not None
    tried = [*values, 2 * np.abs(values).max() + 1, list(model.states.values())[row]]
    with np.errstate(all="ignore"):
        for u, p in _some_cells(grid):
            starts = [np.where(np.arange(len(u)) == row, value, u) for value in tried]
            for t in _history_times(grid, p):
                found = np.array([_floats(call(model, model.history, t, v, p)) for v in starts])
                if (found != found[0]).any():
                    return True
    return False


def _history_times(grid: Grid, p: np.ndarray) -> np.ndarray:
    """From 0 back to the longest delay."""
    return -p[param_rows(grid.model, grid.model.delays)].max() * np.array([0, *PHASES, 1])


def _some_cells(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The initial values and parameters of cells along the diagonal, from lowest to highest."""
    shares = np.linspace(0, 1, CELLS if grid.axes else 1)
    index = np.zeros(len(shares), np.int64)
    for axis in grid.axes:
        ranks = np.rint(shares * (len(axis.values) - 1)).astype(int)
        index = index * len(axis.values) + np.argsort(axis.values)[ranks]
    cells = grid.cells(np.unique(index))
    return zip(cells.initial.T, cells.params.T, strict=True)


def _floats(values: Any) -> np.ndarray:
    return np.array(values if hasattr(values, "shape") else list(values), float)


def _off_zero(u: np.ndarray) -> np.ndarray:
    """The state without zeros, which would hide every term that they multiply."""
    return np.where(u == 0, np.abs(u).max() or 1.0, u)


def _check_period(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    period = timetable.common_period(grid.model, p[:, None])[0]
    start = timetable.prelude_end(grid.model, p[:, None])[0]
    name = grid.model.periods[0] if isinstance(grid.model.periods[0], str) else "T"
    now, later = (
        np.array([_all_of(grid.model, start + t, _off_zero(u), p) for t in phases * period])
        for phases in (PHASES, PHASES + 1)
    )
    allowed = PERIOD_MISMATCH * np.ptp(now, axis=0) + ROUNDING * np.abs(now).max(axis=0)
    # Those few times would miss a pulse, or a change that comes late.
    first, *others = (rates_over_period(grid.model, p, _off_zero(u), k) for k in LATER_PERIODS)
    drifts = np.abs(np.array(others) - first) > MEAN_MISMATCH * first[1] + ROUNDING * np.abs(
        first[0]
    )
    differs = (np.abs(later - now) > allowed) & ~_is_over(grid.model, np.r_[now, later])
    if differs.any() or drifts.any():
        raise InputError(
            f"{grid.place}: {grid.model.name} does not repeat after its forcing period "
            f"{name} = {period:g}. Write the forcing in terms of that period, "
            f"as in jnp.sin(2 * jnp.pi * t / p.{name}). "
            "For an input that comes to an end, give inputs_end."
        )


def _all_of(model: Model, t: float, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The rates, the conditions, and the jumps of the events that may recur."""
    recurring = (event.change for event in model.events if event.kind != "at")
    jumps = (_floats(call(model, change, t, u, p)) - u for change in recurring)
    levels = _floats(scalar(model, condition, t, u, p) for condition in model.conditions)
    return np.concatenate([_floats(derivatives(model, t, u, p)), *jumps, levels])


def _is_over(model: Model, values: np.ndarray) -> np.ndarray:
    """The columns of conditions such as t - 10, which go on rising but never fire again."""
    is_level = np.arange(values.shape[1]) >= values.shape[1] - len(model.conditions)
    one_sign = (np.sign(values) == np.sign(values[0])).all(axis=0)
    return is_level & one_sign & (model.inputs_end is not None)


def _check_end(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    """After its inputs' end a model must be the same between any of its switches, and far on."""
    model, end = grid.model, timetable.prelude_end(grid.model, p[:, None])[0]
    first, last = end * (1 + ENDED), (end or 1) * LONG_AFTER
    try:
        edges = np.r_[first, stops_between(model, p, first, last)[:MOST_PIECES], last]
    except InputError:  # it never stops switching
        edges = np.array([first, 2 * first + 1, last])
    times = np.r_[first, edges[:-1] + PHASES[0] * np.diff(edges), first + (end or 1) * PHASES]
    before, after = (
        np.array([_all_of(model, t, _off_zero(u), p) for t in own]) for own in (end * PHASES, times)
    )
    size = np.fmax(np.abs(before).max(axis=0), np.abs(after).max(axis=0))
    changes = (np.abs(after - after[0]) > ENDED * size) & ~_is_over(model, after)
    for row in np.flatnonzero(changes.any(axis=1))[:1]:
        raise InputError(
            f"{grid.place}: the inputs of {model.name} are said to end at t = {end:g}, but it is "
            f"not the same at t = {times[row]:g} as just then. Give a later inputs_end, or a "
            "forcing_period for an input that repeats."
        )


def _check_angles(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    """A whole turn, now and in the past, must change no rate. A map may carry it along."""
    model = grid.model
    u = _off_zero(u) * (1 + np.resize(PHASES, len(u)) / 4)
    for name in model.angles:
        turn = 2 * np.pi * (np.array(list(model.states)) == name)
        own = [u + share * turn for share in (*PHASES, *PHASES + 1)]
        found = np.array([_floats(derivatives(model, 0.0, each, p)) for each in own])
        gap = found[len(PHASES) :] - found[: len(PHASES)]
        if model.discrete:
            wrapped = (gap + np.pi) % (2 * np.pi) - np.pi
            gap = np.where(np.isin(list(model.states), model.angles), wrapped, gap)
        if (np.abs(gap) > ENDED * np.abs(found).max(axis=0)).any():
            raise InputError(
                f"{grid.place}: angles names {name}, but {model.name} changes when {name} gains "
                "2 pi. Give the angle in radians, and use it only through functions such as sin."
            )
        for condition in model.conditions:
            levels = _floats(scalar(model, condition, 0.0, each, p) for each in own).reshape(2, -1)
            if (np.abs(levels[1] - levels[0]) > ENDED * np.abs(levels).max()).any():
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
        values = _floats(call(model, model.history, t, u, p))
        for name, value in zip(model.states, values, strict=True):
            where = f"the history function of {model.name} gives {name} = {value:g} at t = {t:g}"
            if not np.isfinite(value):
                raise InputError(f"{where}. It must be finite back to t = {times[-1]:g}.")
            if value < 0 and name not in model.signed:
                raise InputError(
                    f"{where}, but a population cannot be negative. "
                    f'Change the history, or declare signed=("{name}",).'
                )


def _check_levels(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    """A level is a parameter whose sign changes nothing but the signs of amplitudes."""
    model = grid.model
    assert callable(model.noise)
    t, u = np.float64(0), _off_zero(u)
    for row in np.flatnonzero(p < 0):
        flipped = np.where(np.arange(len(p)) == row, -p, p)
        noise, mirrored = (_floats(call(model, model.noise, t, u, q)) for q in (p, flipped))
        drift, same = (_floats(derivatives(model, t, u, q)) for q in (p, flipped))
        is_level = (noise != mirrored).any() and (np.abs(noise) == np.abs(mirrored)).all()
        if is_level and (drift == same).all():
            raise InputError(
                f"{grid.place}: {list(model.params)[row]} is {p[row]:g}, "
                "but a noise level cannot be negative. Give 0 or more."
            )
