"""Derived values: parameters and initial values that the model computes from the others."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.dynamics.derivatives import Arrays, numpy_or_traced
from sweeps.dynamics.field import Dynamics
from sweeps.model import Model
from sweeps.model.definition import call_scalar


def derived_rows(model: Model) -> np.ndarray:
    """The indices of the derived values in a list of the states and then the parameters."""
    names = [*model.states, *model.params] if model.derived else []
    return np.array([names.index(name) for name in model.derived], int)


def derive(model: Model, initial: jax.Array, params: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One cell's initial values and parameters, with the derived ones computed."""
    n = len(initial)
    for row, function in zip(derived_rows(model), model.derived.values(), strict=True):
        value = call_scalar(model, function, 0.0, initial, params)
        if row < n:
            initial = initial.at[row].set(value)
        else:  # add a zero that keeps the parameter's derivative by itself at 1
            old = params[row - n]
            params = params.at[row - n].set(value + (old - jax.lax.stop_gradient(old)))
    return initial, params


@partial(numpy_or_traced, single_lane=True, by_params=True)
def derived_values(dynamics: Dynamics, initial: jax.Array, params: jax.Array) -> Arrays:
    """The model's derived values, and their Jacobian (derived, params, lanes)."""
    model = dynamics.model

    def one_lane(initial: jax.Array, params: jax.Array) -> Arrays:
        def values(params: jax.Array) -> jax.Array:
            return jnp.concatenate(derive(model, initial, params))[derived_rows(model)]

        return values(params), jax.jacrev(values)(params)

    return jax.vmap(one_lane, -1, -1)(initial, params)
