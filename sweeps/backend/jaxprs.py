"""The one interpreter of jaxprs, and the details of primitives that differ by JAX's version."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Primitive, jaxprs_in_params

from sweeps.backend.array_rules import ACCUMULATIONS, REDUCTIONS

_T = TypeVar("_T")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_HIGH_LEVEL_CALL = "call_hi_primitive"  # such as `einsum`, after JAX 0.10
_FORMULAS: dict[str, Callable[..., Array]] = {  # the primitives of JAX 0.12 that older ones express
    "log2": lambda x: jnp.log(x) / math.log(2),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *coefficients: reduce(
        lambda total, a: total * x + a, jnp.broadcast_arrays(x, *coefficients)[:0:-1]
    ),
}
_EXPANDED = frozenset((*_CALLS, *_FORMULAS, _HIGH_LEVEL_CALL))
_INDEXING = "dimension_numbers mode indices_are_sorted unique_indices"
_SCATTERS = ("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
_PARAMETERS = {
    # Each primitive's parameters that the rules take into account, or that cannot change a value.
    **dict.fromkeys(REDUCTIONS, "axes"),
    **dict.fromkeys(ACCUMULATIONS, "axis reverse"),
    **dict.fromkeys(_SCATTERS, f"{_INDEXING} update_jaxpr update_consts"),
    **dict.fromkeys(("argmax", "argmin"), "axes index_dtype"),
    **dict.fromkeys(("empty", "empty2"), "shape dtype memory_space"),
    **dict.fromkeys(("rev", "squeeze"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "conj": "input_dtype",
    "convert_element_type": "new_dtype weak_type",
    "device_put": "devices srcs copy_semantics",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} slice_sizes fill_value",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reshape": "new_sizes dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "sizes axis",
    "tile": "reps",
    "transpose": "permutation",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}


def interpret(
    traced: Any,
    inputs: Sequence[_T],
    constant: Callable[[Any, Any], _T],
    rule: Callable[[JaxprEqn, list[_T]], Sequence[_T]],
    inline: Callable[[JaxprEqn], bool] = lambda call: True,
) -> list[_T]:
    """Evaluate a jaxpr, open or closed, on values of any kind, and return its outputs.

    `constant(array, aval)` makes a value of a literal or a constant, and `rule(eqn, operands)`
    gives an equation's results. A call is walked into, unless `inline` leaves it to the rule.
    """
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, array in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
        values[variable] = constant(array, variable.aval)

    def read(atom: Any) -> _T:
        if isinstance(atom, Literal):
            return constant(np.asarray(atom.val, dtype_of(atom)), atom.aval)
        return values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if _is_call(eqn) and inline(eqn):
            results: Sequence[_T] = interpret(called(eqn), operands, constant, rule, inline)
        else:
            results = rule(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(primitive: Primitive, params: Mapping[str, Any], args: Sequence[Any]) -> list[Any]:
    """Apply a primitive with an equation's parameters. One result comes in a list too."""
    if _is_scatter_apply(primitive, params):
        return [_scatter_apply(params, *args)]
    results = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _is_call(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in _EXPANDED or _is_scatter_apply(eqn.primitive, eqn.params)


def called(eqn: JaxprEqn) -> Any:
    """The jaxpr, open or closed, that a call stands for."""
    if eqn.primitive.name in _CALLS:
        return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    if eqn.primitive.name in _FORMULAS:
        expand = _FORMULAS[eqn.primitive.name]
    elif eqn.primitive.name == _HIGH_LEVEL_CALL:
        expand = partial(eqn.primitive.to_lojax, **eqn.params)
    else:
        expand = partial(_scatter_apply, eqn.params)
    return jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars))


def dtype_of(atom: Any) -> Any:
    """The type of the entries of a jaxpr's variable or literal, or None if it is no array."""
    return getattr(atom.aval, "dtype", None)


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def unknown_parameter(eqn: JaxprEqn) -> str | None:
    """The name of a parameter that is set but that the rules ignore, so that none may be used."""
    known = ["accuracy", *_PARAMETERS.get(eqn.primitive.name, "").split()]  # it only moves rounding
    given = (name for name, value in eqn.params.items() if value is not None)
    return next((name for name in given if name not in known and "sharding" not in name), None)


def nested_equations(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    """The equation, and all those in the calls, branches and loops within it."""
    yield eqn
    for body in [called(eqn)] if _is_call(eqn) else jaxprs_in_params(eqn.params):
        for each in body.eqns:
            yield from nested_equations(each)


def is_remainder(eqn: JaxprEqn) -> bool:
    """Whether an equation calls `jnp.remainder`, which is `%`, and not another of that name."""
    if eqn.params.get("name") != "remainder" or len(eqn.invars) != 2:
        return False

    def operations(call: JaxprEqn) -> list[str]:
        names = (each.primitive.name for each in nested_equations(call))
        return [name for name in names if name not in ("convert_element_type", "broadcast_in_dim")]

    genuine = jax.make_jaxpr(jnp.remainder)(1, jax.ShapeDtypeStruct((), dtype_of(eqn.outvars[0])))
    return operations(eqn) == operations(genuine.eqns[-1])


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """The numbers of a scan's constant and carried operands. The rest have a row for each pass."""
    if "num_carry" in scan.params:  # JAX 0.10
        return scan.params["num_consts"], scan.params["num_carry"]
    fixed, carried, _ = scan.params["ft_in"].unpack()
    return len(fixed), len(carried)


def _is_scatter_apply(primitive: Primitive, params: Mapping[str, Any]) -> bool:
    """`x.at[i].apply(f)` is the primitive of `x.at[i].set(y)`, with `f` among its parameters."""
    return primitive.name == "scatter" and params.get("update_jaxpr") is not None


def _scatter_apply(params: Mapping[str, Any], x: Array, indices: Array, unused: Array) -> Array:
    """`x.at[indices].apply(f)` in other primitives, since JAX cannot differentiate its primitive.

    The function is applied to an entry as often as the indices name it.
    """
    once = partial(jax.core.eval_jaxpr, params["update_jaxpr"], params["update_consts"])
    function = jnp.vectorize(lambda entry: once(entry, jnp.zeros_like(entry))[0])
    ones, dimensions = jnp.ones(jnp.shape(unused)), params["dimension_numbers"]
    counts = lax.scatter_add(jnp.zeros(x.shape), indices, ones, dimensions, mode=params["mode"])

    def apply(done: Array | int, x: Array) -> Array:
        due = done < counts
        # The other entries may lie where the function has no finite slope.
        return jnp.where(due, function(jnp.where(due, x, lax.stop_gradient(x))), x)

    if params["unique_indices"]:
        return apply(0, x)
    return lax.fori_loop(0, math.prod(indices.shape[:-1]), apply, x)
