"""Checks that need numbers: the model's functions, evaluated on a few of the grid's cells."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sweeps.dynamics.inputs import rates_over_period
from sweeps.dynamics.timetable import common_period
from sweeps.errors import InputError
from sweeps.grid.resolved import Grid
from sweeps.model import call, derivatives, param_rows

CELLS = 8
PHASES = (np.arange(1, 7) * (np.sqrt(5) - 1) / 2) % 1  # irrational, so none sits on a jump
PERIOD_MISMATCH = 1e-3  # of the forcing's swing; lets a period be typed to five digits
LATER_PERIODS = (0, 1, 2, 4096)  # over which the rates must have the same mean and spread
MEAN_MISMATCH = 1e-2  # of that spread
ROUNDING = 1e-12  # of a derivative's size


def check(grid: Grid) -> None:
    """Raise InputError for a wrong forcing period, an impossible history or a negative level."""
    model = grid.model
    with np.errstate(all="ignore"):
        for u, p in _some_cells(grid):
            if model.periods and model.inputs_end is None:
                _check_period(grid, u, p)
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
    return np.array([float(value) for value in values])


def _off_zero(u: np.ndarray) -> np.ndarray:
    """The state without zeros, which would hide every term that they multiply."""
    return np.where(u == 0, np.abs(u).max() or 1.0, u)


def _check_period(grid: Grid, u: np.ndarray, p: np.ndarray) -> None:
    period = common_period(grid.model, p[:, None])[0]
    name = grid.model.periods[0] if isinstance(grid.model.periods[0], str) else "T"
    now, later = (
        np.array([_floats(derivatives(grid.model, t, _off_zero(u), p)) for t in phases * period])
        for phases in (PHASES, PHASES + 1)
    )
    allowed = PERIOD_MISMATCH * np.ptp(now, axis=0) + ROUNDING * np.abs(now).max(axis=0)
    # Those few times would miss a pulse, or a change that comes late.
    first, *others = (rates_over_period(grid.model, p, _off_zero(u), k) for k in LATER_PERIODS)
    drifts = np.abs(np.array(others) - first) > MEAN_MISMATCH * first[1] + ROUNDING * np.abs(
        first[0]
    )
    if (np.abs(later - now) > allowed).any() or drifts.any():
        raise InputError(
            f"{grid.place}: {grid.model.name} does not repeat after its forcing period "
            f"{name} = {period:g}. Write the forcing in terms of that period, "
            f"as in jnp.sin(2 * jnp.pi * t / p.{name})."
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
