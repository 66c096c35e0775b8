"""What the analysis takes from a grid."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from sweeps.errors import InputError
from sweeps.grid import Axis, Grid, GridLike, freeze, read_grid


def open_grid(
    grid: GridLike, values: Mapping[str, float] | None, task: str, *, forced: bool = False
) -> Grid:
    """Read a grid, and refuse what has no equilibria, unless the task takes `forced` models."""
    resolved = read_grid(grid, set=values)
    model = resolved.model
    if model.periods and not forced:
        how = "is forced" if model.forcing_period is not None else "is forced by an `every` event"
        without = "t and forcing_period" if model.forcing_period is not None else "that event"
        raise InputError(
            f"{resolved.place}: {model.name} {how}, so it has no equilibria for {task}. "
            f"Use `sweeps run`, or write the model without {without}."
        )
    for axis in resolved.axes:
        if axis.initial:
            raise InputError(
                f"{resolved.place}: initial.{axis.name} is an axis, and {task} takes only "
                f"parameters as axes. Fix it with --set initial.{axis.name}=VALUE."
            )
    return freeze(resolved)


def swept_axes(grid: Grid) -> list[Axis]:
    """The axes that have a range."""
    return [axis for axis in grid.axes if np.ptp(axis.values) > 0]


def fix_hint(axes: Iterable[Axis]) -> str:
    """The options that would turn these axes into fixed values."""
    return " ".join(f"--set {axis.name}=VALUE" for axis in axes)


def along(axis: Axis, fractions: ArrayLike) -> np.ndarray:
    """The values at these fractions of an axis's range, on its own scale."""
    low, high = axis.values.min(), axis.values.max()
    fractions = np.asarray(fractions)
    return low * (high / low) ** fractions if axis.log else low + (high - low) * fractions


def share_of(axis: Axis, values: np.ndarray) -> np.ndarray:
    """The inverse of `along`."""
    low, high = axis.values.min(), axis.values.max()
    return np.log(values / low) / np.log(high / low) if axis.log else (values - low) / (high - low)
