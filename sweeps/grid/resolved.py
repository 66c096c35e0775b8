"""A checked grid: every name known, every value a number."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweeps.cells import Cells, Settings
from sweeps.model import Model
from sweeps.model.definition import scalar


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
    """A box of initial values, searched from `count` starts per cell."""

    count: int
    box: Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Grid:
    """A model and the cells to run it on."""

    model: Model
    axes: tuple[Axis, ...]
    params: Mapping[str, float]  # every parameter, in the model's order; an axis overrides it
    initial: Mapping[str, float]  # every state, likewise
    settings: Settings = Settings()
    starts: Starts | None = None
    refine: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)  # the model's, and over them its own
    place: str = "grid"  # how messages name it, such as "fear.toml"
    source_hash: str = ""  # of the model's source
    trace_hash: str = ""  # of what the model computes, once `freeze` has made it a snapshot
    doubt: str = ""  # what the model uses that this hash cannot vouch for, such as a callback
    spec: Mapping[str, Any] = field(default_factory=dict)  # in a grid file's shape, as plain JSON
    # Those of the model's derived values that the grid neither sets, sweeps nor searches.
    derived: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    original: Model | None = None  # before it was fitted to this grid, if it may have been
    unending: str = ""  # if its inputs neither end nor repeat, the message that says so

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cells(self, index: np.ndarray) -> Cells:
        """The cells at these flat indices (the last axis runs fastest)."""
        ones = np.ones(len(index))
        params = np.outer(list(self.params.values()), ones)
        initial = np.outer(list(self.initial.values()), ones)
        positions = np.unravel_index(index, self.shape) if self.axes else ()
        for axis, position in zip(self.axes, positions, strict=True):
            rows, names = (initial, self.initial) if axis.initial else (params, self.params)
            rows[list(names).index(axis.name)] = axis.values[position]
        return self.derive(Cells(params, initial))

    def derive(self, cells: Cells) -> Cells:
        """The same cells, once their derived values have been made to follow the others."""
        for name, function in self.derived.items():
            rows, names = (
                (cells.initial, self.initial)
                if name in self.initial
                else (cells.params, self.params)
            )
            rows[list(names).index(name)] = scalar(self.model, function, 0.0, *cells[::-1])
        return cells
