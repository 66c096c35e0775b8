"""Make a function divide by each denominator once.

XLA computes every output of a model in a loop of its own, and repeats in each the divisions that
they share; derivatives add more. Divisions are most of a step's cost, so each is replaced by a
product with a reciprocal that is stored, and whose derivative needs no further division.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from sweeps.numerics.lanes import fence


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    return fence(1 / x)


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse = reciprocal(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


def dividing_once(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, up to rounding."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    known |= zip(jaxpr.invars, jax.tree.leaves(args), strict=True)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        values, primitive = [read(atom) for atom in eqn.invars], eqn.primitive
        if primitive is lax.div_p and _is_varying_float(eqn.invars[1]):
            result = values[0] * reciprocal(values[1])
        else:
            result = primitive.bind(*values, **primitive.get_bind_params(eqn.params))
        known |= zip(eqn.outvars, result if primitive.multiple_results else [result], strict=True)
    return jax.tree.unflatten(jax.tree.structure(shape), [read(atom) for atom in jaxpr.outvars])


def _is_varying_float(atom: Any) -> bool:
    return not isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)
