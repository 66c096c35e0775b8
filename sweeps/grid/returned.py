"""Checks of what a model's functions return while they are traced. `who` starts a sentence."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.errors import InputError, suggest
from sweeps.model import Model
from sweeps.model.definition import by_block
from sweeps.model.entries import Block

_NUMBERS = int | float | np.generic | np.ndarray | jax.Array


def per_state(model: Model, who: str, values: Any) -> list[jax.Array]:
    """One real value for each state, of its shape."""
    own = model.state_blocks
    kind = "value" if any(block.shape for block in own) else "number"
    fix = f"Return one {kind} for each of {', '.join(map(_shown, own))}, as a tuple, list or array."
    if not isinstance(values, _NUMBERS | tuple | list):
        kind = "nothing" if values is None else f"a {type(values).__name__}"
        raise InputError(f"{who} returns {kind}. {fix}")
    try:
        found = by_block(model, values)
    except (TypeError, ValueError):
        found = list(values)  # type: ignore[arg-type]
    shapes = [block.shape for block in own] if len(found) == len(own) else [()] * len(found)
    arrays = [_real(who, value, shape, fix) for value, shape in zip(found, shapes, strict=True)]
    if len(arrays) != len(own):
        count = f"{len(arrays)} value{'s' * (len(arrays) != 1)}"
        raise InputError(
            f"{who} returns {count} for {len(own)} state{'s' * (len(own) != 1)}. {fix}"
        )
    return arrays


def changed(model: Model, who: str, values: Any, before: Sequence[jax.Array]) -> list[jax.Array]:
    """All the states after an event, from a dict of those that jump."""
    own = model.state_blocks
    if not isinstance(values, Mapping):
        kind = "nothing" if values is None else f"a {type(values).__name__}"
        raise InputError(
            f"{who} returns {'a number' if isinstance(values, _NUMBERS) else kind}. "
            f'Return a dict of the states that jump, as in {{"{own[0].name}": 0.0}}.'
        )
    after, rows = dict(zip(own, before, strict=True)), list(model.states)
    for key, value in values.items():
        name = str(key).replace(" ", "")
        row = rows.index(name) if name in rows else -1
        block = next((b for b in own if b.name == name or b.start <= row < b.rows.stop), None)
        if block is None:
            fix = suggest(name, (b.name for b in own))
            if name in model.params:
                fix = "An event cannot change a parameter: make it a state whose derivative is 0."
            raise InputError(f'{who} sets "{key}", which is not a state. {fix}')
        if block.name == name:
            new = _real(who, value, block.shape, f"Give {_shown(block)} a value of its own shape.")
        else:
            entry = _real(who, value, (), f"Give {name} one number.")
            new = after[block].ravel().at[row - block.start].set(entry).reshape(block.shape)
        after[block] = new.astype(before[0].dtype)
    return list(after.values())


def one_number(who: str, value: Any, is_condition: bool) -> jax.Array:
    """A condition, a time or an initial value."""
    fix = "Return one number" + ", which rises through zero when the event fires" * is_condition
    found = _real(who, value, (), f"{fix}.")
    if is_condition and found.dtype == bool:
        raise InputError(f"{who} returns true or false. {fix}: write u.v - 30 for u.v > 30.")
    return found.astype(float)


def _real(who: str, value: Any, shape: tuple[int, ...], fix: str) -> jax.Array:
    """An array of this shape. One number stands for all its entries."""
    if shape and isinstance(value, tuple | list) and all(isinstance(x, _NUMBERS) for x in value):
        value = jnp.stack(jnp.broadcast_arrays(*value))
    if not isinstance(value, _NUMBERS):
        raise InputError(f"{who} returns a {type(value).__name__} among its values. {fix}")
    array = jnp.asarray(value)
    if array.ndim and array.shape != shape:
        raise InputError(f"{who} returns a value of shape {array.shape}. {fix}")
    if jnp.iscomplexobj(array):
        raise InputError(f"{who} returns a complex number. Make its two parts two states.")
    return jnp.broadcast_to(array, shape) if array.shape != shape else array


def _shown(block: Block) -> str:
    return f"{block.name} of shape {block.shape}" if block.shape else block.name
