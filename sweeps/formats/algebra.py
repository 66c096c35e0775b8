"""The expression graph of a model file, with logic, substitution and symbolic differentiation.

A formula is the number of its node. Inputs are named: a "param" node holds its name, and a "state"
node holds when it is read (`NOW`, `BEFORE`, `TRIGGERED` or the name of a delay) and its name.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.special

from sweeps.dynamics.graph import NUMPY_OPS, Graph, Node, reachable

NOW = ""
BEFORE = "<"  # in an event: before that event's first assignment
TRIGGERED = "<<"  # in an event: before all of the events that fire at the same time
# The NumPy function of each operation that a formula may contain.
FORMULA_OPS: dict[str, Callable[..., Any]] = NUMPY_OPS | {
    "select": lambda test, no, yes: np.where(test, yes, no),
    "opaque": scipy.special.gammaln,  # the only function that a graph has no name for
}
_ERF_SCALE = 2 / math.pi**0.5


class NotSmooth(Exception):
    """A formula may jump, or its derivative is not known."""


class Algebra(Graph):
    """A graph with the operations that model files use. A test is a node that is 0 or 1."""

    def __init__(self) -> None:
        super().__init__()
        self.zero, self.one, self.t = self.constant(0), self.constant(1), self.add("t")

    def copy(self) -> "Algebra":
        other = Algebra()
        vars(other).update(vars(super().copy()))
        return other

    def state(self, name: str, when: str = NOW) -> int:
        return self.add("state", value=(when, name))

    def param(self, name: str) -> int:
        return self.add("param", value=name)

    def names(self, node: int, kind: str) -> list[str]:
        """The sorted names of the inputs of one kind, "state" or "param", that a node uses."""
        inputs = (self.nodes[x] for x in self.needed_for([node]) if self.nodes[x].op == kind)
        return sorted({each.value[1] if kind == "state" else each.value for each in inputs})

    def is_fixed(self, node: int) -> bool:
        """Whether a node is constant along an orbit, that is, depends on parameters alone."""
        return not (self.depends_on(node, "t") or self.depends_on(node, "state"))

    def has_inputs(self, node: int) -> bool:
        return self.number(node) is None

    def add(self, op: str, *args: int, value: Any = None) -> int:
        if op == "opaque" and (known := self.number(args[0])) is not None:
            return self.constant(FORMULA_OPS[op](known))
        return super().add(op, *args, value=value)

    def negative(self, a: int) -> int:
        op, args, _ = self.nodes[a]
        return args[1] if op == "sub" and args[0] == self.zero else self.add("sub", self.zero, a)

    def fold(self, op: str, nodes: Iterable[int]) -> int:
        return reduce(lambda a, b: self.add(op, a, b), nodes)

    def where(self, test: int, yes: int, no: int) -> int:
        return self.add("select", test, no, yes)

    def invert(self, test: int) -> int:
        op, args, _ = self.nodes[test]
        if op == "select" and args[1:] == (self.one, self.zero):
            return args[0]
        return self.where(test, self.zero, self.one)

    def all_of(self, *tests: int) -> int:
        return reduce(lambda a, b: a if b == self.one else self.where(a, b, self.zero), tests)

    def any_of(self, *tests: int) -> int:
        return reduce(lambda a, b: a if b == self.zero else self.where(a, self.one, b), tests)

    def logic_of(self, test: int) -> list[int]:
        """A test's comparisons and the selections that combine them, arguments first."""
        nodes = self.nodes
        return sorted(reachable([test], lambda x: nodes[x].args if nodes[x].op == "select" else ()))

    def truth(self, a: int) -> int:
        """Convert a number to a test, in which everything but 0 is true."""
        nodes = self.nodes
        outcomes = reachable([a], lambda x: nodes[x].args[1:] if nodes[x].op == "select" else ())
        outcomes -= {self.zero, self.one}
        is_test = all(nodes[x].op in ("select", "lt", "eq") for x in outcomes)
        return a if is_test else self.invert(self.add("eq", a, self.zero))

    def substitute(self, targets: Sequence[int], new: Mapping[int, int]) -> list[int]:
        """Rewrite the targets, with every key of `new` replaced by its value simultaneously."""
        rewritten = self.rewritten(targets, lambda number, _: new.get(number))
        return [rewritten[target] for target in targets]

    def at_time(self, node: int, time: int) -> int:
        return self.substitute([node], {self.t: time})[0]

    def value(self, node: int, values: Mapping[str, float]) -> float:
        """Evaluate a node at t = 0, given the values of the states and parameters by name."""
        computed: dict[int, float] = {}
        with np.errstate(all="ignore"):
            for number in self.needed_for([node]):
                op, args, payload = self.nodes[number]
                if op in ("state", "param"):
                    computed[number] = values[payload[1] if op == "state" else payload]
                elif op in ("const", "t"):
                    computed[number] = payload or 0.0
                else:
                    computed[number] = float(FORMULA_OPS[op](*(computed[arg] for arg in args)))
        return computed[node]

    def operation(self, op: str, args: Sequence[int]) -> int:
        """Express one of a description's operations in the fewer operations of the graph."""
        add, number, one = self.add, self.constant, self.one
        if op in ("and", "or", "xor", "not"):
            args = [self.truth(arg) for arg in args]
        match op, args:
            case "add", _:
                return self.fold(op, [self.zero, *args])
            case "mul", _:
                return self.fold(op, [one, *args])
            case (("min" | "max"), _):
                return self.fold(op, args)
            case "and", _:
                return self.all_of(one, *args)
            case "or", _:
                return self.any_of(self.zero, *args)
            case "xor", _:
                return reduce(lambda a, b: self.where(a, self.invert(b), b), args, self.zero)
            case "not", [a]:
                return self.invert(a)
            case "gt", [a, b]:
                return add("lt", b, a)
            case "ge", [a, b]:
                return self.invert(add("lt", a, b))
            case "le", [a, b]:
                return self.invert(add("lt", b, a))
            case "ne", [a, b]:
                return self.invert(add("eq", a, b))
            case "if", [test, yes, no]:
                return self.where(self.truth(test), yes, no)
            case "neg", [a]:
                return self.negative(a)
            case "sign", [a]:
                return add("sub", add("lt", self.zero, a), add("lt", a, self.zero))
            case "ceil", [a]:
                return self.negative(add("floor", self.negative(a)))
            case "trunc", [a]:
                is_negative = add("lt", a, self.zero)
                return self.where(is_negative, self.operation("ceil", [a]), add("floor", a))
            case "log10", [a]:
                if (known := self.number(a)) is not None and known > 0:
                    return number(math.log10(known))
                return add("div", add("log", a), number(math.log(10)))
            case "acosh", [a]:
                return add("log", add("add", a, add("sqrt", add("sub", add("mul", a, a), one))))
            case "atan2", [y, x]:
                return self._atan2(y, x)
            case "lgamma", [a]:
                return add("opaque", a)
            case "factorial", [a]:  # rounded, so that it is exact for whole numbers
                gamma = add("exp", add("opaque", add("add", a, one)))
                rounded = add("floor", add("add", gamma, number(0.5)))
                return self.where(add("eq", a, add("floor", a)), rounded, gamma)
        return add(op, *args)

    def _atan2(self, y: int, x: int) -> int:
        """C's atan2. No branch divides by zero, so the derivatives hold on the axes too."""
        add, zero, one = self.add, self.zero, self.one
        x_is_zero, y_is_zero = add("eq", x, zero), add("eq", y, zero)
        half_turn = self.where(self._sign_bit(y), self.constant(-math.pi), self.constant(math.pi))
        from_x_axis = add("atan", add("div", y, self.where(x_is_zero, one, x)))
        from_y_axis = add("atan", add("div", x, self.where(y_is_zero, one, y)))
        return self.where(
            self.all_of(x_is_zero, self.invert(y_is_zero)),
            add("sub", add("mul", half_turn, self.constant(0.5)), from_y_axis),
            add("add", from_x_axis, self.where(self._sign_bit(x), half_turn, zero)),
        )

    def _sign_bit(self, target: int) -> int:
        """The test of whether a number is negative or is -0, as a negated 0 is.

        It is read from the formula's factors, since rewriting a graph loses the sign of a zero.
        """
        is_odd: dict[int, bool] = {target: True}  # whether a factor occurs an odd number of times
        bit = self.zero
        for number in reversed(self.needed_for([target])):
            if not is_odd.get(number):
                continue
            op, args, _ = self.nodes[number]
            if op in ("mul", "div"):
                factors = args
            elif op == "sub" and args[0] == self.zero:
                factors, bit = args[1:], self.invert(bit)
            else:
                below = self.add("lt", number, self.zero)
                factors, bit = (), self.where(bit, self.invert(below), below)
            for factor in factors:
                is_odd[factor] = not is_odd.get(factor)
        return bit

    def square(self, target: int) -> int:
        """A node's square, with square roots cancelled, so that it has a derivative at 0."""
        add, two = self.add, self.constant(2)
        rewritten: dict[int, int] = {}  # each node, with the squares within it rewritten
        squares: dict[int, int] = {}
        for number in self.needed_for([target]):
            op, args, value = self.nodes[number]
            if op == "pow" and args[1] == two:
                rewritten[number] = squares[args[0]]
            else:
                new_args = (rewritten[x] for x in args)
                rewritten[number] = add(op, *new_args, value=value) if args else number
            if op == "sqrt":
                square = rewritten[args[0]]
            elif op in ("mul", "div"):
                square = add(op, *(squares[x] for x in args))
            elif op == "abs" or op == "sub" and args[0] == self.zero:
                square = squares[args[-1]]
            elif op == "pow":
                square = add(op, args[0], add("mul", two, args[1]))
            elif op == "select":
                square = add(op, args[0], *(squares[x] for x in args[1:]))
            else:
                square = add("pow", rewritten[number], two)
            squares[number] = square
        return squares[target]

    def derivative(
        self, target: int, rate_of: Callable[[Node], int], between_jumps: bool = False
    ) -> int:
        """Differentiate a formula by the chain rule. `rate_of` gives the derivative of an input.

        Raises NotSmooth for a formula that may jump, unless only its slope `between_jumps` counts.
        """
        derivatives: dict[int, int] = {}
        for number in self.needed_for([target]):
            node = self.nodes[number]
            slopes = [derivatives[arg] for arg in node.args]
            is_step = between_jumps and node.op in ("lt", "eq", "floor")
            if node.op in ("t", "state", "param"):
                derivatives[number] = rate_of(node)
            elif is_step or all(slope == self.zero for slope in slopes):
                derivatives[number] = self.zero
            elif between_jumps and node.op == "mod":
                drift = self.add("mul", self.add("floor", self.add("div", *node.args)), slopes[1])
                derivatives[number] = self.add("sub", slopes[0], drift)
            else:
                derivatives[number] = self._chain_rule(number, slopes)
        return derivatives[target]

    def _chain_rule(self, number: int, slopes: Sequence[int]) -> int:
        """The derivative of one operation, from the derivatives `slopes` of its arguments."""
        add, one, (op, args, _) = self.add, self.one, self.nodes[number]
        a, b, da, db = args[0], args[-1], slopes[0], slopes[-1]
        if op in ("add", "sub"):
            return add(op, da, db)
        if op == "mul":
            return add("add", add("mul", da, b), add("mul", a, db))
        if op == "div":
            return add("div", add("sub", da, add("mul", number, db)), b)
        if op == "pow":
            by_base = self.fold("mul", [da, b, add("pow", a, add("sub", b, one))])
            return add("add", by_base, self.fold("mul", [db, number, add("log", a)]))
        if op in ("max", "min"):
            return self.where(add("lt", a, b), *((db, da) if op == "max" else (da, db)))
        if op == "select":
            return self.where(a, db, slopes[1])
        square, half = add("mul", a, a), self.constant(0.5)
        outer: dict[str, Callable[[], int]] = {
            "exp": lambda: number,
            "log": lambda: add("div", one, a),
            "sqrt": lambda: add("div", half, number),
            "abs": lambda: self.operation("sign", [a]),
            "sin": lambda: add("cos", a),
            "cos": lambda: self.negative(add("sin", a)),
            "tan": lambda: add("add", one, add("mul", number, number)),
            "sinh": lambda: add("cosh", a),
            "cosh": lambda: add("sinh", a),
            "tanh": lambda: add("sub", one, add("mul", number, number)),
            "atan": lambda: add("div", one, add("add", one, square)),
            "asin": lambda: add("div", one, add("sqrt", add("sub", one, square))),
            "acos": lambda: self.negative(outer["asin"]()),
            "erf": lambda: add("mul", self.constant(_ERF_SCALE), add("exp", self.negative(square))),
            "erfc": lambda: self.negative(outer["erf"]()),
        }
        if op not in outer:
            raise NotSmooth
        return add("mul", outer[op](), da)
