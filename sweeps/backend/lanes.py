"""Helpers for trees of arrays whose last axis, the lanes, has one entry for each cell."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweeps.backend import compiler


def fence(values: Any) -> Any:
    """Have XLA compute these values once and store them, not fuse them into each of their uses."""
    return values if compiler.is_tracing() else lax.optimization_barrier(values)


def take(tree: Any, index: np.ndarray) -> Any:
    """The chosen cells (a mask or indices) of every array. Choosing all in order copies nothing."""
    if index.dtype == bool:
        return tree if index.all() else take(tree, np.flatnonzero(index))
    leaves = jax.tree.leaves(tree)
    if leaves and len(index) == leaves[0].shape[-1] and (np.diff(index) == 1).all():
        return tree
    return jax.tree.map(lambda leaf: np.take(leaf, index, axis=-1), tree)


def distinct_columns(columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct column with a mask of its occurrences. Each costs a pass over all."""
    remaining = np.ones(columns.shape[1], bool)
    while remaining.any():
        column = columns[:, remaining.argmax()]
        same = (columns == column[:, None]).all(axis=0)
        yield column, same
        remaining &= ~same


def join(trees: list[Any]) -> Any:
    """Concatenate trees of one structure along their lanes."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *trees)


def choose(mask: Any, new: Any, old: Any) -> Any:
    """`new` in the lanes of the mask and `old` elsewhere, for every array in a tree."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)
