"""How a record lies in the table of cells on a device."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.numerics.lanes import fence

LARGE = 256  # numbers per cell: such a leaf is an array of its own, moved only where it is used
_IN_ONE_LOOP = 5  # parts: XLA launches up to eight kernels of a loop without scheduling them

Parts = tuple[Array, ...]
"""A record's arrays, with the cells first: a matrix of the small leaves, then each large one."""


@dataclass(frozen=True)
class Layout:
    """The shapes of a tree of per-lane arrays."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape[:-1], np.dtype(leaf.dtype)) for leaf in leaves))

    @property
    def large(self) -> list[bool]:
        return [math.prod(shape) > LARGE for shape, _ in self.leaves]

    def shapes(self, cells: int) -> list[tuple[int, ...]]:
        """Those of the parts."""
        own = [
            (cells, *shape)
            for (shape, _), large in zip(self.leaves, self.large, strict=False)
            if large
        ]
        rows = sum(
            math.prod(shape)
            for (shape, _), large in zip(self.leaves, self.large, strict=False)
            if not large
        )
        return [(cells, rows), *own]

    def unpack(self, parts: Any) -> Any:
        """The tree, from parts that have their cells last."""
        rows, large = 0, iter(parts[1:])
        leaves = []
        for (shape, dtype), is_large in zip(self.leaves, self.large, strict=True):
            size = math.prod(shape) * (not is_large)
            leaf = next(large) if is_large else parts[0][rows : rows + size]
            leaves.append(leaf.reshape(*shape, parts[0].shape[-1]).astype(dtype, copy=False))
            rows += size
        return jax.tree.unflatten(self.structure, leaves)

    def split(self, tree: Any) -> tuple[list[Any], list[Any]]:
        """The small leaves as blocks of rows, and the large leaves."""
        pairs = list(zip(self.structure.flatten_up_to(tree), self.large, strict=True))
        small = [leaf for leaf, large in pairs if not large]
        rows = [leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]) for leaf in small]
        return rows, [leaf for leaf, large in pairs if large]


def gather(parts: Parts, index: Array) -> Parts:
    """These cells' parts, with the lanes last."""
    small, *large = (
        jnp.moveaxis(part.at[index].get(mode="promise_in_bounds"), 0, -1) for part in parts
    )
    return fence(small), *large


def scatter(part: Array, index: Array, lanes: Array) -> Array:
    """The inverse, for one part."""
    return part.at[index].set(jnp.moveaxis(lanes, -1, 0).astype(part.dtype), mode="drop")


def store_in_turn(parts: Any, index: Array, lanes: Any, count: Array) -> Any:
    """Scatter a tree's first lanes row by row, in fewer kernels than XLA's lighter compiler would."""
    old, structure = jax.tree.flatten(parts)
    new = [fence(jnp.moveaxis(own, -1, 0)) for own in jax.tree.leaves(lanes)]

    def store(own: list[Array], i: Array, parts: list[Array]) -> list[Array]:
        rows = (lax.dynamic_index_in_dim(x, i, 0, False) for x in own)
        at = lax.dynamic_index_in_dim(index, i, 0, False).astype(np.uint32)
        return [
            lax.dynamic_update_index_in_dim(x, row, at, 0)
            for x, row in zip(parts, rows, strict=True)
        ]

    ends = np.uint32(0), jnp.minimum(count, len(index)).astype(np.uint32)
    for first in range(0, len(old), _IN_ONE_LOOP):
        some = slice(first, first + _IN_ONE_LOOP)
        old[some] = lax.fori_loop(*ends, partial(store, new[some]), old[some])
    return jax.tree.unflatten(structure, old)
