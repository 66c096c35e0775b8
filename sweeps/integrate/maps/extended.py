"""Floating point with an exponent that cannot underflow, for populations that dip very deep.

One iterate of Ricker's map at r = 10 takes a population from 800 to exp(-8000), and it recovers.
So a model's traced operations are carried out on pairs of a mantissa and a power of two. Scaling by
such a power is exact: where plain arithmetic does not underflow, this rounds as it does.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from sweeps.backend import jaxprs
from sweeps.backend.compiler.functions import LN2_PARTS
from sweeps.backend.lanes import choose

LN2 = math.log(2)
MAX_BINARY_POWER = 2.0**50  # the bound on powers, which keeps their sums exact
_MAX_PLAIN_LOG = 500.0  # a number with a smaller logarithm is far from the ends of a float's range
_MAX_UNNORMALISED = 3  # up to this exponent, a mantissa is raised without normalising it
_LINEAR_POWER = -200.0  # at a lower power, sin(x) is x to the last digit

_REARRANGING = (
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice",
    "dynamic_update_slice", "gather", "pad", "reshape", "rev", "scatter", "select_n", "slice",
    "split", "squeeze", "stack", "tile", "transpose", "unstack",
)  # fmt: skip
_COMPARING = ("lt", "le", "gt", "ge", "eq", "ne")
# These functions are x to first order at zero.
_LIKE_IDENTITY = ("expm1", "log1p", "sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh")


class Extended(NamedTuple):
    """The number `mantissa * 2**power`. Derivatives are the mantissa's, at a fixed power."""

    mantissa: Array
    power: Array

    @property
    def value(self) -> Array:
        return self.mantissa * two_to(self.power)

    def normalised(self) -> "Extended":
        """The same number with a mantissa from 1 to 2 in size, or as 0 * 2**0."""
        bits = lax.bitcast_convert_type(lax.stop_gradient(self.mantissa), jnp.int64)
        shift = jnp.minimum((bits >> 52 & 0x7FF) - 1023, 1022).astype(float)  # its exponent
        zero = self.mantissa == 0
        power = jnp.clip(self.power + shift, -MAX_BINARY_POWER, MAX_BINARY_POWER)
        factor = two_to(jnp.where(zero, self.power, -shift))
        return Extended(self.mantissa * factor, jnp.where(zero, 0, power))


def two_to(power: Array) -> Array:
    """2 to a whole power, from its bits: 0 below the range of floats, and 2**1023 above it."""
    biased = lax.stop_gradient(jnp.clip(power, -1023, 1023)) + (2.0**52 + 1023)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(biased, jnp.int64) << 52, jnp.float64)


def apply(function: Callable[[Array, Array], Array], x: Extended, p: Array) -> Extended:
    """Evaluate `function(x, p)` on extended numbers, or on plain floats where no rule applies."""
    traced, inputs = jax.make_jaxpr(function)(x.mantissa, p), list[Any]([x, p])
    return _extended(jaxprs.interpret(traced, inputs, lambda c, _: jnp.asarray(c), _equation)[0])


def _equation(eqn: JaxprEqn, args: list[Any]) -> list[Any]:
    name, bind = eqn.primitive.name, partial(_bind, eqn)
    floats = [jaxprs.dtype_of(atom) == np.float64 for atom in eqn.invars]
    gives_floats = all(jaxprs.dtype_of(atom) == np.float64 for atom in eqn.outvars)
    has_powers = name in ("exp", "pow") and all(floats) or any(type(x) is Extended for x in args)
    is_empty = name in _EXTENDED_RULES and any(0 in jaxprs.shape_of(atom) for atom in eqn.invars)
    if has_powers and not is_empty and not jaxprs.unknown_parameter(eqn):
        operands = [_extended(x) if real else x for x, real in zip(args, floats, strict=True)]
        if name in _COMPARING:
            left, right, _ = _aligned(*operands)
            return bind(left, right)
        if name in _REARRANGING and gives_floats:
            return _moved(eqn, operands)
        if name in _LIKE_IDENTITY:
            x = operands[0].normalised()
            return [choose(x.power < _LINEAR_POWER, x, _extended(bind(_as_float(x))[0]))]
        if name in _EXTENDED_RULES and all(floats) and gives_floats:
            return [_EXTENDED_RULES[name](eqn, *operands)]
    return bind(*(_as_float(x) if isinstance(x, Extended) else x for x in args))


def _moved(eqn: JaxprEqn, args: list[Any]) -> list[Extended]:
    """Rearrange mantissas and powers alike. What a gather fills in has the power 0."""
    mantissas, powers = ([x[i] if type(x) is Extended else x for x in args] for i in (0, 1))
    unscaled = eqn.params | ({"fill_value": 0} if eqn.params.get("fill_value") else {})
    return list(map(Extended, _bind(eqn, *mantissas), jaxprs.bind(eqn.primitive, unscaled, powers)))


def _bind(eqn: JaxprEqn, *args: Any) -> list[Array]:
    return jaxprs.bind(eqn.primitive, eqn.params, args)


def _extended(x: Array | Extended) -> Extended:
    return x if isinstance(x, Extended) else Extended(x, jnp.zeros_like(x))


def _as_float(x: Extended) -> Array:
    """The value as plain arithmetic would have it, which is infinite above the range of floats."""
    half = jnp.floor(x.power / 2)
    return x.mantissa * two_to(half) * two_to(x.power - half)


def _aligned(a: Extended, b: Extended) -> tuple[Array, Array, Array]:
    """Rescale two mantissas to the higher power, which comes third. A zero's power is ignored."""
    a_is_higher = (a.mantissa != 0) & ((a.power > b.power) | (b.mantissa == 0))
    power = jnp.where(a_is_higher, a.power, b.power)
    return a.mantissa * two_to(a.power - power), b.mantissa * two_to(b.power - power), power


def _aligned_along(x: Extended, axes: Sequence[int]) -> Extended:
    """Rescale an array to its highest power along some axes, where the power gets length one."""
    power = jnp.where(x.mantissa == 0, -MAX_BINARY_POWER, x.power).max(tuple(axes), keepdims=True)
    power = jnp.where(power == -MAX_BINARY_POWER, 0, power)
    return Extended(x.mantissa * two_to(x.power - power), power)


def _add_or_subtract(eqn: JaxprEqn, a: Extended, b: Extended) -> Extended:
    *mantissas, power = _aligned(a, b)
    return Extended(_bind(eqn, *mantissas)[0], power)


def _reduce_sum(eqn: JaxprEqn, x: Extended) -> Extended:
    x = _aligned_along(x, eqn.params["axes"])
    return Extended(*(_bind(eqn, part)[0] for part in x))


def _matrix_product(eqn: JaxprEqn, a: Extended, b: Extended) -> Extended:
    a, b = map(_aligned_along, (a, b), eqn.params["dimension_numbers"][0])
    left = _bind(eqn, a.power, jnp.ones_like(b.power))[0]
    right = _bind(eqn, jnp.ones_like(a.power), b.power)[0]
    return Extended(_bind(eqn, a.mantissa, b.mantissa)[0], left + right)


def _extreme(eqn: JaxprEqn, a: Extended, b: Extended) -> Extended:
    first, second, _ = _aligned(a, b)
    beyond = first > second if eqn.primitive.name == "max" else first < second
    return choose(beyond | jnp.isnan(first), a, b)


def _exp(x: Array) -> Extended:
    x = jnp.clip(x, -MAX_BINARY_POWER * LN2, MAX_BINARY_POWER * LN2)
    power = lax.stop_gradient(jnp.where(jnp.abs(x) < _MAX_PLAIN_LOG, 0, jnp.round(x / LN2)))
    # A mantissa near one can be multiplied by many others.
    near = Extended(jnp.exp(x - power * LN2_PARTS[0] - power * LN2_PARTS[1]), power)
    return near.normalised()


def _log(x: Extended) -> Array:
    ordinary = jnp.abs(x.power) * LN2 < _MAX_PLAIN_LOG
    return jnp.log(jnp.where(ordinary, x.value, x.mantissa)) + jnp.where(ordinary, 0, x.power) * LN2


def _power(base: Extended, exponent: Array) -> Extended:
    positive = base.mantissa > 0
    log = _log(choose(positive, base, _extended(jnp.ones(()))))
    log_bound = jnp.maximum(jnp.abs(exponent), 1) * jnp.abs(log)  # of the base and of the result
    far = positive & (log < jnp.inf) & (log_bound >= _MAX_PLAIN_LOG)
    # The slope of a root at zero would spoil every other derivative.
    flat = (base.mantissa == 0) & (exponent != 1)
    plain = jnp.where(flat | far, 1, base.value) ** exponent
    plain = jnp.where(flat, lax.stop_gradient(base.mantissa**exponent), plain)
    return choose(far, _exp(exponent * log), _extended(plain).normalised())


def _integer_power(eqn: JaxprEqn, x: Extended) -> Extended:
    """Raise `x` to a constant, without letting its mantissa overflow where the number does not."""
    exponent = eqn.params["y"]
    if abs(exponent) > _MAX_PLAIN_LOG:
        return _power(x, jnp.asarray(float(exponent)))
    x = x.normalised() if abs(exponent) > _MAX_UNNORMALISED else x
    return Extended(_bind(eqn, x.mantissa)[0], exponent * x.power)


def _sqrt(x: Extended) -> Extended:
    power, zero = jnp.floor(x.power / 2), x.mantissa == 0
    root = jnp.sqrt(jnp.where(zero, 1, x.mantissa) * two_to(x.power - 2 * power))
    return Extended(jnp.where(zero, 0, root), power)


_EXTENDED_RULES: dict[str, Callable[..., Extended]] = {
    **dict.fromkeys(("add", "add_any", "sub"), _add_or_subtract),
    **dict.fromkeys(("max", "min"), _extreme),
    **dict.fromkeys(("neg", "abs"), lambda eqn, x: Extended(_bind(eqn, x.mantissa)[0], x.power)),
    "mul": lambda _, a, b: Extended(a.mantissa * b.mantissa, a.power + b.power),
    "div": lambda _, a, b: Extended(a.mantissa / b.mantissa, a.power - b.power),
    "square": lambda _, x: Extended(x.mantissa**2, 2 * x.power),
    "integer_pow": _integer_power,
    "pow": lambda _, a, b: _power(a, b.value),
    "sqrt": lambda _, x: _sqrt(x),
    "exp": lambda _, x: _exp(x.value),
    "log": lambda _, x: _extended(_log(x)),
    "reduce_sum": _reduce_sum,
    "dot_general": _matrix_product,
}
