"""Reverse-mode derivatives of a function that JAX can differentiate only in forward mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Function = Callable[..., Any]


def by_jacobians(
    values: Function, differentiable: Function, check: Callable[[int], None], order: int = 1
) -> Function:
    """`values`, with the derivatives of `differentiable`, in either mode and to any order.

    JAX cannot run a loop of unknown length backwards. So the whole Jacobian is computed forwards,
    by just the arguments that are being varied. A product with it is linear, and JAX can transpose
    that. `check` is told each order of derivative that is asked for, and may refuse it by raising.
    """
    function = jax.custom_jvp(values)

    def rule(arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        check(order)
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def twice(*arguments: Array) -> tuple[Any, Any]:
            result = differentiable(*arguments)
            return result, result

        with_jacobians = jax.jacfwd(twice, varied, has_aux=True)
        jacobians, result = by_jacobians(with_jacobians, with_jacobians, check, order + 1)(
            *arguments
        )

        def change(_: Array, by_argument: tuple[Array, ...]) -> Any:
            pairs = zip(by_argument, varied, strict=True)
            return sum(jnp.tensordot(slopes, tangents[i], tangents[i].ndim) for slopes, i in pairs)

        return result, jax.tree.map(change, result, jacobians)

    function.defjvp(rule, symbolic_zeros=True)
    return function
