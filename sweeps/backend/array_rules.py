"""JAX's primitives that only rearrange or combine entries, on NumPy arrays of any objects.

They serve the walks over a jaxpr that stand for each entry by a symbol of their own.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

# The binary primitive that each of these applies along some axes.
_NUMERIC_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
ACCUMULATIONS = {f"cum{name}": op for name, op in _NUMERIC_FOLDS.items()}
REDUCTIONS = {f"reduce_{name}": op for name, op in _NUMERIC_FOLDS.items()}
REDUCTIONS |= {"reduce_and": "and", "reduce_or": "or"}


def view(x: np.ndarray, *index: Any) -> np.ndarray:
    """Index the first axes of `x`. The result is an array even where no axis is left."""
    return x[(*index, ...)]


def accumulate(function: Callable[[Any, Any], Any], eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    """Apply one of the `ACCUMULATIONS`, given its binary function."""
    flip = partial(np.flip, axis=eqn.params["axis"] if eqn.params["reverse"] else ())
    return flip(np.frompyfunc(function, 2, 1).accumulate(flip(x), eqn.params["axis"]))


def as_matrices(x: np.ndarray, summed: Sequence[int], batch: Sequence[int] = ()) -> np.ndarray:
    """Regroup the axes of an operand of a sum or a `dot_general` as (batch, free, summed)."""
    free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
    sizes = (math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed))
    return x.transpose([*batch, *free, *summed]).reshape(*sizes)


def _broadcast(eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]  # in any order
    new_axes = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(axes)), new_axes), shape).copy()


def _reshape(eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    order = eqn.params["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(eqn.params["new_sizes"])


def _slice(eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    starts, limits = eqn.params["start_indices"], eqn.params["limit_indices"]
    return view(x, *map(slice, starts, limits, eqn.params["strides"] or [1] * x.ndim))


def _unstack(eqn: JaxprEqn, x: np.ndarray) -> list[np.ndarray]:
    x = np.moveaxis(x, eqn.params["axis"], 0)
    return [view(x, i) for i in range(len(x))]


# Each returns a sequence if its primitive has `multiple_results`, and otherwise an array.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "stop_gradient"), lambda eqn, x: x),
    "optimization_barrier": lambda eqn, *arrays: arrays,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "unstack": _unstack,
    "squeeze": lambda eqn, x: x.squeeze(tuple(eqn.params["dimensions"])),
    "transpose": lambda eqn, x: x.transpose(eqn.params["permutation"]),
    "rev": lambda eqn, x: np.flip(x, eqn.params["dimensions"]),
    "concatenate": lambda eqn, *arrays: np.concatenate(arrays, eqn.params["dimension"]),
    "stack": lambda eqn, *arrays: np.stack(arrays, eqn.params["axis"]),
    "split": lambda eqn, x: np.split(x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]),
    "tile": lambda eqn, x: np.tile(x, eqn.params["reps"]),
}
