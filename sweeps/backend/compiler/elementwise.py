"""JAX's elementwise primitives on single numbers, by the type of their arguments.

Every integer is held in 64 bits, and every float in double precision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from sweeps.backend.compiler import functions
from sweeps.backend.compiler.operations import LIBM
from sweeps.backend.compiler.refusals import Unsupported
from sweeps.backend.compiler.values import (
    Scalar,
    Value,
    add,
    both,
    divide,
    either,
    emit,
    multiply,
    negate,
    opposite,
    select,
    subtract,
)

Rule = Callable[..., Any]


@dataclass(slots=True, eq=False)
class Complex:
    """A complex number."""

    real: Scalar
    imag: Scalar


Element: TypeAlias = "Scalar | Complex"


def chosen(flag: Scalar, a: Any, b: Any) -> Element:
    """`select`, for complex numbers too."""
    if type(a) is Complex:
        return Complex(select(flag, a.real, b.real), select(flag, a.imag, b.imag))
    return select(flag, a, b)


def rule(name: str, dtype: np.dtype) -> Rule:
    """The rule for a primitive on elements of this type. Without one, it raises `Unsupported`."""
    if (function := rules(dtype).get(name)) is None:
        raise Unsupported(f"{name} of {dtype}")
    return function


@cache
def rules(dtype: np.dtype) -> dict[str, Rule]:
    """The rules for elements of one type, by the primitive's name."""
    makers = {"f": _float_rules, "c": _complex_rules, "b": _boolean_rules}
    table = makers.get(dtype.kind, _integer_rules)(dtype)
    if dtype.kind in "fc":
        table["add_any"] = table["add"]
    if dtype.kind != "b":
        table["square"] = lambda x: table["mul"](x, x)
    if dtype.kind in "fiu":
        table["clamp"] = lambda low, x, high: table["min"](table["max"](x, low), high)
    table.setdefault("ne", lambda a, b: opposite(table["eq"](a, b)))
    if dtype.kind != "c":
        table |= {"gt": lambda a, b: table["lt"](b, a), "ge": lambda a, b: table["le"](b, a)}
        table.setdefault("lt_to", table["lt"])
        table.setdefault("eq_to", table["eq"])
        table["le_to"] = lambda a, b: opposite(table["lt_to"](b, a))
    return table


def _float_rules(dtype: np.dtype) -> dict[str, Any]:
    def elementary(name: str) -> Rule:
        of_constant = getattr(np, name, lambda x: 1 / (1 + np.exp(-x)))
        of_value = partial(getattr(functions, name), single=dtype.itemsize < 8)
        return lambda x: of_value(x) if type(x) is Value else float(of_constant(x))

    def extreme(keeping_nan: str, plain: str) -> Rule:
        def apply(a: Scalar, b: Scalar) -> Scalar:
            a, b = (b, a) if type(a) is Value else (a, b)
            if a == (-math.inf if keeping_nan == "fmax" else math.inf):
                return b
            may_be_nan = isinstance(a, Value) or math.isnan(a)
            return a if a is b else emit(keeping_nan if may_be_nan else plain, a, b)

        return apply

    def sign(x: Scalar) -> Scalar:
        return select(emit("flt", 0.0, emit("fabs", x)), emit("copysign", 1.0, x), x)

    def round_half_away(x: Scalar) -> Scalar:
        size = emit("fabs", x)
        below = emit("floor", size)
        up = emit("fle", 0.5, subtract(size, below))
        return emit("copysign", select(up, add(below, 1.0), below), x)

    def is_nan(x: Scalar) -> Scalar:
        return emit("fne", x, x)

    names = ("exp", "expm1", "log", "log1p", "tanh", "logistic", "sin", "cos")
    return {
        **{name: partial(emit, name) for name in (*LIBM, "sqrt", "floor", "rint")},
        **{name: partial(emit, f"f{name}") for name in ("lt", "le", "eq", "ne", "abs")},
        **{name: elementary(name) for name in names},
        "add": add,
        "sub": subtract,
        "mul": multiply,
        "div": divide,
        "neg": negate,
        "rem": partial(emit, "fmod"),
        "max": extreme("fmax", "at_least"),
        "min": extreme("fmin", "at_most"),
        "sign": sign,
        "round": round_half_away,
        "ceil": lambda x: negate(emit("floor", negate(x))),
        "rsqrt": lambda x: divide(1.0, emit("sqrt", x)),
        "exp2": lambda x: rules(dtype)["pow"](2.0, x),
        "pow": lambda x, y: (
            functions.power(x, y) if Value in (type(x), type(y)) else float(np.power(x, y))
        ),
        "is_finite": lambda x: emit("flt", emit("fabs", x), math.inf),
        "complex": Complex,
        # For sorting, where NaN comes last.
        "lt_to": lambda a, b: either(emit("flt", a, b), both(is_nan(b), opposite(is_nan(a)))),
        "eq_to": lambda a, b: either(emit("feq", a, b), both(is_nan(a), is_nan(b))),
    }


def _complex_rules(dtype: np.dtype) -> dict[str, Any]:
    real = rules(np.dtype(float))

    def times(a: Complex, b: Complex) -> Complex:
        return Complex(
            subtract(multiply(a.real, b.real), multiply(a.imag, b.imag)),
            add(multiply(a.real, b.imag), multiply(a.imag, b.real)),
        )

    def scaled(z: Complex) -> tuple[Scalar, Complex, Scalar]:
        """The larger part's size, `z` over that, and the quotient's squared modulus."""
        size = real["max"](real["abs"](z.real), real["abs"](z.imag))
        x, y = divide(z.real, size), divide(z.imag, size)
        return size, Complex(x, y), add(multiply(x, x), multiply(y, y))

    def over(a: Complex, b: Complex) -> Complex:
        if b.imag == 0:
            return Complex(divide(a.real, b.real), divide(a.imag, b.real))
        size, unit, square = scaled(b)
        top, bottom = times(a, Complex(unit.real, negate(unit.imag))), multiply(size, square)
        return Complex(divide(top.real, bottom), divide(top.imag, bottom))

    def modulus(z: Complex) -> Scalar:
        size, _, square = scaled(z)
        # The square is NaN if the size is zero or infinite.
        return select(emit("feq", square, square), multiply(size, emit("sqrt", square)), size)

    def exp(z: Complex) -> Complex:
        size = real["exp"](z.real)
        return Complex(multiply(size, real["cos"](z.imag)), multiply(size, real["sin"](z.imag)))

    def equal(same: Rule, a: Complex, b: Complex) -> Scalar:
        return both(same(a.real, b.real), same(a.imag, b.imag))

    return {
        "add": lambda a, b: Complex(add(a.real, b.real), add(a.imag, b.imag)),
        "sub": lambda a, b: Complex(subtract(a.real, b.real), subtract(a.imag, b.imag)),
        "neg": lambda z: Complex(negate(z.real), negate(z.imag)),
        "conj": lambda z: Complex(z.real, negate(z.imag)),
        "real": lambda z: z.real,
        "imag": lambda z: z.imag,
        "mul": times,
        "div": over,
        "abs": modulus,
        "exp": exp,
        "eq": partial(equal, real["eq"]),
        "eq_to": partial(equal, real["eq_to"]),
        "lt_to": lambda a, b: either(
            real["lt_to"](a.real, b.real),
            both(real["eq_to"](a.real, b.real), real["lt_to"](a.imag, b.imag)),
        ),
    }


def _boolean_rules(dtype: np.dtype) -> dict[str, Any]:
    return {
        **dict.fromkeys(("and", "min", "mul"), both),
        **dict.fromkeys(("or", "max", "add"), either),
        **dict.fromkeys(("xor", "ne"), partial(emit, "bxor")),
        "not": opposite,
        "eq": lambda a, b: opposite(emit("bxor", a, b)),
        "lt": lambda a, b: both(opposite(a), b),
        "le": lambda a, b: either(opposite(a), b),
    }


def _integer_rules(dtype: np.dtype) -> dict[str, Any]:
    signed, bits, wrap = dtype.kind == "i", 8 * dtype.itemsize, partial(_wrap, dtype)

    def compare(op: str, a: Scalar, b: Scalar) -> Scalar:
        if not signed and bits == 64:
            a, b = emit("ixor", a, -(2**63)), emit("ixor", b, -(2**63))
        return emit(op, a, b)

    def negated_if(x: Scalar, flag: Scalar) -> Scalar:
        return select(flag, emit("isub", 0, x), x) if signed else x

    def size(x: Scalar) -> Scalar:
        return negated_if(x, emit("ilt", x, 0))

    def quotient(a: Scalar, b: Scalar) -> Scalar:
        by_zero = emit("ieq", b, 0)
        unsigned = emit("udiv", size(a), select(by_zero, 1, size(b)))
        return select(by_zero, wrap(-1), negated_if(unsigned, emit("ilt", emit("ixor", a, b), 0)))

    def shifted(op: str, x: Scalar, by: Scalar) -> Scalar:
        x = _wrap(np.dtype(f"{'i' if op == 'sar' else 'u'}{dtype.itemsize}"), x)
        within = both(emit("ile", 0, by), emit("ilt", by, bits))
        return wrap(select(within, emit(op, x, by), emit("sar", x, 63) if op == "sar" else 0))

    return {
        **{name: partial(emit, f"i{name}") for name in ("and", "or", "xor", "eq")},
        "add": lambda a, b: b if a == 0 else a if b == 0 else wrap(emit("iadd", a, b)),
        "sub": lambda a, b: wrap(emit("isub", a, b)),
        "mul": lambda a, b: 0 if 0 in (a, b) else wrap(emit("imul", a, b)),
        "neg": lambda x: wrap(emit("isub", 0, x)),
        "not": lambda x: wrap(emit("ixor", x, -1)),
        "abs": lambda x: wrap(size(x)),
        "sign": lambda x: select(compare("ilt", 0, x), 1, select(emit("ieq", x, 0), 0, -1)),
        "div": lambda a, b: wrap(quotient(a, b)),
        "rem": lambda a, b: emit("isub", a, emit("imul", quotient(a, b), b)),
        "lt": partial(compare, "ilt"),
        "le": partial(compare, "ile"),
        "max": lambda a, b: select(compare("ilt", a, b), b, a),
        "min": lambda a, b: select(compare("ilt", a, b), a, b),
        "shift_left": partial(shifted, "shl"),
        "shift_right_logical": partial(shifted, "shr"),
        "shift_right_arithmetic": partial(shifted, "sar"),
        "population_count": lambda x: emit("popcount", _wrap(np.dtype(f"u{dtype.itemsize}"), x)),
    }


def _wrap(dtype: np.dtype, x: Scalar) -> Scalar:
    """Wrap an integer around, as a narrower type would."""
    spare = 64 - 8 * dtype.itemsize
    if not spare:
        return x
    return emit("sar" if dtype.kind == "i" else "shr", emit("shl", x, spare), spare)


@cache
def conversion(old: np.dtype, new: np.dtype) -> Rule:
    """The rule that converts an element from one type to another."""
    double = np.dtype(float)
    if old == new or old.kind == new.kind == "c":
        return lambda x: x
    if new.kind == "c":
        return lambda x: Complex(conversion(old, double)(x), 0.0)
    if old.kind == "c" and new.kind == "b":
        return lambda z: rule("ne", old)(z, Complex(0.0, 0.0))
    if old.kind == "c":
        return lambda z: conversion(double, new)(z.real)
    if old.kind == "b":
        return lambda x: select(x, *((1.0, 0.0) if new.kind == "f" else (1, 0)))
    if new.kind == "b":
        return lambda x: rule("ne", old)(x, 0.0 if old.kind == "f" else 0)
    if old.kind == "f" and new == np.uint64:
        raise Unsupported(f"{old} as {new}")
    if old.kind == "f" and new.kind != "f":
        low, high = float(np.iinfo(new).min), float(np.iinfo(new).max)
        return lambda x: emit("to_int", x if new == np.int64 else rule("clamp", old)(low, x, high))
    if new.kind != "f":
        return partial(_wrap, new)
    if new.itemsize < 4 or old == np.uint64:
        raise Unsupported(f"{old} as {new}")
    if old.kind != "f":
        return lambda x: conversion(double, new)(emit("to_float", x))
    return partial(emit, "to_single") if new.itemsize < 8 else lambda x: x
