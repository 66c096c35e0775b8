"""Interval arithmetic on a graph (Moore, Interval Analysis, 1966), in NumPy.

An interval holds every value that a node takes while its inputs range over theirs. Ends are
rounded to nearest, not outwards, so that an exact zero stays one. Values are finite numbers: an
infinite end only says that they have no bound, and zero times any of them is zero.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics.graph import INPUT_OPS, NUMPY_OPS, Graph, Node

_DOMAINS = {
    "log": (0, np.inf),
    "log1p": (-1, np.inf),
    "sqrt": (0, np.inf),
    "asin": (-1, 1),
    "acos": (-1, 1),
    "atanh": (-1, 1),
}


class Interval(NamedTuple):
    """A closed interval, whose ends are numbers or arrays that broadcast.

    Its tests return NumPy's booleans, so that `~` negates them.
    """

    low: Any
    high: Any

    @property
    def is_zero(self) -> Any:
        return np.equal(self.low, 0) & (self.high == 0)

    @property
    def is_point(self) -> Any:
        return np.equal(self.low, self.high)

    def holds(self, value: Any) -> Any:
        return np.less_equal(self.low, value) & (value <= self.high)

    def unless(self, mask: Any, other: "Interval") -> "Interval":
        """The other interval where the mask is set, and this one elsewhere."""
        return Interval(np.where(mask, other.low, self.low), np.where(mask, other.high, self.high))


ANYTHING = Interval(-np.inf, np.inf)


def point(value: Any) -> Interval:
    return Interval(value, value)


def enclose(
    graph: Graph, nodes: Iterable[int], input_range: Callable[[Node], Interval]
) -> dict[int, Interval]:
    """The interval of each of `nodes`, in which arguments must come before their users."""
    return _walk(graph, nodes, input_range, apply)


def values_at(
    graph: Graph, nodes: Iterable[int], input_value: Callable[[Node], Any]
) -> dict[int, Any]:
    """As `enclose`, but for plain numbers, at a tenth of the cost. What is not known is NaN."""
    return _walk(graph, nodes, input_value, _plain_value)


def _walk(
    graph: Graph, nodes: Iterable[int], of_input: Callable[[Node], Any], rule: Callable[..., Any]
) -> dict[int, Any]:
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for number in nodes:
            node = graph.nodes[number]
            args = [values[arg] for arg in node.args]
            values[number] = of_input(node) if node.op in INPUT_OPS else rule(node, args)
    return values


def _plain_value(node: Node, args: Sequence[Any]) -> Any:
    if node.op in NUMPY_OPS:
        return np.asarray(NUMPY_OPS[node.op](*args), float)
    ends = apply(node, list(map(point, args)))
    return np.where(ends.is_point, ends.low, np.nan)


def apply(node: Node, args: Sequence[Interval]) -> Interval:
    """The interval of a node's value, from the intervals of its arguments."""
    if node.op == "const":
        return ANYTHING if np.isnan(node.value) else point(node.value)
    if node.op == "opaque":
        return ANYTHING
    if node.op == "eq" and node.args[0] == node.args[1]:  # a test for NaN
        return point(1.0)
    rule = _INTERVAL_RULES.get(node.op)
    low, high = rule(*args) if rule else _monotone(node.op, *args)
    return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))  # a NaN end becomes no bound


def leaves_domain(node: Node, args: Sequence[Interval]) -> bool:
    """Whether an operation may give NaN for finite arguments in these intervals."""
    if node.op in _DOMAINS:
        return bool(args[0].low < _DOMAINS[node.op][0] or args[0].high > _DOMAINS[node.op][1])
    if node.op in ("div", "mod"):
        return bool(args[1].holds(0) and (node.op == "mod" or args[0].holds(0)))
    if node.op == "pow":
        return bool(args[0].low < 0 and not (args[1].is_point and args[1].low % 1 == 0))
    return node.op == "opaque" or node.op == "const" and bool(np.isnan(node.value))


def _hull(values: Sequence[Any]) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _monotone(op: str, a: Interval) -> Interval:
    ends = np.clip(np.broadcast_arrays(*a), *_DOMAINS[op]) if op in _DOMAINS else a
    return _hull([NUMPY_OPS[op](end) for end in ends])


def _product(a: Interval, b: Interval) -> Interval:
    products = (x * y for x in a for y in b)
    return _hull([np.where(np.isnan(value), 0.0, value) for value in products])  # 0 * inf is 0


def _inverse(a: Interval) -> Interval:
    low = np.where(a.high == 0, -np.inf, np.divide(1, a.high))
    high = np.where(a.low == 0, np.inf, np.divide(1, a.low))
    return Interval(low, high).unless((a.low < 0) & (a.high > 0), ANYTHING)


def _quotient(a: Interval, b: Interval) -> Interval:
    exact = a.is_point & b.is_point & (b.low != 0)  # a product with the inverse rounds otherwise
    return _product(a, _inverse(b)).unless(exact, point(np.divide(a.low, b.low)))


def _magnitude(a: Interval) -> Interval:
    low, high = _hull([np.abs(a.low), np.abs(a.high)])
    return Interval(np.where(a.holds(0), 0.0, low), high)


def _power(a: Interval, b: Interval) -> Interval:
    """The range of a**b, where a negative base counts only with a whole exponent."""
    whole = b.is_point & (b.low == np.round(b.low))
    odd = whole & (np.mod(b.low, 2) == 1)
    base = Interval(*(np.maximum(end, 0) for end in a)).unless(whole, _magnitude(a)).unless(odd, a)
    powers = _hull([np.power(x, y) for x in base for y in b])
    some_whole = ~b.is_point & (np.ceil(b.low) <= b.high) & (a.low < 0)
    if np.any(some_whole):
        size = reduce(np.maximum, [np.power(x, y) for x in _magnitude(a) for y in b])
        powers = powers.unless(some_whole, Interval(-size, size))
    return powers.unless(odd & (b.low < 0) & (a.low < 0) & (a.high >= 0), ANYTHING)


def _contains_phase(a: Interval, phase: float, period: float) -> Any:
    """Whether the interval contains `phase + k * period` for some integer k."""
    return np.ceil((a.low - phase) / period) <= (a.high - phase) / period


def _sinusoid(function: Callable[[Any], Any], crest: float, a: Interval) -> Interval:
    low, high = _hull([function(end) for end in a])
    has_trough, has_crest = (_contains_phase(a, at, 2 * np.pi) for at in (crest + np.pi, crest))
    return Interval(np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high))


def _remainder(a: Interval, b: Interval) -> Interval:
    remainders = Interval(np.mod(a.low, b.low), np.mod(a.high, b.low))
    no_jump = b.is_point & (np.floor_divide(a.low, b.low) == np.floor_divide(a.high, b.low))
    return _hull([0.0, *b]).unless(no_jump, remainders)


def _equality(a: Interval, b: Interval) -> Interval:
    overlap = (a.low <= b.high) & (b.low <= a.high)
    return Interval(1.0 * (overlap & a.is_point & b.is_point), 1.0 * overlap)


def _selection(index: Interval, *cases: Interval) -> Interval:
    first, last = (np.clip(end, 0, len(cases) - 1) for end in index)
    if len(cases) > 2 and not any(np.ndim(end) for case in cases for end in case):  # a table
        low, high = np.array(cases).T
        entry = Interval(low[first.astype(int)], high[first.astype(int)])
        return entry.unless(first != last, Interval(low.min(), high.max()))
    low, high = np.inf, -np.inf
    for i, case in enumerate(cases):
        possible = (first <= i) & (i <= last)
        low = np.where(possible, np.minimum(low, case.low), low)
        high = np.where(possible, np.maximum(high, case.high), high)
    return Interval(low, high)


_INTERVAL_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "abs": _magnitude,
    "cosh": lambda a: _monotone("cosh", _magnitude(a)),
    "sin": lambda a: _sinusoid(np.sin, np.pi / 2, a),
    "cos": lambda a: _sinusoid(np.cos, 0.0, a),
    "tan": lambda a: _monotone("tan", a).unless(_contains_phase(a, np.pi / 2, np.pi), ANYTHING),
    "max": lambda a, b: Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    "min": lambda a, b: Interval(np.minimum(a.low, b.low), np.minimum(a.high, b.high)),
    "mod": _remainder,
    "lt": lambda a, b: Interval(1.0 * (a.high < b.low), 1.0 * (a.low < b.high)),
    "eq": _equality,
    "select": _selection,
}
