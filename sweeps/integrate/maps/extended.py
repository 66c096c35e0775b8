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
from jax.extend.core import JaxprEqn, Literal

from sweeps.backend import jaxprs
from sweeps.backend.jaxprs import dtype_of

LN2 = math.log(2)
DEEPEST = 2.0**50  # the bound on powers, which keeps their sums exact
_LN2_PARTS = 0.6931471803691238, 1.9082149292705877e-10  # multiples of the first are exact
_ORDINARY = 500.0  # a number with a smaller logarithm is far from the ends of a float's range
_LOW_POWER = 3  # up to which a mantissa is raised as it is
_LINEAR = -200.0  # at a lower power, sin(x) is x to the last digit

_MOVES = (
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice",
    "dynamic_update_slice", "gather", "pad", "reshape", "rev", "scatter", "select_n", "slice",
    "split", "squeeze", "stack", "tile", "transpose", "unstack",
)  # fmt: skip
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_LIKE_IDENTITY = ("expm1", "log1p", "sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh")


class Extended(NamedTuple):
    """The number `mantissa * 2**power`. Derivatives are the mantissa's, at a fixed power."""

    mantissa: Array
    power: Array

    @property
    def value(self) -> Array:
        return self.mantissa * two_to(self.power)

    def normalised(self) -> "Extended":
        """The same with a mantissa from 1 to 2 in size, or as 0 * 2**0."""
        bits = lax.bitcast_convert_type(lax.stop_gradient(self.mantissa), jnp.int64)
        shift = jnp.minimum((bits >> 52 & 0x7FF) - 1023, 1022).astype(float)
        zero = self.mantissa == 0
        power = jnp.clip(self.power + shift, -DEEPEST, DEEPEST)
        factor = two_to(jnp.where(zero, self.power, -shift))
        return Extended(self.mantissa * factor, jnp.where(zero, 0, power))


def two_to(power: Array) -> Array:
    """For a whole power: 0 below the range of floats, and their largest power above it."""
    biased = lax.stop_gradient(jnp.clip(power, -1023, 1023)) + (2.0**52 + 1023)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(biased, jnp.int64) << 52, jnp.float64)


def apply(function: Callable[[Array, Array], Array], x: Extended, p: Array) -> Extended:
    """`function(x, p)`. An operation that has no rule here is done on plain floats."""
    return _extended(_run(jax.make_jaxpr(function)(x.mantissa, p), [x, p])[0])


def _run(traced: Any, inputs: Sequence[Array | Extended]) -> list[Array | Extended]:
    jaxpr = getattr(traced, "jaxpr", traced)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True)

    def look_up(atom: Any) -> Array | Extended:
        return jnp.asarray(atom.val, dtype_of(atom)) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known |= zip(eqn.outvars, _equation(eqn, list(map(look_up, eqn.invars))), strict=True)
    return list(map(look_up, jaxpr.outvars))


def _equation(eqn: JaxprEqn, args: list[Any]) -> list[Any]:
    name, bind = eqn.primitive.name, partial(_bind, eqn)
    if (inner := jaxprs.called(eqn)) is not None:
        return _run(inner, args)
    floats = [dtype_of(atom) == np.float64 for atom in eqn.invars]
    gives_floats = all(dtype_of(atom) == np.float64 for atom in eqn.outvars)
    has_powers = name in ("exp", "pow") and all(floats) or any(type(x) is Extended for x in args)
    is_empty = name in _RULES and not all(map(_size, eqn.invars))
    if has_powers and not is_empty and not jaxprs.unknown_parameter(eqn):
        given = [_extended(x) if real else x for x, real in zip(args, floats, strict=True)]
        if name in _COMPARISONS:
            return bind(*_aligned(*given)[:2])
        if name in _MOVES and gives_floats:
            return _moved(eqn, given)
        if name in _LIKE_IDENTITY:
            x = given[0].normalised()
            return [_where(x.power < _LINEAR, x, _extended(bind(_as_float(x))[0]))]
        if name in _RULES and all(floats) and gives_floats:
            return [_RULES[name](eqn, *given)]
    return bind(*(_as_float(x) if isinstance(x, Extended) else x for x in args))


def _moved(eqn: JaxprEqn, args: list[Any]) -> list[Extended]:
    """Mantissas and powers go to the same places. What a gather fills in has the power 0."""
    mantissas, powers = ([x[i] if type(x) is Extended else x for x in args] for i in (0, 1))
    unscaled = eqn.params | ({"fill_value": 0} if eqn.params.get("fill_value") else {})
    return list(map(Extended, _bind(eqn, *mantissas), jaxprs.bind(eqn.primitive, unscaled, powers)))


def _bind(eqn: JaxprEqn, *args: Any) -> list[Array]:
    return jaxprs.bind(eqn.primitive, eqn.params, args)


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _extended(x: Array | Extended) -> Extended:
    return x if isinstance(x, Extended) else Extended(x, jnp.zeros_like(x))


def _as_float(x: Extended) -> Array:
    """Its value as plain arithmetic would have it: infinite above the range of floats."""
    half = jnp.floor(x.power / 2)
    return x.mantissa * two_to(half) * two_to(x.power - half)


def _where(mask: Array, a: Extended, b: Extended) -> Extended:
    return Extended(*(jnp.where(mask, *pair) for pair in zip(a, b, strict=True)))


def _aligned(a: Extended, b: Extended) -> tuple[Array, Array, Array]:
    """Both mantissas at the higher power, and that power. A zero's power does not count."""
    own = (a.mantissa != 0) & ((a.power > b.power) | (b.mantissa == 0))
    power = jnp.where(own, a.power, b.power)
    return a.mantissa * two_to(a.power - power), b.mantissa * two_to(b.power - power), power


def _aligned_along(x: Extended, axes: Sequence[int]) -> Extended:
    """The same within an array. The power has length one on these axes."""
    power = jnp.where(x.mantissa == 0, -DEEPEST, x.power).max(tuple(axes), keepdims=True)
    power = jnp.where(power == -DEEPEST, 0, power)
    return Extended(x.mantissa * two_to(x.power - power), power)


def _sum(eqn: JaxprEqn, a: Extended, b: Extended) -> Extended:
    *mantissas, power = _aligned(a, b)
    return Extended(_bind(eqn, *mantissas)[0], power)


def _total(eqn: JaxprEqn, x: Extended) -> Extended:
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
    return _where(beyond | jnp.isnan(first), a, b)


def _exp(x: Array) -> Extended:
    x = jnp.clip(x, -DEEPEST * LN2, DEEPEST * LN2)
    power = lax.stop_gradient(jnp.where(jnp.abs(x) < _ORDINARY, 0, jnp.round(x / LN2)))
    # A mantissa near one can be multiplied by many others.
    near = Extended(jnp.exp(x - power * _LN2_PARTS[0] - power * _LN2_PARTS[1]), power)
    return near.normalised()


def _log(x: Extended) -> Array:
    ordinary = jnp.abs(x.power) * LN2 < _ORDINARY
    return jnp.log(jnp.where(ordinary, x.value, x.mantissa)) + jnp.where(ordinary, 0, x.power) * LN2


def _power(base: Extended, exponent: Array) -> Extended:
    positive = base.mantissa > 0
    log = _log(_where(positive, base, _extended(jnp.ones(()))))
    far = (
        positive & (log < jnp.inf) & (jnp.maximum(jnp.abs(exponent), 1) * jnp.abs(log) >= _ORDINARY)
    )
    # The slope of a root at zero would spoil every other derivative.
    flat = (base.mantissa == 0) & (exponent != 1)
    plain = jnp.where(flat | far, 1, base.value) ** exponent
    plain = jnp.where(flat, lax.stop_gradient(base.mantissa**exponent), plain)
    return _where(far, _exp(exponent * log), _extended(plain).normalised())


def _whole_power(eqn: JaxprEqn, x: Extended) -> Extended:
    """A high power of the mantissa could overflow where that of the number does not."""
    exponent = eqn.params["y"]
    if abs(exponent) > _ORDINARY:
        return _power(x, jnp.asarray(float(exponent)))
    x = x.normalised() if abs(exponent) > _LOW_POWER else x
    return Extended(_bind(eqn, x.mantissa)[0], exponent * x.power)


def _root(x: Extended) -> Extended:
    power, zero = jnp.floor(x.power / 2), x.mantissa == 0
    root = jnp.sqrt(jnp.where(zero, 1, x.mantissa) * two_to(x.power - 2 * power))
    return Extended(jnp.where(zero, 0, root), power)


_RULES: dict[str, Callable[..., Extended]] = {
    **dict.fromkeys(("add", "add_any", "sub"), _sum),
    **dict.fromkeys(("max", "min"), _extreme),
    **dict.fromkeys(("neg", "abs"), lambda eqn, x: Extended(_bind(eqn, x.mantissa)[0], x.power)),
    "mul": lambda _, a, b: Extended(a.mantissa * b.mantissa, a.power + b.power),
    "div": lambda _, a, b: Extended(a.mantissa / b.mantissa, a.power - b.power),
    "square": lambda _, x: Extended(x.mantissa**2, 2 * x.power),
    "integer_pow": _whole_power,
    "pow": lambda _, a, b: _power(a, b.value),
    "sqrt": lambda _, x: _root(x),
    "exp": lambda _, x: _exp(x.value),
    "log": lambda _, x: _extended(_log(x)),
    "reduce_sum": _total,
    "dot_general": _matrix_product,
}
