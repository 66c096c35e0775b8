"""JAX's elementwise primitives, each in terms of the few operations that a graph has.

A graph computes in double precision, also where the model has single. Its integers are floats.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from sweeps.backend.jaxprs import dtype_of
from sweeps.dynamics.graph import SMOOTH, Graph
from sweeps.dynamics.intervals import ANYTHING, Interval, apply

NodeRule = Callable[..., int]

EXACT_INTEGERS = 2**53  # floats hold every integer up to this
# A float that is converted to an integer is taken for a count or an index, below this size. Sums of
# those stay exact, while the products in a hash or a random generator do not, and are not read.
_LARGEST_COUNT = 2.0**24
_BELOW_HALF = float(np.nextafter(0.5, 0))


class Elementwise:
    """The rules. Each takes node numbers, adds nodes to one graph and returns the result's."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.add, self.constant = graph, graph.add, graph.constant
        self.zero, self.one = graph.constant(0), graph.constant(1)
        self._ranges: dict[int, Interval] = {}  # of the nodes that are integers
        self._never_nan: dict[int, bool] = {}  # whether a selection is never NaN
        add, constant = self.add, self.constant
        common: dict[str, NodeRule] = {
            **{name: partial(add, name) for name in ("add", "sub", "mul", "abs", "max", "min")},
            "neg": self._negative,
            "square": lambda a: add("pow", a, constant(2)),
            "clamp": lambda low, a, high: add("min", add("max", a, low), high),
            "sign": self._sign,
            "lt": self.less,
            "gt": lambda a, b: self.less(b, a),
            "le": self._at_most,
            "ge": lambda a, b: self._at_most(b, a),
            "eq": self._equal,
            "ne": lambda a, b: self._not(self._equal(a, b)),
        }
        floats: dict[str, NodeRule] = common | {
            **{name: partial(add, name) for name in (*SMOOTH, "div", "pow", "floor")},
            "add_any": partial(add, "add"),
            "sub": self._difference,
            "rsqrt": lambda a: add("div", self.one, add("sqrt", a)),
            "exp2": lambda a: add("pow", constant(2), a),
            "ceil": lambda a: self._negative(add("floor", self._negative(a))),
            "rem": self._truncated_remainder,
            "is_finite": lambda a: add("lt", add("abs", a), constant(np.inf)),
            "sign": lambda a: self._unless_nan(a, self._sign(a), a),
            "le": self._ordered_at_most,
            "ge": lambda a, b: self._ordered_at_most(b, a),
            "lt_to": self._sorts_before,
            "le_to": lambda a, b: self._not(self._sorts_before(b, a)),
        }
        integers: dict[str, NodeRule] = common | {
            "div": lambda a, b: self._unless_zero(b, self._quotient(a, b), constant(-1)),
            "rem": lambda a, b: self._unless_zero(b, self._truncated_remainder(a, b), a),
        }
        booleans: dict[str, NodeRule] = {
            **{name: common[name] for name in ("max", "min", "lt", "gt", "le", "ge", "eq", "ne")},
            "not": self._not,
            "and": lambda a, b: add("select", a, self.zero, b),
            "or": lambda a, b: add("select", a, b, self.one),
            "xor": lambda a, b: add("select", a, b, self._not(b)),
        }
        # The rules by the `kind` of the operands' dtype, and those that depend on parameters.
        self.by_kind = {"f": floats, "i": integers, "u": integers, "b": booleans}
        self.by_equation: dict[str, Callable[[JaxprEqn], NodeRule]] = {
            "select_n": lambda eqn: partial(add, "select"),
            "integer_pow": lambda eqn: lambda a: add("pow", a, constant(eqn.params["y"])),
            "round": self._rounding,
            "convert_element_type": self._conversion,
        }

    def rule(self, eqn: JaxprEqn) -> NodeRule | None:
        """The rule for an equation's primitive and the type of its operands, if there is one."""
        if eqn.primitive.name in self.by_equation:
            return self.by_equation[eqn.primitive.name](eqn)
        rules = self.by_kind[dtype_of(eqn.invars[0]).kind] if eqn.invars else {}
        return rules.get(eqn.primitive.name)

    def less(self, a: int, b: int) -> int:
        """`a < b`, with `x - y < 0` spelled as `x < y`, so that the two are one switch."""
        for difference, other, order in ((a, b, 1), (b, a, -1)):
            if other == self.zero and self.graph.nodes[difference].op == "sub":
                return self.less(*self.graph.nodes[difference].args[::order])
        return self.add("lt", a, b)

    def beats(self, entry: int, best: int, largest: bool) -> int:
        """Whether `argmax`, or else `argmin`, prefers a later entry. Both take the first NaN."""
        beyond = self.less(best, entry) if largest else self.less(entry, best)
        return self._unless_nan(best, self._unless_nan(entry, beyond, self.one), self.zero)

    def remainder(self, a: int, b: int, dtype: np.dtype) -> int:
        """`a % b`, which has the sign of `b`. For integers, `a % 0` is 0."""
        value = self.add("mod", a, b)
        return value if dtype.kind == "f" else self._unless_zero(b, value, self.zero)

    def symmetric_abs(self, a: int) -> int:
        """`abs(a)` with the slope 0 at 0, the mean of its two sides, as `max` has at a tie."""
        return self.add("max", self.add("max", a, self._negative(a)), self.zero)

    def clipped(self, integer: int, low: int, high: int) -> int:
        """The nearest integer from `low` to `high`."""
        span = self.range_of(integer)
        if span.low < low:
            integer = self.add("max", integer, self.constant(low))
        return self.add("min", integer, self.constant(high)) if span.high > high else integer

    def is_exact(self, integer: int, dtype: np.dtype) -> bool:
        """Whether floats hold every value of an integer, also once it has wrapped around."""
        span = self.range_of(integer)
        lowest = 0 if dtype == np.uint64 else 1 - EXACT_INTEGERS
        return bool(lowest <= span.low and span.high < EXACT_INTEGERS)

    def wrapped(self, integer: int, dtype: np.dtype) -> int:
        """Wrap an exact integer into the range of a type, as overflow would."""
        span, limits = self.range_of(integer), np.iinfo(dtype)
        if limits.min <= span.low and span.high <= limits.max:
            return integer
        offset = self.add("mod", self._plus(integer, -limits.min), self.constant(2**limits.bits))
        self._ranges[offset] = Interval(0.0, 2.0**limits.bits - 1)
        return self._plus(offset, limits.min)

    def range_of(self, integer: int) -> Interval:
        """The values that an integer's node can take."""
        ranges, waiting = self._ranges, [integer]
        while waiting:
            node = self.graph.nodes[number := waiting.pop()]
            if number in ranges:
                continue
            if node.op in ("lt", "eq"):
                ranges[number] = Interval(0.0, 1.0)
            elif node.op in ("t", "state", "param", "opaque"):
                ranges[number] = ANYTHING
            elif unknown := [arg for arg in node.args if arg not in ranges]:
                waiting += [number, *unknown]
            else:
                with np.errstate(all="ignore"):
                    ranges[number] = apply(node, [ranges[arg] for arg in node.args])
        return ranges[integer]

    def _conversion(self, eqn: JaxprEqn) -> NodeRule:
        old, new = dtype_of(eqn.invars[0]), dtype_of(eqn.outvars[0])
        if new.kind == "b" and old.kind != "b":
            return lambda a: self._not(self.add("eq", a, self.zero))
        if old.kind == "f" and new.kind != "f":
            return partial(self._to_integer, new)
        return lambda a: a

    def _to_integer(self, dtype: np.dtype, a: int) -> int:
        """Convert a float by rounding towards zero, within the type's range and with 0 for NaN."""
        low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
        whole = self.add("max", self._truncated(a), self.constant(low))
        integer = self._unless_nan(a, self.add("min", whole, self.constant(high)), self.zero)
        if self.graph.number(integer) is None:
            self._ranges[integer] = Interval(max(low, -_LARGEST_COUNT), min(high, _LARGEST_COUNT))
        return integer

    def _rounding(self, eqn: JaxprEqn) -> NodeRule:
        if eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return partial(self.add, "round")
        return partial(self._odd, lambda a: self.add("floor", self._plus(a, _BELOW_HALF)))

    def _plus(self, a: int, number: float) -> int:
        return self.add("add", a, self.constant(number))

    def _negative(self, a: int) -> int:
        return self.add("mul", self.constant(-1), a)  # `0 - a` would lose the sign of a zero

    def _difference(self, a: int, b: int) -> int:
        """`a - b`. The graph takes `x - x` for 0, but JAX makes NaNs so, from a chosen infinity."""
        node = self.graph.nodes[a]
        if a == b and node.op == "select" and np.inf in map(self.graph.number, node.args):
            return self.add("add", a, self._negative(a))
        return self.add("sub", a, b)

    def _odd(self, function: NodeRule, a: int) -> int:
        """Evaluate at `a` the odd function that agrees with `function` from zero up."""
        mirrored = self._negative(function(self._negative(a)))
        return self.add("select", self.less(a, self.zero), function(a), mirrored)

    def _truncated(self, a: int) -> int:
        is_whole = self.graph.nodes[a].op in ("floor", "round")
        return a if is_whole else self._odd(partial(self.add, "floor"), a)

    def _quotient(self, a: int, b: int) -> int:
        """Divide integers, rounding towards zero. The size is at most that of `a`, for any `b`."""
        quotient = self._truncated(self.add("div", a, b))
        if self.range_of(b).holds(0):
            size = max(map(abs, self.range_of(a)))
            self._ranges[quotient] = Interval(-size, size)
        return quotient

    def _truncated_remainder(self, a: int, b: int) -> int:
        return self._odd(lambda x: self.add("mod", x, self.add("abs", b)), a)

    def _sign(self, a: int) -> int:
        return self.add("sub", self.less(self.zero, a), self.less(a, self.zero))

    def _not(self, a: int) -> int:
        return self.add("select", a, self.one, self.zero)

    def _at_most(self, a: int, b: int) -> int:
        return self._not(self.less(b, a))

    def _ordered_at_most(self, a: int, b: int) -> int:
        """`a <= b` of floats, which is false if either is NaN."""
        return self._unless_nan(a, self._unless_nan(b, self._at_most(a, b), self.zero), self.zero)

    def _sorts_before(self, a: int, b: int) -> int:
        """`a < b` in the order of `sort` and `searchsorted`, where NaN comes last."""
        return self.beats(b, a, largest=True)

    def _unless_zero(self, a: int, value: int, otherwise: int) -> int:
        return self.add("select", self.add("eq", a, self.zero), value, otherwise)

    def _unless_nan(self, a: int, value: int, otherwise: int) -> int:
        return self.add("select", self._equal(a, a), otherwise, value)

    def _equal(self, a: int, b: int) -> int:
        return self.one if a == b and self._is_never_nan(a) else self.add("eq", a, b)

    def _is_never_nan(self, a: int) -> bool:
        """Whether a node is time, a constant other than NaN, or a selection among such nodes."""
        op, args, value = self.graph.nodes[a]
        if op == "select" and a not in self._never_nan:
            self._never_nan[a] = all(map(self._is_never_nan, args[1:]))
        return op == "t" or op == "const" and not math.isnan(value) or self._never_nan.get(a, False)
