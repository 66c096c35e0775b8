"""The `Grid` class, a grid once it is checked, and its axes as continuous ranges."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sweeps.cells import Cells, Settings
from sweeps.model import Model
from sweeps.model.definition import call_scalar


@dataclass(frozen=True, eq=False)
class Axis:
    """One swept parameter or initial value."""

    name: str  # of the parameter, or of the state
    values: np.ndarray
    initial: bool = False
    log: bool = False

    @property
    def dim(self) -> str:
        """The name of its dimension in a result."""
        return f"initial_{self.name}" if self.initial else self.name


@dataclass(frozen=True)
class Starts:
    """The [starts] table: a box of initial values, sampled at `count` points in each cell."""

    count: int
    box: Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Grid:
    """A model and the cells to run it on."""

    model: Model
    axes: tuple[Axis, ...]
    params: Mapping[str, float]  # every parameter, in the model's order; an axis overrides it
    initial: Mapping[str, float]  # every state's initial value, in the same way
    settings: Settings = Settings()
    starts: Starts | None = None
    refine: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)  # the grid's override the model's
    place: str = "grid"  # how messages name it, such as "fear.toml"
    source_hash: str = ""  # of the model's source
    trace_hash: str = ""  # of what the model computes, once `freeze` has made it a snapshot
    doubt: str = ""  # what the model uses that cannot be hashed, such as a callback
    spec: Mapping[str, Any] = field(default_factory=dict)  # in a grid file's shape, as plain JSON
    # The model's derived values, except those that the grid sets, sweeps or has in [starts].
    derived: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    original: Model | None = None  # the model before it was specialised, if values can change it
    unending: str = ""  # the error message, if the model's inputs neither end nor repeat

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cells(self, index: np.ndarray) -> Cells:
        """The cells at these flat indices (the last axis runs fastest)."""
        ones = np.ones(len(index))
        cells = Cells(
            params=np.outer(list(self.params.values()), ones),
            initial=np.outer(list(self.initial.values()), ones),
        )
        positions = np.unravel_index(index, self.shape) if self.axes else ()
        for axis, position in zip(self.axes, positions, strict=True):
            self._set_row(cells, axis.name, axis.values[position])
        return self.derive(cells)

    def derive(self, cells: Cells) -> Cells:
        """Recompute the derived values of these cells from their other values, in place."""
        for name, function in self.derived.items():
            values = call_scalar(self.model, function, 0.0, cells.initial, cells.params)
            self._set_row(cells, name, values)
        return cells

    def _set_row(self, cells: Cells, name: str, values: Any) -> None:
        if name in self.initial:
            cells.initial[list(self.initial).index(name)] = values
        else:
            cells.params[list(self.params).index(name)] = values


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
