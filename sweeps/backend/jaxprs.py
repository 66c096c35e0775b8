"""What every walk over a jaxpr needs, with the parts that JAX's versions lay out differently."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_REDUCTIONS = ("sum", "prod", "max", "min", "and", "or")
_INDEXING = "dimension_numbers mode indices_are_sorted unique_indices"
_PARAMETERS = {
    # Those that the rules take into account, or that cannot change a value.
    **{f"reduce_{name}": "axes" for name in _REDUCTIONS},
    **{f"cum{name}": "axis reverse" for name in _REDUCTIONS},
    **{
        f"scatter{name}": f"{_INDEXING} update_jaxpr update_consts"
        for name in ("", "-add", "-sub", "-mul", "-min", "-max")
    },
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


def bind(primitive: Primitive, params: Mapping[str, Any], args: Sequence[Any]) -> list[Any]:
    """Apply a primitive with an equation's parameters. One result comes in a list too."""
    if _is_scatter_apply(primitive, params):
        return [_scatter_apply(params, *args)]
    results = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def called(eqn: JaxprEqn) -> Any:
    """The jaxpr, open or closed, that the equation only calls. None for any other equation."""
    if eqn.primitive.name in _CALLS:
        return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    if eqn.primitive.name == "call_hi_primitive":  # such as `einsum`, after JAX 0.10
        expand = partial(eqn.primitive.to_lojax, **eqn.params)
    elif _is_scatter_apply(eqn.primitive, eqn.params):
        expand = partial(_scatter_apply, eqn.params)
    else:
        return None
    return jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars))


def dtype_of(atom: Any) -> Any:
    """The type of the entries of a jaxpr's variable or literal, or None if it is no array."""
    return getattr(atom.aval, "dtype", None)


def unknown_parameter(eqn: JaxprEqn) -> str | None:
    """A parameter that is set and that no rule knows of. Then no rule may be used."""
    known = _PARAMETERS.get(eqn.primitive.name, "").split()
    given = (name for name, value in eqn.params.items() if value is not None)
    return next((name for name in given if name not in known and "sharding" not in name), None)


def nested_equations(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    """The equation, and all those in the calls, branches and loops within it."""
    yield eqn
    inner = called(eqn)
    for body in jaxprs_in_params(eqn.params) if inner is None else [inner]:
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


def broadcast_in_dim(x: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    """The primitive of that name in NumPy, as a view. The axes of `x` may change their order."""
    new_axes = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(axes)), new_axes), shape)


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """How many operands are fixed, and how many are carried. The rest have a row for each pass."""
    if "num_carry" in scan.params:  # JAX 0.10
        return scan.params["num_consts"], scan.params["num_carry"]
    fixed, carried, _ = scan.params["ft_in"].unpack()
    return len(fixed), len(carried)


def _is_scatter_apply(primitive: Primitive, params: Mapping[str, Any]) -> bool:
    """`x.at[i].apply(f)` is the primitive of `x.at[i].set(y)`, with `f` among its parameters."""
    return primitive.name == "scatter" and params.get("update_jaxpr") is not None


def _scatter_apply(params: Mapping[str, Any], x: Array, indices: Array, unused: Array) -> Array:
    """`x.at[indices].apply(f)` in other primitives, since JAX has no derivative of its own one.

    The function is applied to an entry as often as the indices name it.
    """
    once = partial(jax.core.eval_jaxpr, params["update_jaxpr"], params["update_consts"])
    function = jnp.vectorize(lambda entry: once(entry, jnp.zeros_like(entry))[0])
    ones = jnp.ones(jnp.shape(unused))
    counts = lax.scatter_add(
        jnp.zeros(x.shape), indices, ones, params["dimension_numbers"], mode=params["mode"]
    )

    def apply(done: Array | int, x: Array) -> Array:
        due = done < counts
        # The other entries may lie where the function has no finite slope.
        return jnp.where(due, function(jnp.where(due, x, lax.stop_gradient(x))), x)

    if params["unique_indices"]:
        return apply(0, x)
    return lax.fori_loop(0, math.prod(indices.shape[:-1]), apply, x)
