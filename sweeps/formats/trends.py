"""How formulas depend on one variable, time or a state: in a straight line, or periodically."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweeps.formats.equations import Equations

SAME = 1e-12  # relative: equal but for rounding
_WAVES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}


class Line(NamedTuple):
    """A formula that is `slope * variable + offset`, give or take `slack`. Each is a node."""

    slope: int
    offset: int
    slack: int


class Trends:
    """The dependence on one variable, given as its node."""

    def __init__(self, equations: Equations, variable: int) -> None:
        self.graph, self.variable, self.defaults = equations.graph, variable, equations.defaults
        shifts = np.random.default_rng(0).uniform(0.7, 1, len(self.defaults)).tolist()
        # Parameters at which nothing cancels by chance, as it may not in another cell.
        self.generic = {
            name: (value or 0.5) * shift
            for (name, value), shift in zip(self.defaults.items(), shifts, strict=True)
        }
        self._lines: dict[int, Line | None] = {}

    def value(self, node: int) -> float:
        return self.graph.value(node, self.generic)

    def depends(self, node: int) -> bool:
        graph = self.graph
        if self.variable == graph.t:
            return graph.depends_on(node, "t")
        return graph.nodes[self.variable] in graph.inputs(node)

    def line(self, node: int) -> Line | None:
        """The line that a formula keeps to, if parameters alone decide it."""
        waiting = [node]
        while waiting:
            number = waiting[-1]
            unknown = [arg for arg in self.graph.nodes[number].args if arg not in self._lines]
            if unknown:
                waiting += unknown
            elif waiting.pop() not in self._lines:
                self._lines[number] = self._line(number)
        return self._lines[node]

    def crossing(self, a: int, b: int) -> Line | None:
        """The slope of `a - b`, the value of the variable at which it is 0, and by how much that
        may be off. None unless it has a slope."""
        graph = self.graph
        first, second = self.line(a), self.line(b)
        if first is None or second is None:
            return None
        slope = self._sum("sub", first.slope, second.slope)
        if slope == graph.zero:
            return None
        if self.value(slope) < 0:  # so that T < t gives T itself
            first, second = second, first
        size = graph.add("sub", first.slope, second.slope)
        slack = graph.add("div", graph.add("add", first.slack, second.slack), size)
        return Line(
            slope, graph.add("div", graph.add("sub", second.offset, first.offset), size), slack
        )

    def _sum(self, op: str, a: int, b: int) -> int:
        """The sum or difference of two slopes, which is plainly 0 if they cancel."""
        graph = self.graph
        total = graph.add(op, a, b)
        cancels = graph.zero not in (a, b) and abs(self.value(total)) <= SAME * abs(self.value(a))
        return graph.zero if cancels else total

    def _line(self, number: int) -> Line | None:
        graph, (op, args, _) = self.graph, self.graph.nodes[number]
        add, zero = graph.add, graph.zero
        if number == self.variable:
            return Line(graph.one, zero, zero)
        if graph.is_fixed(number):
            return Line(zero, number, zero)
        if op in ("sin", "cos"):
            return Line(zero, zero, graph.one)
        if op == "mod" and graph.is_fixed(args[1]):
            return Line(zero, zero, add("abs", args[1]))
        if op == "mul" and graph.is_fixed(args[0]):
            args = args[::-1]
        if not args or (a := self._lines[args[0]]) is None or (b := self._lines[args[-1]]) is None:
            return None
        if op in ("add", "sub"):
            slope = self._sum(op, a.slope, b.slope)
            return Line(slope, add(op, a.offset, b.offset), add("add", a.slack, b.slack))
        if op in ("mul", "div") and graph.is_fixed(by := args[1]):
            return Line(
                add(op, a.slope, by), add(op, a.offset, by), add(op, a.slack, add("abs", by))
            )
        return a._replace(slack=add("add", a.slack, graph.one)) if op == "floor" else None

    def periods(self, targets: Sequence[int]) -> list[int] | None:
        """Periods after any common multiple of which the targets repeat; None if they do not."""
        graph, needed = self.graph, self.graph.needed_for(targets)
        slopes, periods = dict.fromkeys(needed, graph.zero), []
        odd = {
            *targets,
            *(arg for x in needed if not self._is_even(x) for arg in graph.nodes[x].args),
        }
        for number in filter(self.depends, needed):
            op, args, _ = graph.nodes[number]
            own = [slopes[arg] for arg in args]
            if number == self.variable:
                slopes[number] = graph.one
            elif set(own) == {graph.zero}:
                continue
            elif op in _WAVES:
                halved = op != "tan" and number not in odd  # as in sin(t) ** 2
                periods.append((graph.constant(_WAVES[op] / (1 + halved)), own[0]))
            elif op == "mod" and graph.is_fixed(args[1]):
                periods.append((args[1], own[0]))
            elif op == "floor":
                periods.append((graph.one, own[0]))
                slopes[number] = own[0]
            elif (slope := self._slope(op, args, own)) is None:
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
        """That of a formula which, less this slope times the variable, is periodic."""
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
        """Where the slope is 0 nothing changes, and any period will do."""
        graph = self.graph
        period = graph.add("abs", graph.add("div", length, slope))
        return graph.where(graph.add("eq", slope, graph.zero), graph.one, period)
