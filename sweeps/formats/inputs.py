"""What a model does with time: when its inputs end, and with which period it repeats after that."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics.graph import Node
from sweeps.dynamics.timetable import MOST_MULTIPLE
from sweeps.formats.equations import Equations
from sweeps.formats.formulas import Formulas
from sweeps.formats.trends import SAME, Trends
from sweeps.model.events import Time

FADED = 80.0  # exp(-80) is lost in rounding, even beside a term that is 1e18 times smaller


class Inputs(NamedTuple):
    """As a model declares them. `unending` has the targets that neither end nor repeat."""

    forcing_period: Time | None = None
    inputs_end: Time | None = None
    unending: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class CommonPeriod:
    """The least common multiple of periods that are set apart, or NaN in a cell that has none."""

    periods: Formulas

    @property
    def digest(self) -> str:
        return self.periods.digest

    def __call__(self, p: Any) -> Any:
        found, *others = self.periods(p)
        for other in others:
            xp = (found + other).__array_namespace__()
            multiples = found * np.arange(1.0, MOST_MULTIPLE + 1)
            whole = abs(multiples / other - xp.round(multiples / other)) <= SAME * multiples / other
            found = xp.where(xp.any(whole), multiples[xp.argmax(whole)], np.nan)
        return found


def as_time(equations: Equations, node: int) -> Time:
    """A number or a parameter's name if the formula is one, and else a function of `p`."""
    op, _, value = equations.graph.nodes[node]
    return value if op in ("const", "param") else Formulas.of(equations, node)


def inputs(equations: Equations, targets: Sequence[int]) -> Inputs:
    """The inputs of these formulas."""
    graph = equations.graph
    trends = Trends(equations, graph.t)
    if not any(map(trends.depends, targets)):
        return Inputs()
    late, ends = _eventually(trends, targets)
    periods = trends.periods(late)
    if periods is None:
        pairs = zip(targets, late, strict=True)
        return Inputs(unending=tuple(own for own, x in pairs if trends.periods([x]) is None))
    period = _common(equations, trends, periods) if periods else None
    if periods and period is None:
        return Inputs(unending=tuple(filter(trends.depends, targets)))
    end = graph.fold("max", [graph.zero, *dict.fromkeys(ends)])
    return Inputs(period, as_time(equations, end) if end != graph.zero or not periods else None)


def _eventually(trends: Trends, targets: Sequence[int]) -> tuple[list[int], list[int]]:
    """The targets as they are after their last switch, and the times of the switches."""
    graph, ends = trends.graph, []
    faded, vast = graph.constant(FADED), set[int]()

    def passes(a: int, b: int) -> int:
        """1 if `a` ends up above `b`, -1 if below it, and 0 if neither is known."""
        if (crossing := trends.crossing(a, b)) is None:
            return 0
        end = graph.add("add", crossing.offset, crossing.slack)
        ends.append(graph.where(graph.add("eq", crossing.slope, graph.zero), graph.zero, end))
        return 1 if trends.value(crossing.slope) > 0 else -1

    def direction(a: int) -> float:
        line = trends.line(a)
        return np.sign(trends.value(line.slope)) if line else 0

    def rule(_: int, node: Node) -> int | None:
        op, args, _ = node
        if not any(map(trends.depends, args)):
            return None
        a, b = args[0], args[-1]
        if op in ("lt", "eq", "max", "min") and (side := passes(a, b)):
            larger, smaller = (a, b)[::side]
            test = graph.constant(op == "lt" and side < 0)
            return {"max": larger, "min": smaller}.get(op, test)
        if op == "abs" and (side := passes(a, graph.zero)):
            return a if side > 0 else graph.negative(a)
        if op in ("tanh", "erf") and (way := direction(a)):
            return graph.constant(passes(a, graph.constant(way * FADED / 2)))
        if op == "pow" and graph.is_fixed(a):
            op, a = "exp", graph.add("mul", b, graph.add("log", a))
        if op == "exp" and direction(a) < 0 and passes(a, graph.negative(faded)):
            return graph.zero
        if op == "exp" and (bell := _square(trends, a)) and trends.value(bell[0]) < 0:
            width = graph.add("sqrt", graph.add("div", faded, graph.add("abs", bell[0])))
            if (way := direction(bell[1])) and passes(
                bell[1], graph.add("mul", graph.constant(way), width)
            ):
                return graph.zero
        # A logistic switch: 1 / (1 + exp(t)).
        if node.op == "exp" and direction(a) > 0:
            vast.add(graph.add(op, a))
        if op == "div" and not trends.depends(a) and graph.nodes[b].op == "add":
            for term, other in (graph.nodes[b].args, graph.nodes[b].args[::-1]):
                if term in vast and graph.is_fixed(other):
                    passes(graph.nodes[term].args[0], faded)
                    return graph.zero
        return None

    found = graph.rewritten(targets, rule)
    return [found[target] for target in targets], ends


def _square(trends: Trends, node: int) -> tuple[int, int] | None:
    """The fixed factor `c` and the `x` of a formula that is `c * x ** 2`, as in a Gaussian bump."""
    graph, factor = trends.graph, trends.graph.one
    while True:
        op, args, _ = graph.nodes[node]
        if op == "pow" and graph.number(args[1]) == 2:
            return factor, args[0]
        if op == "mul" and graph.is_fixed(args[0]):
            args = args[::-1]
        if op in ("mul", "div") and graph.is_fixed(args[1]):
            factor, node = graph.add(op, factor, args[1]), args[0]
        elif op == "sub" and args[0] == graph.zero:
            factor, node = graph.negative(factor), args[1]
        else:
            return None


def _common(equations: Equations, trends: Trends, periods: Sequence[int]) -> Time | None:
    """One period for all, or None if they have none at the defaults."""
    graph, own = equations.graph, list[int]()
    for period in periods:
        for i, other in enumerate(own):
            ratio = trends.value(period) / (trends.value(other) or np.nan)
            near = Fraction(ratio if 0 < ratio < np.inf else 0).limit_denominator(MOST_MULTIPLE)
            if abs(near - ratio) <= SAME * ratio and min(near.as_integer_ratio()) <= MOST_MULTIPLE:
                multiple = graph.add("mul", other, graph.constant(near.numerator))
                own[i] = period if near.denominator == 1 else multiple
                break
        else:
            own.append(period)
    if len(own) == 1:
        return as_time(equations, _plainly(trends, own[0]))
    common = CommonPeriod(Formulas.of(equations, own))
    with np.errstate(all="ignore"):
        return common if np.isfinite(common(equations.defaults)) else None


def _plainly(trends: Trends, period: int) -> int:
    """The parameter that a period comes to, if it does: 2 pi over 2 pi / T is T."""
    graph = trends.graph
    for name in graph.names(period, "param"):
        is_it = abs(trends.value(period) / trends.generic[name] - 1) <= SAME
        if is_it and trends.defaults[name] > 0:
            return graph.param(name)
    return period
