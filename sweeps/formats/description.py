"""What a reader finds in a model file, as plain data. `building` makes a model of it.

Names are the file's own, and are compared exactly. Formulas may stand in any order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sweeps.errors import InputError

OPERATIONS: dict[str, int | None] = {
    **dict.fromkeys(("add", "mul", "min", "max", "and", "or", "xor")),
    **dict.fromkeys(("sub", "div", "pow", "atan2", "lt", "le", "gt", "ge", "eq", "ne"), 2),
    **dict.fromkeys(("neg", "not", "abs", "sign", "floor", "ceil", "trunc", "sqrt"), 1),
    **dict.fromkeys(("exp", "log", "log10", "erf", "erfc", "lgamma", "factorial"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1),
    "mod": 2,  # with the sign of the divisor
    "if": 3,  # a condition, the value if it holds, and the value if not
    "delay": 2,  # a formula, and how long ago it is taken: a formula of parameters
    "rate": 1,  # the derivative of a formula in time, along the solution
    "before": 1,  # in an event, a formula's value before the first assignment
}
"""The number of arguments of each, or None for any. True is 1, and all but 0 counts as true."""


class Expression(NamedTuple):
    """A formula. `op` is one of `OPERATIONS`, or "number", "name", "time" or "call"."""

    op: str
    args: tuple["Expression", ...] = ()
    value: float | str = 0.0  # the number, the name, or the name of the function
    line: int = 0  # 0 for that of the formula around it


TIME = Expression("time")


def number(value: float) -> Expression:
    return Expression("number", (), float(value))


def name(text: str, line: int = 0) -> Expression:
    """An argument of the function that it stands in, or else a state, parameter or quantity."""
    return Expression("name", (), text, line)


def apply(op: str, *args: Expression, line: int = 0) -> Expression:
    return Expression(op, args, 0.0, line)


def call(function: str, *args: Expression, line: int = 0) -> Expression:
    """A call of one of the file's own functions."""
    return Expression("call", args, function, line)


class Function(NamedTuple):
    """A function that the file defines. Its body may also use the model's names."""

    arguments: tuple[str, ...]
    body: Expression


class Event(NamedTuple):
    """Assignments that are made whenever `trigger` turns from false to true.

    Those of one step are simultaneous, and each step sees what the ones before it did. A parameter
    that is assigned becomes a state whose rate is 0.
    """

    trigger: Expression
    steps: tuple[Mapping[str, Expression], ...]
    at_start: bool = False  # it also fires at t = 0, if the trigger is true then
    line: int = 0
    from_trigger_time: bool = False  # its first step does not see events that fire with it
    persistent: bool = True  # it fires even if one that fires with it has undone its trigger


@dataclass
class Description:
    """A model. The formulas of `states` and `params` are taken at t = 0.

    A parameter whose formula uses other names follows them, unless a grid gives it a value.
    """

    place: str  # how messages name the file
    states: dict[str, Expression] = field(default_factory=dict)  # initial values
    params: dict[str, Expression] = field(default_factory=dict)
    quantities: dict[str, Expression] = field(default_factory=dict)  # hold at all times
    functions: dict[str, Function] = field(default_factory=dict)
    rates: dict[str, Expression] = field(default_factory=dict)  # a state without one stays as it is
    discrete: bool = False  # the rates are the next states
    noise: dict[str, Expression] = field(default_factory=dict)  # one Brownian motion each
    stratonovich: bool = False  # how the noise is read; otherwise as Ito's
    # At t <= 0, where a state's name means its initial value. That is also the default.
    history: dict[str, Expression] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    amounts: set[str] = field(default_factory=set)  # states that the file calls amounts of matter
    angles: set[str] = field(default_factory=set)  # those that it takes modulo 2 pi
    labels: dict[str, str] = field(default_factory=dict)  # of states, parameters and "t"
    title: str = ""
    warnings: list[str] = field(default_factory=list)  # whole sentences, each with its place
    lines: dict[str, int] = field(default_factory=dict)  # where each name is defined


def refusal(place: str, line: int, message: str) -> InputError:
    """The error for a fault at a line of a file, or anywhere in it if the line is 0."""
    return InputError(f"{place}, line {line}: {message}" if line else f"{place}: {message}")
