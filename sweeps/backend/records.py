"""How a record, a tree of arrays with an entry for each cell, is stored in arrays of floats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.stages import Resident

_LARGE_LEAF = 256  # numbers per cell, above which a leaf is moved only by the stages that use it


class SlotsLast(NamedTuple):
    """A matrix of a table that has a column for each slot, so that a GPU's warp loads a row whole.

    Large leaves stay slot by slot: a thread reads runs of numbers from them, at its own index.
    """

    matrix: Any


Part = Array | SlotsLast


class _Leaf(NamedTuple):
    shape: tuple[int, ...]  # in one cell
    dtype: np.dtype
    is_large: bool


@dataclass(frozen=True)
class RecordLayout:
    """The division of a record into parts: one matrix of all small leaves, then each large leaf."""

    structure: Any
    leaves: tuple[_Leaf, ...]

    @classmethod
    def of(cls, record: Any, max_small: float = _LARGE_LEAF) -> Self:
        def described(x: Any) -> _Leaf:
            shape = x.table.shape[1:] if isinstance(x, Resident) else x.shape[:-1]
            return _Leaf(shape, np.dtype(getattr(x, "dtype", float)), math.prod(shape) > max_small)

        leaves, structure = jax.tree.flatten(record, lambda leaf: isinstance(leaf, Resident))
        return cls(structure, tuple(map(described, leaves)))

    @property
    def rows(self) -> int:
        """The numbers per cell in the matrix of small leaves."""
        return sum(math.prod(leaf.shape) for leaf in self.leaves if not leaf.is_large)

    @property
    def large_names(self) -> list[str]:
        """The name of the field that holds each large leaf, or "" if it has none."""
        flags = jax.tree.unflatten(self.structure, [leaf.is_large for leaf in self.leaves])
        paths = [path for path, is_large in jax.tree.leaves_with_path(flags) if is_large]
        return [getattr(path[-1], "name", "") if path else "" for path in paths]

    @property
    def sizes(self) -> list[int]:
        """The numbers per cell in each part."""
        return [self.rows, *(math.prod(leaf.shape) for leaf in self.leaves if leaf.is_large)]

    def parts(self, slots: int, slots_last: bool) -> list[Any]:
        """The shapes and types of the parts in a table."""
        floats = partial(jax.ShapeDtypeStruct, dtype=np.float64)
        matrix = SlotsLast(floats((self.rows, slots))) if slots_last else floats((slots, self.rows))
        return [matrix, *(floats((slots, *leaf.shape)) for leaf in self.leaves if leaf.is_large)]

    def unpack(self, parts: Sequence[Any]) -> Any:
        """Rebuild the record from parts that have their cells last."""
        matrix, large, row, leaves = parts[0], iter(parts[1:]), 0, []
        for shape, dtype, is_large in self.leaves:
            size = 0 if is_large else math.prod(shape)
            leaf = next(large) if is_large else matrix[row : row + size]
            if not isinstance(leaf, Resident):
                leaf = leaf.reshape(*shape, matrix.shape[-1]).astype(dtype, copy=False)
            leaves.append(leaf)
            row += size
        return jax.tree.unflatten(self.structure, leaves)

    def split(self, record: Any) -> tuple[list[Any], list[Any]]:
        """A record's small leaves, each as a block of rows, and its large leaves."""
        pairs = list(zip(self.structure.flatten_up_to(record), self.leaves, strict=True))
        small = [x.reshape(math.prod(y.shape), x.shape[-1]) for x, y in pairs if not y.is_large]
        return small, [x for x, leaf in pairs if leaf.is_large]


def gather(part: Part, slots: Array) -> Array:
    """Read these slots of a table's part into an array with the lanes last."""
    if isinstance(part, SlotsLast):
        return part.matrix.at[:, slots].get(mode="promise_in_bounds")
    return jnp.moveaxis(part.at[slots].get(mode="promise_in_bounds"), 0, -1)


def scatter(part: Part, slots: Array, values: Array | Resident) -> Part:
    """Write values that have the lanes last to these slots. A slot out of range is dropped."""
    if isinstance(values, Resident):  # the stage has written it in place
        return values.table
    if isinstance(part, SlotsLast):
        return SlotsLast(part.matrix.at[:, slots].set(values.astype(float), mode="drop"))
    return part.at[slots].set(jnp.moveaxis(values, -1, 0).astype(part.dtype), mode="drop")
