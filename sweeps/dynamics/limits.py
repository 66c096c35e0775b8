"""The limit of an expression as some of its inputs tend to zero, whatever the others are.

Each node gets an interval that contains its limit, and an order k: for small inputs of size ε it
differs from that limit by O(ε^k). An order of infinity says that the small inputs do not matter, 0
that the node may jump, and a negative one that it may grow without bound. Whatever cannot be
followed widens the interval and lowers the order, so nothing is claimed that does not hold.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics import intervals
from sweeps.dynamics.graph import INPUT_OPS, STEP_OPS, Graph, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, point

ORDER_OF_LOG = -1e-3  # any negative power of x bounds log(x)


class Limit(NamedTuple):
    """A node's limit as the small inputs tend to zero, and the order at which it is approached."""

    value: Interval
    order: Any

    @property
    def vanishes(self) -> Any:
        return self.value.is_zero & (self.order > 0)

    @property
    def is_proportional(self) -> Any:
        """Whether it vanishes at least linearly, give or take a logarithm as in Gompertz's law."""
        return self.value.is_zero & (self.order >= 1 + 10 * ORDER_OF_LOG)


INFINITESIMAL = Limit(point(0.0), 1.0)  # an input that tends to zero


def independent(value: Interval) -> Limit:
    """The limit of a value that does not depend on the small inputs."""
    return Limit(value, np.inf)


def limits(
    graph: Graph, targets: Sequence[int], input_limit: Callable[[Node], Limit]
) -> dict[int, Limit]:
    """The limits of the targets and of all that they are computed from."""
    # Intervals cannot see that y - y exp(-x) tends to zero, but the expression with x = 0 shows it.
    scratch = graph.copy()
    zero = scratch.constant(0)

    def set_to_zero(_: int, node: Node) -> int | None:
        return zero if node.op in INPUT_OPS and input_limit(node) is INFINITESIMAL else None

    at_zero = scratch.rewritten(targets, set_to_zero)
    by_node: dict[int, Limit] = {}
    with np.errstate(all="ignore"):
        for number, rewritten in at_zero.items():
            node = graph.nodes[number]
            if node.op in INPUT_OPS:
                by_node[number] = input_limit(node)
                continue
            value, order = _limit_of_operation(node, [by_node[arg] for arg in node.args])
            if rewritten == zero:
                value = value.unless(order > 0, point(0.0))
            by_node[number] = Limit(value, order)
    return by_node


def _limit_of_operation(node: Node, args: Sequence[Limit]) -> Limit:
    value = intervals.apply(node, [arg.value for arg in args])
    min_order = reduce(np.minimum, [arg.order for arg in args], np.inf)
    moves = min_order < np.inf
    if not np.any(moves):
        return independent(value)
    if node.op in (*STEP_OPS, "mod"):
        return _limit_of_switch(node, args, value, min_order)
    rule = _ORDER_RULES.get(node.op)
    order = rule(*args) if rule else np.where(min_order < 0, -np.inf, min_order)
    order = np.where(moves, np.fmax(order, -np.inf), np.inf)
    if node.op in ("sin", "cos", "tanh", "atan", "erf", "erfc", "logistic"):  # bounded
        order = np.maximum(order, 0)
    return Limit(value.unless(order < 0, ANYTHING), order)


def _limit_of_switch(node: Node, args: Sequence[Limit], value: Interval, min_order: Any) -> Limit:
    """The limit of a piecewise constant or `mod` node. A jump may be reached from either side."""
    beside = [
        arg.value.unless(arg.order < np.inf, Interval(*map(np.nextafter, arg.value, ANYTHING)))
        for arg in args
    ]
    wider = intervals.apply(node, beside)
    if node.op == "mod":
        return Limit(wider, np.where(min_order < np.inf, 0, np.inf))
    return Limit(wider, np.where(wider.is_point | (min_order == np.inf), np.inf, 0))


def _product_order(a: Limit, b: Limit) -> Any:
    by_a = np.where(b.value.is_zero, np.inf, a.order)
    by_b = np.where(a.value.is_zero, np.inf, b.order)
    return np.minimum(np.minimum(by_a, by_b), np.fmin(a.order + b.order, np.inf))


def _inverse_order(a: Limit) -> Any:
    """An order bounds a vanishing value only from above, so it says nothing of its inverse."""
    return np.where((a.value.is_zero & (a.order < np.inf)) | (a.order < 0), -np.inf, a.order)


def _power_order(a: Limit, b: Limit) -> Any:
    order = np.where((a.order < 0) | (b.order < 0), -np.inf, np.minimum(a.order, b.order))
    at_zero = np.where(b.value.low > 0, a.order * b.value.low, -np.inf)
    return np.where(a.value.is_zero & (a.order < np.inf), at_zero, order)


def _selection_order(index: Limit, *cases: Limit) -> Any:
    first, last = (np.clip(end, 0, len(cases) - 1) for end in index.value)
    possible = [(first <= i) & (i <= last) for i in range(len(cases))]
    orders = [np.where(possible[i], case.order, np.inf) for i, case in enumerate(cases)]
    alike = intervals.apply(Node("select"), [index.value, *(case.value for case in cases)]).is_point
    return reduce(np.minimum, orders, np.where(alike | (index.order == np.inf), np.inf, 0))


def _maximum_order(a: Limit, b: Limit) -> Any:
    by_a = np.where(a.value.high < b.value.low, np.inf, a.order)
    return np.minimum(by_a, np.where(b.value.high < a.value.low, np.inf, b.order))


def _minimum_order(a: Limit, b: Limit) -> Any:
    return _maximum_order(*(Limit(Interval(-x.value.high, -x.value.low), x.order) for x in (a, b)))


_ORDER_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: np.minimum(a.order, b.order),
    "sub": lambda a, b: np.minimum(a.order, b.order),
    "abs": lambda a: a.order,
    "mul": _product_order,
    "div": lambda a, b: _product_order(a, Limit(ANYTHING, _inverse_order(b))),
    "pow": _power_order,
    "sqrt": lambda a: _power_order(a, independent(point(1 / 2))),
    "cbrt": lambda a: _power_order(a, independent(point(1 / 3))),
    "log": lambda a: np.where(_inverse_order(a) < 0, ORDER_OF_LOG, a.order),
    "max": _maximum_order,
    "min": _minimum_order,
    "select": _selection_order,
    "opaque": lambda *args: 0.0,
}
