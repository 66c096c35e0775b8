"""Axes as continuous ranges, for analyses that do not keep to the grid's cells."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from sweeps.grid.definition import Axis, Grid


def swept_axes(grid: Grid) -> list[Axis]:
    """The axes that have more than one value."""
    return [axis for axis in grid.axes if np.ptp(axis.values) > 0]


def fix_hint(axes: Iterable[Axis]) -> str:
    """The command-line options that would turn these axes into fixed values, for a message."""
    return " ".join(f"--set {axis.name}=VALUE" for axis in axes)


def value_at_fraction(axis: Axis, fractions: ArrayLike) -> np.ndarray:
    """The values at these fractions of an axis's range, on its linear or logarithmic scale."""
    low, high = axis.values.min(), axis.values.max()
    fractions = np.asarray(fractions)
    return low * (high / low) ** fractions if axis.log else low + (high - low) * fractions


def fraction_of_range(axis: Axis, values: np.ndarray) -> np.ndarray:
    """The fractions of an axis's range at which these values lie, on the axis's scale."""
    low, high = axis.values.min(), axis.values.max()
    return np.log(values / low) / np.log(high / low) if axis.log else (values - low) / (high - low)
