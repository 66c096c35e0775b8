"""How a record lies in the table of cells on a device."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.stages import Resident

LARGE = 256  # numbers per cell: such a leaf is an array of its own, moved only where it is used


@dataclass(frozen=True)
class Layout:
    """The shapes of a tree of per-lane arrays.

    Its parts have the cells first: a matrix of the small leaves, then each large one.
    """

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree, lambda leaf: isinstance(leaf, Resident))
        shapes = (x.table.shape[1:] if isinstance(x, Resident) else x.shape[:-1] for x in leaves)
        types = (np.dtype(getattr(x, "dtype", float)) for x in leaves)
        return cls(structure, tuple(zip(shapes, types, strict=True)))

    @property
    def large(self) -> list[bool]:
        return [math.prod(shape) > LARGE for shape, _ in self.leaves]

    @property
    def names(self) -> list[str]:
        """The last name in the path of each part but the first."""
        numbered = jax.tree.unflatten(self.structure, range(len(self.leaves)))
        paths = jax.tree.leaves_with_path(numbered)
        return [getattr(path[-1], "name", "") if path else "" for path, i in paths if self.large[i]]

    def shapes(self, cells: int) -> list[tuple[int, ...]]:
        """Those of the parts."""
        own = [(cells, *shape) for shape, _ in self.leaves if math.prod(shape) > LARGE]
        rows = sum(size for shape, _ in self.leaves if (size := math.prod(shape)) <= LARGE)
        return [(cells, rows), *own]

    def unpack(self, parts: Any) -> Any:
        """The tree, from parts that have their cells last."""
        rows, large = 0, iter(parts[1:])
        leaves = []
        for (shape, dtype), is_large in zip(self.leaves, self.large, strict=True):
            size = math.prod(shape) * (not is_large)
            leaf = next(large) if is_large else parts[0][rows : rows + size]
            if not isinstance(leaf, Resident):
                leaf = leaf.reshape(*shape, parts[0].shape[-1]).astype(dtype, copy=False)
            leaves.append(leaf)
            rows += size
        return jax.tree.unflatten(self.structure, leaves)

    def split(self, tree: Any) -> tuple[list[Any], list[Any]]:
        """The small leaves as blocks of rows, and the large leaves."""
        pairs = list(zip(self.structure.flatten_up_to(tree), self.large, strict=True))
        small = [leaf for leaf, large in pairs if not large]
        rows = [leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]) for leaf in small]
        return rows, [leaf for leaf, large in pairs if large]


def gather(part: Array, index: Array) -> Array:
    """These cells of a part, with the lanes last."""
    return jnp.moveaxis(part.at[index].get(mode="promise_in_bounds"), 0, -1)


def scatter(part: Array, index: Array, lanes: Array) -> Array:
    """The inverse, for one part."""
    return part.at[index].set(jnp.moveaxis(lanes, -1, 0).astype(part.dtype), mode="drop")


def store(parts: Any, index: Array, lanes: Any) -> Any:
    """The parts of some records, with these lanes in place."""
    return jax.tree.map(
        lambda part, x: x.table if isinstance(x, Resident) else scatter(part, index, x),
        parts,
        lanes,
    )
