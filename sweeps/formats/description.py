"""The content of a model file as plain data, whatever its format. `building` makes a model of it.

Names are spelled as in the file, and are compared exactly. Formulas may stand in any order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

ARITIES: dict[str, int | None] = {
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
"""Each operation's number of arguments, or None for any. True is 1, and all but 0 is true."""


class Expression(NamedTuple):
    """A formula. `op` is a key of `ARITIES`, or "number", "name", "time" or "call"."""

    op: str
    args: tuple["Expression", ...] = ()
    value: float | str = 0.0  # the number, the name, or the name of the function
    line: int = 0  # 0 means the line of the enclosing formula


TIME = Expression("time")


def number(value: float) -> Expression:
    return Expression("number", (), float(value))


def name(text: str, line: int = 0) -> Expression:
    """A reference to an argument of the enclosing function, or a state, parameter or quantity."""
    return Expression("name", (), text, line)


def apply(op: str, *args: Expression, line: int = 0) -> Expression:
    return Expression(op, args, 0.0, line)


def call(function: str, *args: Expression, line: int = 0) -> Expression:
    """A call of a function that the file defines."""
    return Expression("call", args, function, line)


class FileFunction(NamedTuple):
    """A function that the file defines. Its body may also use the model's names."""

    arguments: tuple[str, ...]
    body: Expression


class FileEvent(NamedTuple):
    """Assignments that are made whenever `trigger` turns from false to true.

    The assignments of one step are simultaneous, and each step sees the results of earlier steps.
    A parameter that is assigned becomes a state whose rate is 0.
    """

    trigger: Expression
    steps: tuple[Mapping[str, Expression], ...]
    at_start: bool = False  # it also fires at t = 0, if the trigger is true then
    line: int = 0
    from_trigger_time: bool = False  # its first step ignores the effects of simultaneous events
    persistent: bool = True  # it fires even if a simultaneous event has made its trigger false


@dataclass
class Description:
    """A model as its file describes it. The formulas of `states` and `params` are taken at t = 0.

    A parameter whose formula uses other names is *derived* from them, unless a grid sets it.
    """

    place: str  # how messages name the file
    states: dict[str, Expression] = field(default_factory=dict)  # initial values
    params: dict[str, Expression] = field(default_factory=dict)
    quantities: dict[str, Expression] = field(default_factory=dict)  # formulas valid at all times
    functions: dict[str, FileFunction] = field(default_factory=dict)
    rates: dict[str, Expression] = field(default_factory=dict)  # a state without one stays as it is
    discrete: bool = False  # the rates are the next states
    noise: dict[str, Expression] = field(default_factory=dict)  # one Brownian motion each
    stratonovich: bool = False  # how the noise is read; otherwise as Ito's
    # The states at t <= 0, by default their initial values. Here a state's name means that value.
    history: dict[str, Expression] = field(default_factory=dict)
    events: list[FileEvent] = field(default_factory=list)
    amounts: set[str] = field(default_factory=set)  # states that the file calls amounts of matter
    angles: set[str] = field(default_factory=set)  # states that the file takes modulo 2 pi
    labels: dict[str, str] = field(default_factory=dict)  # of states, parameters and "t"
    title: str = ""
    warnings: list[str] = field(default_factory=list)  # whole sentences, each with its place
    lines: dict[str, int] = field(default_factory=dict)  # where each name is defined
