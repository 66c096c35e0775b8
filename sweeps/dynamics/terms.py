"""Expressions multiplied out into sums of terms, in exact arithmetic.

A term is a rational coefficient times a product of atoms. An atom is an input, or whatever is no
polynomial: a reciprocal, a switch, a function's value. Sums that are equal term by term are equal
everywhere. The converse fails only for identities that are not known here, such as sin² + cos² = 1.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from sweeps.dynamics.graph import INPUTS, OPERATIONS, STEPS, Graph, Node
from sweeps.dynamics.intervals import Interval, enclose

MOST_TERMS = 1024  # the factors of a longer product become atoms
MOST_REPLACED = 64 * MOST_TERMS  # a sum that the rules make longer is left as it was
HIGHEST_POWER = 12  # that is multiplied out
_LAST_DIGIT = 2.0**-51  # relative: what one or two operations on floats round away


class Coefficient(NamedTuple):
    """A sum of numbers, with what tells their rounding from a small one among them."""

    value: Fraction
    size: float  # the sum of their magnitudes
    least: float  # the smallest magnitude
    rounded: bool  # whether any was computed in floats before it got here

    def plus(self, other: "Coefficient") -> "Coefficient":
        least, rounded = min(self.least, other.least), self.rounded or other.rounded
        return Coefficient(self.value + other.value, self.size + other.size, least, rounded)

    def times(self, other: "Coefficient") -> "Coefficient":
        if self is _UNIT or other is _UNIT:
            return other if self is _UNIT else self
        least, rounded = self.least * other.least, self.rounded or other.rounded
        return Coefficient(self.value * other.value, self.size * other.size, least, rounded)

    def inverse(self) -> "Coefficient":
        size = 1 / self.size if self.size else np.inf
        return Coefficient(1 / self.value, size, size, self.rounded)


Product = tuple[int, ...]  # atoms, the latest first, each as often as its power
Terms = dict[Product, Coefficient]

_UNIT = Coefficient(Fraction(1), 1.0, 1.0, False)
_ONE: Terms = {(): _UNIT}


def expand(
    graph: Graph,
    targets: Sequence[int],
    given: Callable[[Node], Interval],
    zero: Sequence[int] = (),
) -> list[Terms]:
    """The terms of each target, while the inputs range over what is `given`.

    They may be further held to where the `zero` nodes vanish: polynomials in the inputs, no two of
    which have the same last input.
    """
    needed = graph.needed_for(targets)
    switches = [n for n in needed if graph.nodes[n].op in (*STEPS, "abs", "max", "min")]
    expansion = _Expansion(graph, enclose(graph, graph.needed_for(switches), given), given)
    for number in graph.needed_for(zero):
        expansion.visit(number)
    for number in zero:
        expansion.assume_zero(number)
    for number in needed:
        expansion.visit(number)
    return [expansion.reduced(expansion.found[target]) for target in targets]


@lru_cache(maxsize=4096)
def _number(value: float, exact: bool = False) -> Terms:
    """A float as the short decimal or simple fraction that it stands for, if there is one."""
    if value == 0:
        return {}
    meant = Fraction(f"{value:.9e}")
    if abs(meant - value) > _LAST_DIGIT * abs(value):
        meant = Fraction(value).limit_denominator(1000)
    is_simple = abs(meant - value) <= _LAST_DIGIT * abs(value)
    meant = meant if is_simple else Fraction(value)
    return {(): Coefficient(meant, abs(value), abs(value), not (is_simple or exact))}


def _sum(parts: Iterable[Terms]) -> Terms:
    first, *others = parts
    found = dict(first)
    for part in others:
        for product, own in part.items():
            found[product] = found[product].plus(own) if product in found else own
            if not found[product].value:
                del found[product]
    return found


def _scaled(a: Terms, factor: Coefficient, atoms: Product = ()) -> Terms:
    return {tuple(sorted(key + atoms, reverse=True)): own.times(factor) for key, own in a.items()}


def _negative(a: Terms) -> Terms:
    return {product: own._replace(value=-own.value) for product, own in a.items()}


def _difference(a: Terms, b: Terms) -> Terms:
    return _sum([a, _negative(b)])


def _constant(a: Terms) -> Fraction | None:
    return None if any(a) else a[()].value if a else Fraction(0)


def _leading(a: Terms) -> Product:
    return max(a, key=lambda product: (len(product), product))


def _without(product: Product, factors: Product) -> Product | None:
    rest = list(product)
    for atom in factors:
        if atom not in rest:
            return None
        rest.remove(atom)
    return tuple(rest)


class _Expansion:
    """The terms of a graph's nodes, over one set of atoms."""

    def __init__(
        self, graph: Graph, ranges: dict[int, Interval], given: Callable[[Node], Interval]
    ) -> None:
        self.graph, self.ranges, self.given = graph, ranges, given
        self.found: dict[int, Terms] = {}
        self._atoms: dict[Hashable, int] = {}
        self._rules: dict[
            int, tuple[Product, Terms]
        ] = {}  # a product with this atom, and its equal

    def visit(self, number: int) -> None:
        """Expand a node whose arguments have been."""
        node = self.graph.nodes[number]
        if node.op in INPUTS:
            low, high = self.given(node)
            fixed = low == high and np.isfinite(low)
            self.found[number] = _number(float(low), True) if fixed else self._atom(node)
        elif node.op in STEPS and self.ranges[number].is_point:
            self.found[number] = self._float(self.ranges[number].low)
        else:
            self.found[number] = self._operation(node, [self.found[arg] for arg in node.args])

    def assume_zero(self, number: int) -> None:
        """Reduce all later terms by an expanded node that is known to vanish."""
        self._vanishes(self.found[number], self.found[number])

    def reduced(self, a: Terms) -> Terms:
        """The terms after such rules as x / (K + x) = 1 - K / (K + x)."""
        done: list[Terms] = [{}]
        waiting = a
        while waiting:
            if len(waiting) > MOST_REPLACED:
                return a
            replaced: list[Terms] = [{}]
            for product, own in waiting.items():
                for pattern, equal in (self._rules[i] for i in product if i in self._rules):
                    if (rest := _without(product, pattern)) is not None:
                        replaced.append(_scaled(equal, own, rest))
                        break
                else:
                    done.append({product: own})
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
                return self._extreme(node, *args)
            case "exp":
                return self._exponential(args[0])
            case "expm1":
                return _difference(self._exponential(args[0]), _ONE)
            case "logistic":
                return self._inverse(_sum([_ONE, self._exponential(_negative(args[0]))]))
            case "log1p":
                return self._function("log", _sum([_ONE, args[0]]))
            case "sqrt":
                return self._function("pow", args[0], _number(0.5))
            case "pow":
                power = _constant(args[1])
                if power is not None and power.denominator == 1 and abs(power) <= HIGHEST_POWER:
                    base = args[0] if power >= 0 else self._inverse_of(node.args[0])
                    return reduce(self._product, [base] * abs(int(power)), _ONE)
            case "opaque":
                return self._atom(node)
        return self._function(node.op, *args)

    def _float(self, value: float) -> Terms:
        return _number(float(value)) if np.isfinite(value) else self._atom(str(value))

    def _atom(self, name: Hashable, *args: Terms) -> Terms:
        key = name, *(frozenset((key, own.value) for key, own in a.items()) for a in args)
        return {(self._atoms.setdefault(key, len(self._atoms)),): _UNIT}

    def _vanishes(self, atom: Terms, a: Terms) -> Terms:
        """Note that an atom makes these terms zero, as a rule that replaces the leading one."""
        lead = _leading(a)
        rest = {product: own for product, own in a.items() if product != lead}
        self._rules[_leading(atom)[0]] = lead, _scaled(_negative(rest), a[lead].inverse())
        return atom

    def _function(self, op: str, *args: Terms) -> Terms:
        reduced = [self.reduced(a) for a in args]
        known = [value for value in map(_constant, reduced) if value is not None]
        if len(known) == len(args) and max(map(abs, known)) < np.finfo(float).max:
            with np.errstate(all="ignore"):
                value = float(OPERATIONS[op](*map(float, known)))
            if value and np.isfinite(value):
                return {(): Coefficient(Fraction(value), abs(value), abs(value), value % 1 != 0)}
            return self._float(value)
        return self._atom(op, *reduced)

    def _product(self, a: Terms, b: Terms) -> Terms:
        a, b = sorted((a, b), key=len)
        if any(a) and len(a) * len(b) > MOST_TERMS:
            a, b = self._atom("sum", a) if len(a) > 1 else a, self._atom("sum", b)
        return _sum([{}, *(_scaled(b, own, product) for product, own in a.items())])

    def _inverse_of(self, number: int) -> Terms:
        """Factor by factor, since terms cannot be factored again."""
        op, args, _ = self.graph.nodes[number]
        if op == "mul":
            return self._product(*map(self._inverse_of, args))
        if op == "div":
            return self._product(self.found[args[1]], self._inverse_of(args[0]))
        if op == "pow" and (power := _constant(self.found[args[1]])) in range(HIGHEST_POWER + 1):
            return reduce(self._product, [self._inverse_of(args[0])] * int(power or 0), _ONE)
        return self._inverse(self.found[number])

    def _inverse(self, a: Terms) -> Terms:
        if not (a := self.reduced(a)):
            return self._float(np.inf)
        factor = a[lead := _leading(a)].inverse()
        atoms: list[Terms] = [{(atom,): _UNIT} for atom in lead]
        found: Terms = {(): factor}
        for each in atoms if len(a) == 1 else [_scaled(a, factor)]:
            atom = self._atom("inverse", each)
            self._vanishes(atom, _difference(self._product(atom, each), _ONE))
            found = self._product(found, atom)
        return found

    def _exponential(self, a: Terms) -> Terms:
        found = _ONE
        for product, own in self.reduced(a).items():
            factor = self._atom("exp", {product: own._replace(value=abs(own.value))})
            if not product and 1e-3 < abs(own.value) < 700:  # else floats would lose it
                factor = self._function("exp", {(): own._replace(value=abs(own.value))})
            found = self._product(found, factor if own.value > 0 else self._inverse(factor))
        return found

    def _is_zero(self, a: Terms) -> Terms:
        if (value := _constant(a := self.reduced(a))) is not None:
            return {} if value else _ONE
        a = _scaled(a, a[_leading(a)].inverse())
        atom = self._atom("zero", a)
        return self._vanishes(atom, self._product(atom, a))

    def _positive(self, a: Terms) -> Terms:
        """1 where the terms are positive, and 0 elsewhere."""
        if (value := _constant(a := self.reduced(a))) is not None:
            return _ONE if value > 0 else {}
        lead = a[_leading(a)]
        atom = self._atom("positive", _scaled(a, lead.inverse()))
        self._vanishes(atom, _difference(self._product(atom, atom), atom))
        return atom if lead.value > 0 else _difference(_ONE, _sum([atom, self._is_zero(a)]))

    def _ramp(self, a: Terms) -> Terms:
        """max(a, 0)."""
        if (a := self.reduced(a)) and a[_leading(a)].value < 0:
            return _sum([a, self._ramp(_negative(a))])
        return self._product(a, self._positive(a))

    def _extreme(self, node: Node, a: Terms, b: Terms) -> Terms:
        first, second = (self.ranges[arg] for arg in node.args)
        if first.low >= second.high or second.low >= first.high:
            return a if (first.low >= second.high) == (node.op == "max") else b
        excess = self._ramp(_difference(a, b))
        return _sum([b, excess]) if node.op == "max" else _difference(a, excess)

    def _selection(self, index: int, cases: list[Terms]) -> Terms:
        which = self.found[index]
        if len(cases) == 2 and self._is_truth(index):
            passed = [which]
        else:
            steps = range(len(cases) - 1)
            passed = [self._positive(_difference(which, _number(float(i)))) for i in steps]
        changes = map(_difference, cases[1:], cases)
        return _sum([cases[0], *map(self._product, passed, changes)])

    def _is_truth(self, number: int) -> bool:
        op, args, value = self.graph.nodes[number]
        if op == "select":
            return all(map(self._is_truth, args[1:]))
        return op in ("lt", "eq") or (op == "const" and value in (0, 1))
