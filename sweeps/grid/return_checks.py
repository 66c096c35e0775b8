"""Checks of what a model's functions return while they are traced.

`subject` names the function, and starts the error message.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.errors import InputError, suggest
from sweeps.model import Model
from sweeps.model.definition import by_block
from sweeps.model.entries import Block

_Numeric = int | float | np.generic | np.ndarray | jax.Array


def one_per_state(model: Model, subject: str, values: Any) -> list[jax.Array]:
    """Check that `values` has one real value of the right shape per state, and list them."""
    layout = model.state_blocks
    kind = "value" if any(block.shape for block in layout) else "number"
    states = ", ".join(map(_describe_block, layout))
    fix = f"Return one {kind} for each of {states}, as a tuple, list or array."
    if not isinstance(values, _Numeric | tuple | list):
        raise InputError(f"{subject} returns {_describe_type(values)}. {fix}")
    try:
        by_state = by_block(model, values)
    except (TypeError, ValueError):
        by_state = list(values)  # type: ignore[arg-type]
    if len(by_state) != len(layout):
        for value in by_state:  # a wrong value says more than a wrong count
            _real_array(subject, value, (), fix)
        returned, wanted = _counted(len(by_state), "value"), _counted(len(layout), "state")
        raise InputError(f"{subject} returns {returned} for {wanted}. {fix}")
    pairs = zip(by_state, layout, strict=True)
    return [_real_array(subject, value, block.shape, fix) for value, block in pairs]


def states_after_event(
    model: Model, subject: str, values: Any, before: Sequence[jax.Array]
) -> list[jax.Array]:
    """Check the dict of jumps that an event returns, and return all the states after them."""
    layout = model.state_blocks
    if not isinstance(values, Mapping):
        fix = f'Return a dict of the states that jump, as in {{"{layout[0].name}": 0.0}}.'
        raise InputError(f"{subject} returns {_describe_type(values)}. {fix}")
    after, rows = dict(zip(layout, before, strict=True)), list(model.states)
    for key, value in values.items():
        name = str(key).replace(" ", "")
        row = rows.index(name) if name in rows else -1
        block = next((b for b in layout if b.name == name or b.start <= row < b.rows.stop), None)
        if block is None:
            fix = suggest(name, (b.name for b in layout))
            if name in model.params:
                fix = "An event cannot change a parameter: make it a state whose derivative is 0."
            raise InputError(f'{subject} sets "{key}", which is not a state. {fix}')
        if block.name == name:
            fix = f"Give {_describe_block(block)} a value of its own shape."
            jumped = _real_array(subject, value, block.shape, fix)
        else:
            entry = _real_array(subject, value, (), f"Give {name} one number.")
            jumped = after[block].ravel().at[row - block.start].set(entry).reshape(block.shape)
        after[block] = jumped.astype(before[0].dtype)
    return list(after.values())


def one_number(subject: str, value: Any, is_condition: bool) -> jax.Array:
    """Check the value of a condition, a time or a derived initial value."""
    fix = "Return one number"
    if is_condition:
        fix += ", which rises through zero when the event fires"
    number = _real_array(subject, value, (), f"{fix}.")
    if is_condition and number.dtype == bool:
        raise InputError(f"{subject} returns true or false. {fix}: write u.v - 30 for u.v > 30.")
    return number.astype(float)


def _real_array(subject: str, value: Any, shape: tuple[int, ...], fix: str) -> jax.Array:
    """Check that a value is a real array of this shape. One number is broadcast to it."""
    if shape and isinstance(value, tuple | list) and all(isinstance(x, _Numeric) for x in value):
        value = jnp.stack(jnp.broadcast_arrays(*value))
    if not isinstance(value, _Numeric):
        raise InputError(f"{subject} returns a {type(value).__name__} among its values. {fix}")
    array = jnp.asarray(value)
    if array.ndim and array.shape != shape:
        raise InputError(f"{subject} returns a value of shape {array.shape}. {fix}")
    if jnp.iscomplexobj(array):
        raise InputError(f"{subject} returns a complex number. Make its two parts two states.")
    return jnp.broadcast_to(array, shape) if array.shape != shape else array


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _describe_type(value: Any) -> str:
    if isinstance(value, _Numeric):
        return "a number"
    return "nothing" if value is None else f"a {type(value).__name__}"


def _describe_block(block: Block) -> str:
    return f"{block.name} of shape {block.shape}" if block.shape else block.name
