"""A result that is kept in memory."""

import math
import os
from typing import TYPE_CHECKING

import numpy as np

from sweeps.cells import Outcome
from sweeps.errors import InputError
from sweeps.grid.definition import Grid
from sweeps.store import schema
from sweeps.store.blocks import CellBox, GridShape, as_box, as_cells
from sweeps.store.disk import DiskStore
from sweeps.store.journal import Journal

if TYPE_CHECKING:
    import xarray


def check_fits(grid: Grid) -> None:
    """Refuse a result that is larger than this machine's memory."""
    needed = grid.size * sum(
        np.dtype(field.dtype).itemsize * math.prod(schema.inner_shape(grid, field))
        for field in schema.fields(grid).values()
    )
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        raise InputError(
            f"{grid.place}: the result of {grid.size:,} cells takes {needed / 1e9:,.0f} GB, and "
            f'this machine has {memory / 1e9:,.0f} GB. Write it to disk with out="a/folder".'
        )


class MemoryStore:
    """A store with the methods of a `DiskStore`, on NumPy arrays."""

    def __init__(self, grid: Grid, block: GridShape, device: str) -> None:
        self.block = block
        self._grid, self._device, self._fields = grid, device, schema.fields(grid)
        self._arrays: Outcome = {
            name: np.empty(grid.shape + schema.inner_shape(grid, field), field.dtype)
            for name, field in self._fields.items()
        }

    def has(self, box: CellBox) -> bool:
        return False  # no block is left from an earlier run

    def read(self, box: CellBox) -> Outcome:
        return {name: as_cells(np.asarray(array[box]), box) for name, array in self._arrays.items()}

    def write(self, box: CellBox, outcome: Outcome) -> None:
        for name, array in self._arrays.items():
            array[box] = as_box(outcome[name], box)

    def journal(self, tile: CellBox) -> Journal:
        return Journal(None)

    def finish(self) -> "xarray.Dataset":
        import xarray

        grid = self._grid
        variables = {
            name: (schema.dims(grid, f), self._arrays[name], schema.field_attributes(name, f))
            for name, f in self._fields.items()
        }
        coordinates = {dim: (dim, *parts) for dim, parts in schema.coordinates(grid).items()}
        attributes = schema.attributes(grid, self._device) | {"complete": 1}
        return xarray.Dataset(variables, coordinates, attributes)


Store = DiskStore | MemoryStore
