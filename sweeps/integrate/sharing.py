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
from jax.extend.core import JaxprEqn, Literal

from sweeps.numerics.lanes import stacked


@jax.custom_jvp
def reciprocals(values: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(stacked([1 / value for value in values]))


@reciprocals.defjvp
def _reciprocals_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverses = reciprocals(*primals)
    return inverses, tuple(-(t * x) * x for t, x in zip(*tangents, inverses, strict=True))


def dividing_once(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, up to rounding."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    known |= zip(jaxpr.invars, jax.tree.leaves(args), strict=True)

    inverted: dict[Any, Array] = {}

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    waiting = list(jaxpr.eqns)
    while waiting:
        # All the denominators that can be had without a further division share one loop.
        later, inverses = [], {}
        for eqn in waiting:
            if _divides(eqn) and eqn.invars[1] not in inverted:
                if eqn.invars[1] in known:
                    inverses[eqn.invars[1]] = known[eqn.invars[1]]
                later.append(eqn)
            elif not all(isinstance(atom, Literal) or atom in known for atom in eqn.invars):
                later.append(eqn)
            elif _divides(eqn):
                known[eqn.outvars[0]] = read(eqn.invars[0]) * inverted[eqn.invars[1]]
            else:
                primitive = eqn.primitive
                result = primitive.bind(
                    *map(read, eqn.invars), **primitive.get_bind_params(eqn.params)
                )
                known |= zip(
                    eqn.outvars, result if primitive.multiple_results else [result], strict=True
                )
        for size in dict.fromkeys(value.shape for value in inverses.values()):
            own = {atom: value for atom, value in inverses.items() if value.shape == size}
            inverted |= zip(own, reciprocals(tuple(own.values())), strict=True)
        waiting = later
    return jax.tree.unflatten(jax.tree.structure(shape), [read(atom) for atom in jaxpr.outvars])


def _divides(eqn: JaxprEqn) -> bool:
    """Whether by a float that is not a constant."""
    if eqn.primitive is not lax.div_p or isinstance(eqn.invars[1], Literal):
        return False
    return getattr(eqn.invars[1].aval, "dtype", None) == jnp.float64
