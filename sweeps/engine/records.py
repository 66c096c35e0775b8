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
from sweeps.stages import Resident

LARGE = 256  # numbers per cell: such a leaf is an array of its own, moved only where it is used
_IN_ONE_LOOP = 5  # parts: XLA launches up to eight kernels of a loop without scheduling them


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


def store(parts: Any, index: Array, lanes: Any, count: Array | None) -> Any:
    """The parts of some records, with these lanes in place.

    Given their `count`, it goes by rows, in fewer kernels than XLA's lighter compiler would.
    """
    found, structure = jax.tree.flatten(parts)
    own = jax.tree.leaves(lanes, lambda x: isinstance(x, Resident))
    found = [
        x.table if isinstance(x, Resident) else part for part, x in zip(found, own, strict=True)
    ]
    moved = [i for i, x in enumerate(own) if not isinstance(x, Resident)]

    def one_row(new: list[Array], i: Array, parts: list[Array]) -> list[Array]:
        rows = (lax.dynamic_index_in_dim(x, i, 0, False).astype(float) for x in new)
        at = lax.dynamic_index_in_dim(index, i, 0, False).astype(np.uint32)
        return [
            lax.dynamic_update_index_in_dim(x, row, at, 0)
            for x, row in zip(parts, rows, strict=True)
        ]

    for first in range(0, len(moved), _IN_ONE_LOOP):
        some = moved[first : first + _IN_ONE_LOOP]
        if count is None:
            done = [scatter(found[i], index, own[i]) for i in some]
        else:
            new = [fence(jnp.moveaxis(own[i], -1, 0)) for i in some]
            end = jnp.minimum(count, len(index)).astype(np.uint32)
            done = lax.fori_loop(np.uint32(0), end, partial(one_row, new), [found[i] for i in some])
        for i, part in zip(some, done, strict=True):
            found[i] = part
    return jax.tree.unflatten(structure, found)
