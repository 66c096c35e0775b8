"""Arrays among a model's states and parameters. Everywhere else they are their entries, `x[0]`."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

Shapes = Mapping[str, tuple[int, ...]]


class Block(NamedTuple):
    """A state or a parameter as it was declared, and the rows that it fills."""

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


def spread(names: Iterable[str], shapes: Shapes) -> tuple[str, ...]:
    """The names with each array's entries in its place."""
    return tuple(entry for name in names for entry in entries(name, shapes.get(name, ())))


def blocks(names: Sequence[str], shapes: Shapes) -> tuple[Block, ...]:
    """The inverse."""
    found, row = [], 0
    while row < len(names):
        name = array if (array := names[row].partition("[")[0]) in shapes else names[row]
        found.append(Block(name, row, shapes.get(name, ())))
        row = found[-1].rows.stop
    return tuple(found)


def grouped(own: Sequence[Block], values: Any) -> list[Any]:
    """One value for each block, from an array or a sequence with one for each row."""
    if not any(block.shape for block in own):
        return list(values)
    import jax.numpy as jnp

    return [
        jnp.asarray(values[block.rows]).reshape(block.shape) if block.shape else values[block.start]
        for block in own
    ]


def in_rows(own: Sequence[Block], values: Sequence[Any]) -> Any:
    """The inverse, as one JAX array."""
    import jax.numpy as jnp

    pairs = zip(own, values, strict=True)
    return jnp.concatenate(
        [jnp.broadcast_to(jnp.asarray(x, float), block.shape).ravel() for block, x in pairs]
    )
