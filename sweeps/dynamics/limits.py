"""How an expression behaves as some of its inputs fall to zero, whatever the others are.

Each node gets an interval for its limit, and an order: it differs from that limit by no more than
a multiple of that power of the small inputs. An order of infinity says that they do not matter, 0
that the node may jump, and a negative one that it may grow without bound. Whatever cannot be
followed widens the interval and lowers the order, so nothing is claimed that does not hold.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics import intervals
from sweeps.dynamics.graph import INPUTS, STEPS, Graph, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, point

LOGARITHMIC = -1e-3  # the order of log(x): any negative power bounds it


class Limit(NamedTuple):
    """A node as the small inputs tend to zero."""

    value: Interval
    order: Any

    @property
    def vanishes(self) -> Any:
        return self.value.is_zero & (self.order > 0)

    @property
    def is_proportional(self) -> Any:
        """Whether it vanishes at least linearly, give or take a logarithm as in Gompertz's law."""
        return self.value.is_zero & (self.order >= 1 + 10 * LOGARITHMIC)


SMALL = Limit(point(0.0), 1.0)


def fixed(value: Interval) -> Limit:
    """An input that does not change with the small ones."""
    return Limit(value, np.inf)


def limits(
    graph: Graph, targets: Sequence[int], given: Callable[[Node], Limit]
) -> dict[int, Limit]:
    """The limits of the targets and of all that they are computed from."""
    # Intervals cannot see that y - y exp(-x) tends to zero, but the expression with x = 0 shows it.
    scratch = graph.copy()
    zero = scratch.constant(0)
    at_zero = scratch.rewritten(
        targets, lambda _, node: zero if node.op in INPUTS and given(node) is SMALL else None
    )
    found: dict[int, Limit] = {}
    with np.errstate(all="ignore"):
        for number, rewritten in at_zero.items():
            node = graph.nodes[number]
            if node.op in INPUTS:
                found[number] = given(node)
                continue
            value, order = _apply(node, [found[arg] for arg in node.args])
            if rewritten == zero:
                value = value.unless(order > 0, point(0.0))
            found[number] = Limit(value, order)
    return found


def _apply(node: Node, args: Sequence[Limit]) -> Limit:
    value = intervals.apply(node, [arg.value for arg in args])
    least = reduce(np.minimum, [arg.order for arg in args], np.inf)
    moves = least < np.inf
    if not np.any(moves):
        return fixed(value)
    if node.op in (*STEPS, "mod"):
        return _of_switch(node, args, value, least)
    rule = _ORDERS.get(node.op)
    order = rule(*args) if rule else np.where(least < 0, -np.inf, least)
    order = np.where(moves, np.fmax(order, -np.inf), np.inf)
    if node.op in ("sin", "cos", "tanh", "atan", "erf", "erfc", "logistic"):  # bounded
        order = np.maximum(order, 0)
    return Limit(value.unless(order < 0, ANYTHING), order)


def _of_switch(node: Node, args: Sequence[Limit], value: Interval, least: Any) -> Limit:
    """A limit right on the switch may be reached from either side."""
    beside = [
        arg.value.unless(arg.order < np.inf, Interval(*map(np.nextafter, arg.value, ANYTHING)))
        for arg in args
    ]
    wider = intervals.apply(node, beside)
    if node.op == "mod":
        return Limit(wider, np.where(least < np.inf, 0, np.inf))
    return Limit(wider, np.where(wider.is_point | (least == np.inf), np.inf, 0))


def _of_product(a: Limit, b: Limit) -> Any:
    by_a = np.where(b.value.is_zero, np.inf, a.order)
    by_b = np.where(a.value.is_zero, np.inf, b.order)
    return np.minimum(np.minimum(by_a, by_b), np.fmin(a.order + b.order, np.inf))


def _of_inverse(a: Limit) -> Any:
    """Only an upper bound is known of what vanishes, so nothing is known of its inverse."""
    return np.where((a.value.is_zero & (a.order < np.inf)) | (a.order < 0), -np.inf, a.order)


def _of_power(a: Limit, b: Limit) -> Any:
    order = np.where(
        a.order < 0, -np.inf, np.minimum(a.order, np.where(b.order < 0, -np.inf, b.order))
    )
    at_zero = np.where(b.value.low > 0, a.order * b.value.low, -np.inf)
    return np.where(a.value.is_zero & (a.order < np.inf), at_zero, order)


def _of_logarithm(a: Limit) -> Any:
    return np.where(_of_inverse(a) < 0, LOGARITHMIC, a.order)


def _of_selection(index: Limit, *cases: Limit) -> Any:
    first, last = (np.clip(end, 0, len(cases) - 1) for end in index.value)
    orders = [
        np.where((first <= i) & (i <= last), case.order, np.inf) for i, case in enumerate(cases)
    ]
    alike = intervals.apply(Node("select"), [index.value, *(case.value for case in cases)]).is_point
    return reduce(np.minimum, orders, np.where(alike | (index.order == np.inf), np.inf, 0))


def _of_maximum(a: Limit, b: Limit) -> Any:
    by_a = np.where(a.value.high < b.value.low, np.inf, a.order)
    return np.minimum(by_a, np.where(b.value.high < a.value.low, np.inf, b.order))


def _of_minimum(a: Limit, b: Limit) -> Any:
    return _of_maximum(*(Limit(Interval(-x.value.high, -x.value.low), x.order) for x in (a, b)))


_ORDERS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: np.minimum(a.order, b.order),
    "sub": lambda a, b: np.minimum(a.order, b.order),
    "abs": lambda a: a.order,
    "mul": _of_product,
    "div": lambda a, b: _of_product(a, Limit(ANYTHING, _of_inverse(b))),
    "pow": _of_power,
    "sqrt": lambda a: _of_power(a, fixed(point(1 / 2))),
    "cbrt": lambda a: _of_power(a, fixed(point(1 / 3))),
    "log": _of_logarithm,
    "max": _of_maximum,
    "min": _of_minimum,
    "select": _of_selection,
    "opaque": lambda *args: 0.0,
}
