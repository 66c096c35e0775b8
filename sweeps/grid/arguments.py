"""The `params` and `initial` arguments of `solve` and `equilibrium`, which JAX may be tracing."""

import reprlib
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.errors import InputError
from sweeps.grid import names
from sweeps.model import Model


def read_arguments(
    model: Model, given: object, place: str, *, initial: bool
) -> dict[str, jax.Array]:
    """Check a dict or named tuple of parameters, or of `initial` values, and key it by model name.

    A key may name a whole array or one of its entries.
    """
    if given is None:
        return {}
    given = given._asdict() if hasattr(given, "_asdict") else given
    if not isinstance(given, Mapping):
        raise InputError(f'{place} is {reprlib.repr(given)}. Give a dict: {{"name": 1.0, ...}}.')
    blocks = model.state_blocks if initial else model.param_blocks
    find_entry = names.state if initial else names.parameter
    values = {}
    for key, value in given.items():
        name = names.find(str(key), [block.name for block in blocks])
        name = name or find_entry(model, str(key), place).name
        shape = model.shapes.get(name, ())
        try:
            with jax.ensure_compile_time_eval():
                is_numeric = value is not None and not isinstance(value, str)
                array = jnp.asarray(value, float) if is_numeric else None
        except (TypeError, ValueError):
            array = None
        if array is None or array.shape != shape:
            wanted = f"an array of shape {shape}" if shape else "one number"
            message = f"{place} has {key} = {reprlib.repr(value)}."
            raise InputError(f"{message} Give {wanted}, and use jax.vmap for many.")
        values[name] = array
    return values


def with_defaults(
    model: Model, given: Mapping[str, jax.Array], *, initial: bool
) -> list[jax.Array]:
    """One array per declared state (if `initial`) or parameter: the given value, or the default."""
    defaults = np.array(list((model.states if initial else model.params).values()))
    blocks = model.state_blocks if initial else model.param_blocks
    with jax.ensure_compile_time_eval():
        values = {b.name: jnp.asarray(defaults[b.rows].reshape(b.shape)) for b in blocks}
        for name, value in given.items():
            array, _, entry = name.removesuffix("]").partition("[")
            if array in values and entry:
                values[array] = values[array].at[tuple(map(int, entry.split(",")))].set(value)
            elif array in values:
                values[array] = value
    return list(values.values())
