"""A graph's nodes as a JAX computation, which can be compiled and differentiated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.dynamics.graph import NUMPY_OPS, SMOOTH, Graph, Opaque

_MAX_INTEGER_POWER = 2**31  # below this, a whole exponent is taken by multiplying


class ModelArgs(NamedTuple):
    """The arguments of a model's functions in one lane."""

    t: Array
    u: Sequence[Array] | Array
    p: Sequence[Array]
    past: Any  # the states one delay ago, per delay; None if the past is the present


def evaluate(graph: Graph, targets: Sequence[int], at: ModelArgs, sides: Array) -> list[Array]:
    """Evaluate the `targets` at a point, given the side of each switching surface."""
    slots = [at.u, *(() if at.past is None else at.past)]
    values: dict[int, Any] = {}
    opaque_results: dict[tuple[Opaque, tuple[int, ...]], list[Array]] = {}
    for number in graph.needed_for(targets):
        op, arguments, value = graph.nodes[number]
        args = [values[arg] for arg in arguments]
        if op == "pow" and isinstance(args[1], float) and abs(args[1]) < _MAX_INTEGER_POWER:
            args[1] = int(args[1]) if args[1].is_integer() else args[1]
        match op:
            case "const":
                values[number] = value
            case "t":
                values[number] = at.t
            case "param":
                values[number] = at.p[value]
            case "state":
                slot, row = value
                values[number] = slots[slot][row]
            case "side":
                values[number] = sides[value]
            case "opaque":
                operation, position = value
                if (operation, arguments) not in opaque_results:
                    opaque_results[operation, arguments] = operation.function(args)
                values[number] = opaque_results[operation, arguments][position]
            case _:
                values[number] = _JAX_OPERATIONS[op](*args)
    return [jnp.asarray(values[target], float) for target in targets]


def _select(index: Array, *cases: Array) -> Array:
    if len(cases) == 2:
        return jnp.where(index > 0, cases[1], cases[0])
    return jnp.array(cases).at[index.astype(int)].get(mode="clip")


def _blend(side: Array, below: Array, above: Array) -> Array:
    """Interpolate between the two sides of a surface. A side of weight 0 may be NaN or inf."""
    below = jnp.where((side < 1) | jnp.isfinite(below), below, above)
    above = jnp.where((side > 0) | jnp.isfinite(above), above, below)
    return (1 - side) * below + side * above


# JAX's function of the same name as NumPy's, except that truth values must be numbers.
_JAX_OPERATIONS: dict[str, Any] = {
    op: getattr(lax, op) if op in SMOOTH else getattr(jnp, ufunc.__name__)
    for op, ufunc in NUMPY_OPS.items()
} | {
    "lt": lambda a, b: 1.0 * (a < b),
    "eq": lambda a, b: 1.0 * (a == b),
    "select": _select,
    "blend": _blend,
}
