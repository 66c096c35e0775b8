"""Parameters and initial values as the arguments of a JAX function, where they may be traced."""

import reprlib
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.errors import InputError
from sweeps.grid import names
from sweeps.model import Model


def given_values(model: Model, given: object, place: str, *, initial: bool) -> dict[str, jax.Array]:
    """The values of a dict or named tuple, by the model's names for them or for their entries."""
    given = given._asdict() if hasattr(given, "_asdict") else {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f'{place} is {reprlib.repr(given)}. Give a dict: {{"name": 1.0, ...}}.')
    blocks = model.state_blocks if initial else model.param_blocks
    find = names.state if initial else names.parameter
    values = {}
    for key, value in given.items():
        name = names.find(str(key), [block.name for block in blocks])
        name = name or find(model, str(key), place).name
        shape = model.shapes.get(name, ())
        try:
            with jax.ensure_compile_time_eval():
                array = (
                    None if value is None or isinstance(value, str) else jnp.asarray(value, float)
                )
        except (TypeError, ValueError):
            array = None
        if array is None or array.shape != shape:
            wanted = f"an array of shape {shape}" if shape else "one number"
            raise InputError(
                f"{place} has {key} = {reprlib.repr(value)}. Give {wanted}, and use jax.vmap for "
                "many."
            )
        values[name] = array
    return values


def with_defaults(
    model: Model, given: Mapping[str, jax.Array], *, initial: bool
) -> list[jax.Array]:
    """A value for each state, or for each parameter, as it was declared."""
    defaults = np.array(list((model.states if initial else model.params).values()))
    blocks = model.state_blocks if initial else model.param_blocks
    with jax.ensure_compile_time_eval():
        values = {b.name: jnp.asarray(defaults[b.rows].reshape(b.shape)) for b in blocks}
        for name, value in given.items():
            array, _, entry = name.removesuffix("]").partition("[")
            if array in values:
                index = tuple(map(int, entry.split(","))) if entry else ...
                values[array] = values[array].at[index].set(value) if entry else value
    return list(values.values())
