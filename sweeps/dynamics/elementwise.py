"""JAX's elementwise primitives, each in terms of the few operations that a graph has.

A graph computes in double precision, also where the model has single. Its integers are floats.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from sweeps.backend.jaxprs import dtype_of
from sweeps.dynamics.graph import SMOOTH, Graph
from sweeps.dynamics.intervals import ANYTHING, Interval, apply

Rule = Callable[..., int]

EXACT_INTEGERS = 2**53  # floats hold every integer up to this
# A float that is converted to an integer is taken for a count or an index, below this size. Sums of
# those stay exact, while the products in a hash or a random generator do not, and are not read.
_LARGEST_COUNT = 2.0**24
_BELOW_HALF = float(np.nextafter(0.5, 0))


class Elementwise:
    """The rules, which add nodes to one graph and return the number of the result."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.add, self.number = graph, graph.add, graph.constant
        self.zero, self.one = graph.constant(0), graph.constant(1)
        self._ranges: dict[int, Interval] = {}  # of integers
        self._tables: dict[int, bool] = {}  # whether a selection is never NaN
        add, number = self.add, self.number
        exact: dict[str, Rule] = {
            **{name: partial(add, name) for name in ("add", "sub", "mul", "abs", "max", "min")},
            "neg": self._negative,
            "square": lambda a: add("pow", a, number(2)),
            "clamp": lambda low, a, high: add("min", add("max", a, low), high),
            "sign": self._sign,
            "lt": self.less,
            "gt": lambda a, b: self.less(b, a),
            "le": self._at_most,
            "ge": lambda a, b: self._at_most(b, a),
            "eq": self._equal,
            "ne": lambda a, b: self._not(self._equal(a, b)),
        }
        floats: dict[str, Rule] = exact | {
            **{name: partial(add, name) for name in (*SMOOTH, "div", "pow", "floor")},
            "add_any": partial(add, "add"),
            "rsqrt": lambda a: add("div", self.one, add("sqrt", a)),
            "exp2": lambda a: add("pow", number(2), a),
            "ceil": self._ceiling,
            "rem": self._truncated_remainder,
            "is_finite": lambda a: add("lt", add("abs", a), number(np.inf)),
            "sign": lambda a: self._unless_nan(a, self._sign(a), a),
            "le": self._ordered_at_most,
            "ge": lambda a, b: self._ordered_at_most(b, a),
            "lt_to": self._sorts_before,
            "le_to": lambda a, b: self._not(self._sorts_before(b, a)),
        }
        integers: dict[str, Rule] = exact | {
            "div": lambda a, b: self._unless_zero(b, self._quotient(a, b), number(-1)),
            "rem": lambda a, b: self._unless_zero(b, self._truncated_remainder(a, b), a),
        }
        flags: dict[str, Rule] = {
            **{name: exact[name] for name in ("max", "min", "lt", "gt", "le", "ge", "eq", "ne")},
            "not": self._not,
            "and": lambda a, b: add("select", a, self.zero, b),
            "or": lambda a, b: add("select", a, b, self.one),
            "xor": lambda a, b: add("select", a, b, self._not(b)),
        }
        self.by_kind = {"f": floats, "i": integers, "u": integers, "b": flags}
        self.by_equation: dict[str, Callable[[JaxprEqn], Rule]] = {
            "select_n": lambda eqn: partial(add, "select"),
            "integer_pow": lambda eqn: lambda a: add("pow", a, number(eqn.params["y"])),
            "round": self._rounding,
            "convert_element_type": self._conversion,
        }

    def rule(self, eqn: JaxprEqn) -> Rule | None:
        """That of an equation's primitive for the type of its operands, if there is one."""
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
        """`a % b`."""
        value = self.add("mod", a, b)
        return value if dtype.kind == "f" else self._unless_zero(b, value, self.zero)

    def symmetric_abs(self, a: int) -> int:
        """`abs(a)` with the slope 0 at 0, the mean of its two sides, as `max` has at a tie."""
        return self.add("max", self.add("max", a, self._negative(a)), self.zero)

    def clipped(self, integer: int, low: int, high: int) -> int:
        """The nearest integer from `low` to `high`."""
        span = self.range_of(integer)
        if span.low < low:
            integer = self.add("max", integer, self.number(low))
        return self.add("min", integer, self.number(high)) if span.high > high else integer

    def is_exact(self, integer: int, dtype: np.dtype) -> bool:
        """Whether floats hold every value of an integer, also once it has wrapped around."""
        span = self.range_of(integer)
        least = 0 if dtype == np.uint64 else 1 - EXACT_INTEGERS
        return bool(least <= span.low and span.high < EXACT_INTEGERS)

    def wrapped(self, integer: int, dtype: np.dtype) -> int:
        """An exact integer, as a type of so many bits holds it."""
        span, ends = self.range_of(integer), np.iinfo(dtype)
        if ends.min <= span.low and span.high <= ends.max:
            return integer
        above_least = self.add("mod", self._plus(integer, -ends.min), self.number(2**ends.bits))
        self._ranges[above_least] = Interval(0.0, 2.0**ends.bits - 1)
        return self._plus(above_least, ends.min)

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

    def _conversion(self, eqn: JaxprEqn) -> Rule:
        old, new = dtype_of(eqn.invars[0]), dtype_of(eqn.outvars[0])
        if new.kind == "b" and old.kind != "b":
            return lambda a: self._not(self.add("eq", a, self.zero))
        if old.kind == "f" and new.kind != "f":
            return partial(self._to_integer, new)
        return lambda a: a

    def _to_integer(self, dtype: np.dtype, a: int) -> int:
        """Towards zero and within the type's range, with 0 for NaN."""
        low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
        whole = self.add("max", self._truncated(a), self.number(low))
        integer = self._unless_nan(a, self.add("min", whole, self.number(high)), self.zero)
        if self.graph.number(integer) is None:
            self._ranges[integer] = Interval(max(low, -_LARGEST_COUNT), min(high, _LARGEST_COUNT))
        return integer

    def _rounding(self, eqn: JaxprEqn) -> Rule:
        if eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return partial(self.add, "round")
        return partial(self._odd, lambda a: self.add("floor", self._plus(a, _BELOW_HALF)))

    def _plus(self, a: int, number: float) -> int:
        return self.add("add", a, self.number(number))

    def _negative(self, a: int) -> int:
        return self.add("mul", self.number(-1), a)  # `0 - a` would lose the sign of a zero

    def _odd(self, function: Rule, a: int) -> int:
        """The odd function that agrees with this one from zero up."""
        mirrored = self._negative(function(self._negative(a)))
        return self.add("select", self.less(a, self.zero), function(a), mirrored)

    def _ceiling(self, a: int) -> int:
        return self._negative(self.add("floor", self._negative(a)))

    def _truncated(self, a: int) -> int:
        is_whole = self.graph.nodes[a].op in ("floor", "round")
        return a if is_whole else self._odd(partial(self.add, "floor"), a)

    def _quotient(self, a: int, b: int) -> int:
        """Of integers, towards zero. It is no larger than `a`, however near `b` is to zero."""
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
        """Time is not, nor an entry of a table of numbers."""
        op, args, value = self.graph.nodes[a]
        if op == "select" and a not in self._tables:
            self._tables[a] = all(map(self._is_never_nan, args[1:]))
        return op == "t" or op == "const" and value == value or self._tables.get(a, False)
