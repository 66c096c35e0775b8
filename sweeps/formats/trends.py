"""How formulas depend on one variable, time or a state: linearly, or periodically."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweeps.formats.equations import FileEquations

ROUNDING_RTOL = 1e-12
_TRIG_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}


def is_rounding(error: float, scale: float) -> bool:
    """Whether a difference between numbers of this size may be due to rounding alone."""
    return abs(error) <= ROUNDING_RTOL * scale


class Affine(NamedTuple):
    """A formula that stays within `bound` of `slope * variable + offset`. Each field is a node."""

    slope: int
    offset: int
    bound: int


class Intersection(NamedTuple):
    """Two formulas meet within `bound` of `position`, and their difference has this `slope`."""

    slope: int
    position: int
    bound: int


class Trends:
    """Analyses how formulas depend on one variable, which is given as its node."""

    def __init__(self, equations: FileEquations, variable: int) -> None:
        self.graph, self.variable, self.defaults = equations.graph, variable, equations.defaults
        shifts = np.random.default_rng(0).uniform(0.7, 1, len(self.defaults)).tolist()
        # Perturbed defaults, so that terms which cancel here do so in every cell, not by chance.
        self.generic = {
            name: (value or 0.5) * shift
            for (name, value), shift in zip(self.defaults.items(), shifts, strict=True)
        }
        self._forms: dict[int, Affine | None] = {}

    def value(self, node: int) -> float:
        """Evaluate a node at the generic parameters."""
        return self.graph.value(node, self.generic)

    def depends(self, node: int) -> bool:
        graph = self.graph
        if self.variable == graph.t:
            return graph.depends_on(node, "t")
        return graph.nodes[self.variable] in graph.inputs(node)

    def affine(self, node: int) -> Affine | None:
        """A formula's affine form, if it has one whose coefficients depend on parameters alone."""
        stack = [node]
        while stack:
            number = stack[-1]
            unknown = [arg for arg in self.graph.nodes[number].args if arg not in self._forms]
            if unknown:
                stack += unknown
            elif stack.pop() not in self._forms:
                self._forms[number] = self._affine_form(number)
        return self._forms[node]

    def crossing(self, a: int, b: int) -> Intersection | None:
        """Where `a - b` passes through 0, or None unless it is affine with a nonzero slope."""
        graph = self.graph
        first, second = self.affine(a), self.affine(b)
        if first is None or second is None:
            return None
        slope = self._sum("sub", first.slope, second.slope)
        if slope == graph.zero:
            return None
        if self.value(slope) < 0:  # so that T < t gives T itself
            first, second = second, first
        rise = graph.add("sub", first.slope, second.slope)
        bound = graph.add("div", graph.add("add", first.bound, second.bound), rise)
        position = graph.add("div", graph.add("sub", second.offset, first.offset), rise)
        return Intersection(slope, position, bound)

    def _sum(self, op: str, a: int, b: int) -> int:
        """The sum or difference of two slopes, which is exactly 0 if they cancel to rounding."""
        graph = self.graph
        total = graph.add(op, a, b)
        cancels = graph.zero not in (a, b) and is_rounding(self.value(total), abs(self.value(a)))
        return graph.zero if cancels else total

    def _affine_form(self, number: int) -> Affine | None:
        graph, (op, args, _) = self.graph, self.graph.nodes[number]
        add, zero = graph.add, graph.zero
        if number == self.variable:
            return Affine(graph.one, zero, zero)
        if graph.is_fixed(number):
            return Affine(zero, number, zero)
        if op in ("sin", "cos"):
            return Affine(zero, zero, graph.one)
        if op == "mod" and graph.is_fixed(args[1]):
            return Affine(zero, zero, add("abs", args[1]))
        if op == "mul" and graph.is_fixed(args[0]):
            args = args[::-1]
        if not args or (a := self._forms[args[0]]) is None or (b := self._forms[args[-1]]) is None:
            return None
        if op in ("add", "sub"):
            slope = self._sum(op, a.slope, b.slope)
            return Affine(slope, add(op, a.offset, b.offset), add("add", a.bound, b.bound))
        if op in ("mul", "div") and graph.is_fixed(c := args[1]):
            slope, offset = add(op, a.slope, c), add(op, a.offset, c)
            return Affine(slope, offset, add(op, a.bound, add("abs", c)))
        return a._replace(bound=add("add", a.bound, graph.one)) if op == "floor" else None

    def periods(self, targets: Sequence[int]) -> list[int] | None:
        """Periods whose common multiples are periods of all targets, or None if any is aperiodic.

        Each node is split into a periodic part and a slope times the variable.
        """
        graph, needed = self.graph, self.graph.needed_for(targets)
        slopes, periods = dict.fromkeys(needed, graph.zero), []
        not_even = (graph.nodes[x] for x in needed if not self._is_even(x))
        sign_matters = {*targets, *(arg for node in not_even for arg in node.args)}
        for number in filter(self.depends, needed):
            op, args, _ = graph.nodes[number]
            arg_slopes = [slopes[arg] for arg in args]
            if number == self.variable:
                slopes[number] = graph.one
            elif set(arg_slopes) == {graph.zero}:
                continue
            elif op in _TRIG_PERIODS:
                halved = op != "tan" and number not in sign_matters  # as in sin(t) ** 2
                periods.append((graph.constant(_TRIG_PERIODS[op] / (1 + halved)), arg_slopes[0]))
            elif op == "mod" and graph.is_fixed(args[1]):
                periods.append((args[1], arg_slopes[0]))
            elif op == "floor":
                periods.append((graph.one, arg_slopes[0]))
                slopes[number] = arg_slopes[0]
            elif (slope := self._slope(op, args, arg_slopes)) is None:
                return None
            else:
                slopes[number] = slope
        if any(slopes[target] != graph.zero for target in targets):
            return None
        return list(dict.fromkeys(self._period(*each) for each in periods))

    def _is_even(self, number: int) -> bool:
        op, args, _ = self.graph.nodes[number]
        return op == "abs" or op == "pow" and (self.graph.number(args[1]) or 1) % 2 == 0

    def _slope(self, op: str, args: Sequence[int], slopes: Sequence[int]) -> int | None:
        """The slope of an operation on arguments that are each a slope plus a periodic part."""
        graph = self.graph
        if op in ("add", "sub"):
            return self._sum(op, *slopes)
        if op in ("mul", "div") and graph.is_fixed(args[1]):
            return graph.add(op, slopes[0], args[1])
        if op == "mul" and graph.is_fixed(args[0]):
            return graph.add(op, slopes[1], args[0])
        compares = op in ("lt", "eq")
        if compares or op in ("max", "min", "select"):
            alike = self._sum("sub", *slopes[-2:]) == graph.zero
            return (graph.zero if compares else slopes[-1]) if alike else None
        return None

    def _period(self, length: int, slope: int) -> int:
        """The period |length / slope|. At a slope of 0 nothing changes, so any period will do."""
        graph = self.graph
        period = graph.add("abs", graph.add("div", length, slope))
        return graph.where(graph.add("eq", slope, graph.zero), graph.one, period)
