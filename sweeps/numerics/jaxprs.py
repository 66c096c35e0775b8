"""The parts of a traced equation that JAX's versions lay out differently."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Primitive

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


def bind(primitive: Primitive, params: Mapping[str, Any], args: Sequence[Any]) -> list[Any]:
    """Apply a primitive with an equation's parameters. One result comes in a list too."""
    results = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def called(eqn: JaxprEqn) -> Any:
    """The jaxpr, open or closed, that the equation only calls. None for any other equation."""
    if eqn.primitive.name == "call_hi_primitive":  # such as `einsum`, after JAX 0.10
        expand = partial(eqn.primitive.to_lojax, **eqn.params)
        return jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars))
    if eqn.primitive.name in _CALLS:
        return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    return None


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """How many operands are fixed, and how many are carried. The rest have a row for each pass."""
    if "num_carry" in scan.params:  # JAX 0.10
        return scan.params["num_consts"], scan.params["num_carry"]
    fixed, carried, _ = scan.params["ft_in"].unpack()
    return len(fixed), len(carried)
