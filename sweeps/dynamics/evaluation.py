"""A graph's nodes as a JAX computation, which can be compiled and differentiated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.dynamics.graph import SMOOTH, Graph, Opaque

_WHOLE_POWERS = 2**31  # below this, a whole exponent is taken by multiplying
_RULES: dict[str, Any] = {name: getattr(lax, name) for name in SMOOTH} | {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "pow": jnp.power,
    "abs": jnp.abs,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "floor": jnp.floor,
    "round": jnp.rint,
    "mod": jnp.mod,
    "lt": lambda a, b: 1.0 * (a < b),
    "eq": lambda a, b: 1.0 * (a == b),
}


class Point(NamedTuple):
    """Where one lane's equations are evaluated."""

    t: Array
    u: Sequence[Array] | Array
    p: Sequence[Array]
    past: Any  # the states one delay ago, per delay; None if the past is the present


def evaluate(graph: Graph, targets: Sequence[int], at: Point, sides: Array) -> list[Array]:
    """The values of some nodes, in one lane."""
    slots = [at.u, *(() if at.past is None else at.past)]
    values: dict[int, Any] = {}
    applied: dict[tuple[Opaque, tuple[int, ...]], list[Array]] = {}
    for number in graph.needed_for(targets):
        op, arguments, value = graph.nodes[number]
        args = [values[arg] for arg in arguments]
        if op == "pow" and isinstance(args[1], float) and abs(args[1]) < _WHOLE_POWERS:
            args[1] = int(args[1]) if args[1].is_integer() else args[1]
        match op:
            case "const":
                values[number] = value
            case "t":
                values[number] = at.t
            case "param":
                values[number] = at.p[value]
            case "state":
                values[number] = slots[value[0]][value[1]]
            case "side":
                values[number] = sides[value]
            case "opaque":
                operation, position = value
                if (operation, arguments) not in applied:
                    applied[operation, arguments] = operation.function(args)
                values[number] = applied[operation, arguments][position]
            case "select":
                values[number] = _selected(*args)
            case "blend":
                values[number] = _blended(*args)
            case _:
                values[number] = _RULES[op](*args)
    return [jnp.asarray(values[target], float) for target in targets]


def _selected(index: Array, *cases: Array) -> Array:
    if len(cases) == 2:
        return jnp.where(index > 0, cases[1], cases[0])
    return jnp.array(cases).at[index.astype(int)].get(mode="clip")


def _blended(side: Array, below: Array, above: Array) -> Array:
    """A side that has no weight may be undefined."""
    below = jnp.where((side < 1) | jnp.isfinite(below), below, above)
    above = jnp.where((side > 0) | jnp.isfinite(above), above, below)
    return (1 - side) * below + side * above
