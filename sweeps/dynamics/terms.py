"""Expressions multiplied out into sums of terms, in exact arithmetic.

A term is a rational coefficient times a product of atoms. An atom is an input, or anything that is
not a polynomial: a reciprocal, a switch, a function's value. Relations among atoms, such as
x (1/x) = 1, are rewrite rules that replace a leading product, as in polynomial division. Sums that
are equal term by term are equal everywhere. The converse fails only for identities that are not
known here, such as sin² + cos² = 1.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from sweeps.dynamics.graph import INPUT_OPS, NUMPY_OPS, STEP_OPS, Graph, Node
from sweeps.dynamics.intervals import Interval, enclose

MAX_PRODUCT_TERMS = 1024  # the factors of a longer product become atoms
MAX_REDUCED_TERMS = 64 * MAX_PRODUCT_TERMS  # a sum that the rules make longer is left as it was
MAX_POWER = 12  # a higher power becomes an atom
_FLOAT_ROUNDING = 2.0**-51  # relative: what one or two operations on floats round away


class Coefficient(NamedTuple):
    """An exact sum of numbers, with the magnitudes that tell a small sum from rounding error."""

    value: Fraction
    size: float  # the sum of the numbers' magnitudes
    smallest: float  # the smallest of their magnitudes
    rounded: bool  # whether any was computed in floats before it got here

    def plus(self, other: "Coefficient") -> "Coefficient":
        smallest, rounded = min(self.smallest, other.smallest), self.rounded or other.rounded
        return Coefficient(self.value + other.value, self.size + other.size, smallest, rounded)

    def times(self, other: "Coefficient") -> "Coefficient":
        if self is _UNIT or other is _UNIT:
            return other if self is _UNIT else self
        smallest, rounded = self.smallest * other.smallest, self.rounded or other.rounded
        return Coefficient(self.value * other.value, self.size * other.size, smallest, rounded)

    def inverse(self) -> "Coefficient":
        size = 1 / self.size if self.size else np.inf
        return Coefficient(1 / self.value, size, size, self.rounded)


Product = tuple[int, ...]  # atoms, the latest first, each as often as its power
Terms = dict[Product, Coefficient]

_UNIT = Coefficient(Fraction(1), size=1.0, smallest=1.0, rounded=False)
_ONE_TERM: Terms = {(): _UNIT}


def expand(
    graph: Graph,
    targets: Sequence[int],
    input_range: Callable[[Node], Interval],
    zero: Sequence[int] = (),
) -> list[Terms]:
    """Multiply each target out, for inputs within their `input_range`.

    The `zero` nodes are assumed to vanish. They must be polynomials in the inputs, and no two may
    have the same last input.
    """
    needed = graph.needed_for(targets)
    switches = [n for n in needed if graph.nodes[n].op in (*STEP_OPS, "abs", "max", "min")]
    ranges = enclose(graph, graph.needed_for(switches), input_range)
    expansion = _Expansion(graph, ranges, input_range)
    for number in graph.needed_for(zero):
        expansion.visit(number)
    for number in zero:
        expansion.assume_zero(number)
    for number in needed:
        expansion.visit(number)
    return [expansion.reduced(expansion.terms[target]) for target in targets]


@lru_cache(maxsize=4096)
def _rational(value: float, exact: bool = False) -> Terms:
    """A float as the short decimal or simple fraction that it stands for, if there is one."""
    if value == 0:
        return {}
    rational = Fraction(f"{value:.9e}")
    if abs(rational - value) > _FLOAT_ROUNDING * abs(value):
        rational = Fraction(value).limit_denominator(1000)
    is_simple = abs(rational - value) <= _FLOAT_ROUNDING * abs(value)
    rational = rational if is_simple else Fraction(value)
    return {(): Coefficient(rational, abs(value), abs(value), not (is_simple or exact))}


def _sum(parts: Iterable[Terms]) -> Terms:
    first, *others = parts
    total = dict(first)
    for part in others:
        for product, coeff in part.items():
            total[product] = total[product].plus(coeff) if product in total else coeff
            if not total[product].value:
                del total[product]
    return total


def _scaled(a: Terms, factor: Coefficient, atoms: Product = ()) -> Terms:
    """The terms times a coefficient and a product of atoms."""
    return {tuple(sorted(product + atoms, reverse=True)): a[product].times(factor) for product in a}


def _negative(a: Terms) -> Terms:
    return {product: coeff._replace(value=-coeff.value) for product, coeff in a.items()}


def _difference(a: Terms, b: Terms) -> Terms:
    return _sum([a, _negative(b)])


def _constant_value(a: Terms) -> Fraction | None:
    """The value of terms that have no atoms, or else None."""
    if any(a):  # a product that is not empty
        return None
    return a[()].value if a else Fraction(0)


def _leading_product(a: Terms) -> Product:
    return max(a, key=lambda product: (len(product), product))


def _divide_product(product: Product, factors: Product) -> Product | None:
    """The product divided by `factors`, or None if it does not contain them all."""
    rest = list(product)
    for atom in factors:
        if atom not in rest:
            return None
        rest.remove(atom)
    return tuple(rest)


class _Expansion:
    """The terms of a graph's nodes, over one set of atoms."""

    def __init__(
        self, graph: Graph, ranges: dict[int, Interval], input_range: Callable[[Node], Interval]
    ) -> None:
        self.graph, self.ranges, self.input_range = graph, ranges, input_range
        self.terms: dict[int, Terms] = {}
        self._atoms: dict[Hashable, int] = {}
        # By atom: a product that contains it, and the terms that replace that product.
        self._rules: dict[int, tuple[Product, Terms]] = {}

    def visit(self, number: int) -> None:
        """Expand a node whose arguments are already expanded."""
        node = self.graph.nodes[number]
        if node.op in INPUT_OPS:
            low, high = self.input_range(node)
            fixed = low == high and np.isfinite(low)
            self.terms[number] = _rational(float(low), exact=True) if fixed else self._atom(node)
        elif node.op in STEP_OPS and self.ranges[number].is_point:
            self.terms[number] = self._float(self.ranges[number].low)
        else:
            self.terms[number] = self._operation(node, [self.terms[arg] for arg in node.args])

    def assume_zero(self, number: int) -> None:
        """Reduce all later terms by an expanded node that is known to vanish."""
        self._add_rule(self.terms[number], self.terms[number])

    def reduced(self, a: Terms) -> Terms:
        """Apply the rewrite rules, such as x / (K + x) = 1 - K / (K + x), until none applies."""
        done: list[Terms] = [{}]
        waiting = a
        while waiting:
            if len(waiting) > MAX_REDUCED_TERMS:
                return a
            replaced: list[Terms] = [{}]
            for product, coeff in waiting.items():
                for pattern, equal in (self._rules[i] for i in product if i in self._rules):
                    if (rest := _divide_product(product, pattern)) is not None:
                        replaced.append(_scaled(equal, coeff, rest))
                        break
                else:
                    done.append({product: coeff})
            waiting = _sum(replaced)
        return _sum(done)

    def _operation(self, node: Node, args: list[Terms]) -> Terms:
        match node.op:
            case "const":
                return self._float(node.value)
            case "add":
                return _sum(args)
            case "sub":
                return _difference(*args)
            case "mul":
                return self._product(*args)
            case "div":
                return self._product(args[0], self._inverse_of(node.args[1]))
            case "select":
                return self._selection(node.args[0], args[1:])
            case "lt":
                return self._positive(_difference(args[1], args[0]))
            case "eq":
                return self._is_zero(_difference(*args))
            case "abs":
                if self.ranges[node.args[0]].low >= 0:
                    return args[0]
                return _sum([self._ramp(args[0]), self._ramp(_negative(args[0]))])
            case "max" | "min":
                return self._max_or_min(node, *args)
            case "exp":
                return self._exponential(args[0])
            case "expm1":
                return _difference(self._exponential(args[0]), _ONE_TERM)
            case "logistic":
                return self._inverse(_sum([_ONE_TERM, self._exponential(_negative(args[0]))]))
            case "log1p":
                return self._function_atom("log", _sum([_ONE_TERM, args[0]]))
            case "sqrt":
                return self._function_atom("pow", args[0], _rational(0.5))
            case "pow":
                power = _constant_value(args[1])
                if power is not None and power.denominator == 1 and abs(power) <= MAX_POWER:
                    base = args[0] if power >= 0 else self._inverse_of(node.args[0])
                    return reduce(self._product, [base] * abs(int(power)), _ONE_TERM)
            case "opaque":
                return self._atom(node)
        return self._function_atom(node.op, *args)

    def _float(self, value: float) -> Terms:
        return _rational(float(value)) if np.isfinite(value) else self._atom(str(value))

    def _atom(self, name: Hashable, *args: Terms) -> Terms:
        key = name, *(frozenset((key, coeff.value) for key, coeff in a.items()) for a in args)
        return {(self._atoms.setdefault(key, len(self._atoms)),): _UNIT}

    def _add_rule(self, atom: Terms, a: Terms) -> Terms:
        """Record the relation `a = 0` of an atom, as a rule that replaces a's leading product."""
        lead = _leading_product(a)
        rest = {product: coeff for product, coeff in a.items() if product != lead}
        self._rules[_leading_product(atom)[0]] = lead, _scaled(_negative(rest), a[lead].inverse())
        return atom

    def _function_atom(self, op: str, *args: Terms) -> Terms:
        """A function of some terms: its value if they are constant, or else an atom."""
        reduced = [self.reduced(a) for a in args]
        known = [value for value in map(_constant_value, reduced) if value is not None]
        if len(known) == len(args) and max(map(abs, known)) < np.finfo(float).max:
            with np.errstate(all="ignore"):
                value = float(NUMPY_OPS[op](*map(float, known)))
            if value and np.isfinite(value):
                return {(): Coefficient(Fraction(value), abs(value), abs(value), value % 1 != 0)}
            return self._float(value)
        return self._atom(op, *reduced)

    def _product(self, a: Terms, b: Terms) -> Terms:
        a, b = sorted((a, b), key=len)
        if any(a) and len(a) * len(b) > MAX_PRODUCT_TERMS:
            a, b = self._atom("sum", a) if len(a) > 1 else a, self._atom("sum", b)
        return _sum([{}, *(_scaled(b, coeff, product) for product, coeff in a.items())])

    def _inverse_of(self, number: int) -> Terms:
        """The reciprocal of a node, factor by factor, since a sum cannot be factored again."""
        op, args, _ = self.graph.nodes[number]
        if op == "mul":
            return self._product(*map(self._inverse_of, args))
        if op == "div":
            return self._product(self.terms[args[1]], self._inverse_of(args[0]))
        if op == "pow" and (power := _constant_value(self.terms[args[1]])) in range(MAX_POWER + 1):
            return reduce(self._product, [self._inverse_of(args[0])] * int(power or 0), _ONE_TERM)
        return self._inverse(self.terms[number])

    def _inverse(self, a: Terms) -> Terms:
        if not (a := self.reduced(a)):
            return self._float(np.inf)
        factor = a[lead := _leading_product(a)].inverse()
        atoms: list[Terms] = [{(atom,): _UNIT} for atom in lead]
        inverse: Terms = {(): factor}
        for divisor in atoms if len(a) == 1 else [_scaled(a, factor)]:
            atom = self._atom("inverse", divisor)
            self._add_rule(atom, _difference(self._product(atom, divisor), _ONE_TERM))
            inverse = self._product(inverse, atom)
        return inverse

    def _exponential(self, a: Terms) -> Terms:
        """The exponential of a sum, as the product of the exponentials of its terms."""
        result = _ONE_TERM
        for product, coeff in self.reduced(a).items():
            factor = self._atom("exp", {product: coeff._replace(value=abs(coeff.value))})
            if not product and 1e-3 < abs(coeff.value) < 700:  # else floats would lose it
                factor = self._function_atom("exp", {(): coeff._replace(value=abs(coeff.value))})
            result = self._product(result, factor if coeff.value > 0 else self._inverse(factor))
        return result

    def _is_zero(self, a: Terms) -> Terms:
        """The indicator function of `a = 0`."""
        if (value := _constant_value(a := self.reduced(a))) is not None:
            return {} if value else _ONE_TERM
        a = _scaled(a, a[_leading_product(a)].inverse())
        atom = self._atom("zero", a)
        return self._add_rule(atom, self._product(atom, a))

    def _positive(self, a: Terms) -> Terms:
        """The indicator function of `a > 0`."""
        if (value := _constant_value(a := self.reduced(a))) is not None:
            return _ONE_TERM if value > 0 else {}
        lead = a[_leading_product(a)]
        atom = self._atom("positive", _scaled(a, lead.inverse()))
        self._add_rule(atom, _difference(self._product(atom, atom), atom))
        return atom if lead.value > 0 else _difference(_ONE_TERM, _sum([atom, self._is_zero(a)]))

    def _ramp(self, a: Terms) -> Terms:
        """The terms of max(a, 0)."""
        if (a := self.reduced(a)) and a[_leading_product(a)].value < 0:
            return _sum([a, self._ramp(_negative(a))])
        return self._product(a, self._positive(a))

    def _max_or_min(self, node: Node, a: Terms, b: Terms) -> Terms:
        first, second = (self.ranges[arg] for arg in node.args)
        if first.low >= second.high or second.low >= first.high:
            return a if (first.low >= second.high) == (node.op == "max") else b
        excess = self._ramp(_difference(a, b))
        return _sum([b, excess]) if node.op == "max" else _difference(a, excess)

    def _selection(self, index: int, cases: list[Terms]) -> Terms:
        """The first case, plus the change to each later case times whether the index reaches it."""
        which = self.terms[index]
        if len(cases) == 2 and self._is_truth(index):
            reached = [which]
        else:
            steps = range(len(cases) - 1)
            reached = [self._positive(_difference(which, _rational(float(i)))) for i in steps]
        changes = map(_difference, cases[1:], cases)
        return _sum([cases[0], *map(self._product, reached, changes)])

    def _is_truth(self, number: int) -> bool:
        """Whether a node takes only the values 0 and 1."""
        op, args, value = self.graph.nodes[number]
        if op == "select":
            return all(map(self._is_truth, args[1:]))
        return op in ("lt", "eq") or (op == "const" and value in (0, 1))
