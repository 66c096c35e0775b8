"""Arrays among the states and parameters of a model.

Only the user's functions see whole arrays. Everywhere else each entry, such as `x[0]`, is a state
or parameter with a name and a row in the state or parameter vector.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

Shapes = Mapping[str, tuple[int, ...]]


class Block(NamedTuple):
    """A state or parameter as it was declared, and the rows of the vector that it fills."""

    name: str
    start: int
    shape: tuple[int, ...]

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


def entries(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's entries, with the last index running fastest."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, at))}]" for at in itertools.product(*map(range, shape))]


def expand_arrays(names: Iterable[str], shapes: Shapes) -> tuple[str, ...]:
    """The names, with that of each array replaced by the names of its entries."""
    return tuple(entry for name in names for entry in entries(name, shapes.get(name, ())))


# Gathers the names of rows into the declared states or parameters, undoing the function above.
# The fingerprint of a model that calls another `Model` hashes `Block`, and this function with its
# docstring, so editing either changes stored hashes.
def blocks(names: Sequence[str], shapes: Shapes) -> tuple[Block, ...]:
    """The inverse."""
    declared, row = [], 0
    while row < len(names):
        name = array if (array := names[row].partition("[")[0]) in shapes else names[row]
        declared.append(Block(name, row, shapes.get(name, ())))
        row = declared[-1].rows.stop
    return tuple(declared)


def rows_to_blocks(layout: Sequence[Block], values: Any) -> list[Any]:
    """Regroup a vector or sequence with one value per row into one value per block."""
    if not any(block.shape for block in layout):
        return list(values)
    import jax.numpy as jnp

    return [
        jnp.asarray(values[block.rows]).reshape(block.shape) if block.shape else values[block.start]
        for block in layout
    ]


def blocks_to_rows(layout: Sequence[Block], values: Sequence[Any]) -> Any:
    """Flatten one value per block into a JAX vector with one value per row."""
    import jax.numpy as jnp

    pairs = zip(layout, values, strict=True)
    parts = [jnp.broadcast_to(jnp.asarray(x, float), block.shape).ravel() for block, x in pairs]
    return jnp.concatenate(parts)
