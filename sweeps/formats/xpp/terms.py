"""Terms: expressions that carry their size, their sign and their value at default parameters."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

from sweeps.formats import description
from sweeps.formats.description import Expression

ZERO_DIVISOR = 2.23e-15  # what xppaut divides by in place of 0

_EVALUATORS: dict[str, Callable[..., float]] = {
    **{op: getattr(operator, op) for op in ("sub", "neg", "lt", "le", "gt", "ge", "eq", "ne")},
    **{op: getattr(math, op) for op in ("pow", "sqrt", "exp", "log", "log10", "floor", "trunc")},
    **{op: getattr(math, op) for op in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")},
    **{op: getattr(math, op) for op in ("asin", "acos", "atan2", "ceil", "erf", "erfc", "lgamma")},
    "add": lambda *values: reduce(operator.add, values),
    "mul": lambda *values: math.prod(values),
    "div": operator.truediv,
    "mod": operator.mod,
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda x: (x > 0) - (x < 0),
    "not": operator.not_,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "if": lambda condition, a, b: a if condition else b,
    "before": float,
}
BOOLEAN_OPS = ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not")

NEGATIVE, ANY_SIGN, NOT_NEGATIVE, POSITIVE = -1, 0, 1, 2


@dataclass(frozen=True, eq=False, slots=True)
class Term:
    """A formula in which every name is resolved and every call written out."""

    expression: Expression
    args: tuple["Term", ...] = ()
    names: frozenset[str] = frozenset()
    default: float | None = None  # with the file's parameters; None if it changes in time
    sign: int = ANY_SIGN  # with those parameters, while states that start at 0 or above stay there
    size: int = 1
    depth: int = 1

    @property
    def op(self) -> str:
        return self.expression.op

    @property
    def constant(self) -> float | None:
        """The value, if no parameter can change that."""
        return self.default if self.op == "number" else None


# No file can declare a t, so this name is free for the time.
TIME_TERM = Term(description.TIME, names=frozenset("t"), sign=NOT_NEGATIVE)


def number(value: float) -> Term:
    return Term(description.number(value), default=float(value), sign=sign_of(value))


def named(name: str, default: float | None = None, sign: int = ANY_SIGN) -> Term:
    sign = sign if default is None else sign_of(default)
    return Term(description.name(name), names=frozenset([name]), default=default, sign=sign)


def apply(op: str, *args: Term, line: int = 0) -> Term:
    """Apply an operation, dropping neutral arguments and folding constants."""
    if op in ("add", "mul"):
        neutral = float(op == "mul")
        args = tuple(arg for arg in args if arg.constant != neutral)
        if len(args) < 2:
            return args[0] if args else number(neutral)
    default = _value(op, args)
    if default is not None and all(arg.op == "number" for arg in args):
        return number(default)
    return Term(
        description.apply(op, *(arg.expression for arg in args), line=line),
        args=args,
        names=frozenset().union(*(arg.names for arg in args)),
        default=default,
        sign=_sign(op, args) if default is None else sign_of(default),
        size=1 + sum(arg.size for arg in args),
        depth=1 + max(arg.depth for arg in args),
    )


def quotient(a: Term, b: Term) -> Term:
    """Divide as xppaut does, where 0/0 is 0: gating rates such as x/(1-exp(-x)) often start there.

    A divisor of known sign is left unguarded, so that the engine can reason about it.
    """
    if b.sign not in (POSITIVE, NEGATIVE):
        b = apply("add", b, apply("mul", number(ZERO_DIVISOR), apply("eq", b, number(0))))
    return apply("div", a, b)


def remainder(a: Term, b: Term) -> Term:
    """xppaut's mod, which adds the divisor to a negative remainder, whatever its sign."""
    if b.sign in (POSITIVE, NOT_NEGATIVE):
        return apply("mod", a, b)
    rest = apply("sub", a, apply("mul", b, apply("trunc", apply("div", a, b))))
    return apply("add", rest, apply("mul", b, apply("lt", rest, number(0))))


def sign_of(value: float) -> int:
    return POSITIVE if value > 0 else NEGATIVE if value < 0 else NOT_NEGATIVE


def _value(op: str, args: Sequence[Term]) -> float | None:
    if op not in _EVALUATORS or any(arg.default is None for arg in args):
        return None
    try:
        value = float(_EVALUATORS[op](*(arg.default for arg in args)))
    except (ArithmeticError, ValueError):
        return None
    return value if math.isfinite(value) else None


def _sign(op: str, args: Sequence[Term]) -> int:
    signs = [arg.sign for arg in args]
    if op in ("exp", "cosh"):
        return POSITIVE
    if op in BOOLEAN_OPS or op == "abs" or op == "pow" and (args[1].constant or 1) % 2 == 0:
        return POSITIVE if op not in BOOLEAN_OPS and signs[0] == POSITIVE else NOT_NEGATIVE
    if op in ("pow", "sqrt", "before"):
        return signs[0] if signs[0] != NEGATIVE else ANY_SIGN
    if op == "max":
        return max(*signs, ANY_SIGN)
    if op == "if":
        signs = signs[1:]
    if min(signs) < NOT_NEGATIVE:
        return ANY_SIGN
    if op == "add":
        return max(signs)
    return min(signs) if op in ("mul", "div", "min", "if") else ANY_SIGN
