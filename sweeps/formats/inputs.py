"""Inferring a model's forcing: when its transient inputs end, and its period after that."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics.graph import Node
from sweeps.dynamics.timetable import MAX_PERIOD_RATIO
from sweeps.formats.equations import FileEquations
from sweeps.formats.formulas import Formulas
from sweeps.formats.trends import ROUNDING_RTOL, Trends, is_rounding
from sweeps.model.events import Time

NEGLIGIBLE_EXPONENT = 80.0  # exp(-80) is lost in rounding, even beside a term 1e18 times smaller


class Forcing(NamedTuple):
    """Time dependence as a model declares it. `unending` formulas neither end nor repeat."""

    forcing_period: Time | None = None
    inputs_end: Time | None = None
    unending: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class CommonPeriod:
    """The least common multiple of independent periods, as a function of `p`, or else NaN."""

    periods: Formulas

    @property
    def digest(self) -> str:
        return self.periods.digest

    def __call__(self, p: Any) -> Any:
        common, *others = self.periods(p)
        for other in others:
            xp = (common + other).__array_namespace__()
            multiples = common * np.arange(1.0, MAX_PERIOD_RATIO + 1)
            remainders = abs(multiples / other - xp.round(multiples / other))
            divisible = remainders <= ROUNDING_RTOL * multiples / other
            common = xp.where(xp.any(divisible), multiples[xp.argmax(divisible)], np.nan)
        return common


def as_time(equations: FileEquations, node: int) -> Time:
    """Convert a node to a number or a parameter's name if it is one, else to a function of `p`."""
    op, _, value = equations.graph.nodes[node]
    return value if op in ("const", "param") else Formulas.of(equations, node)


def infer_forcing(equations: FileEquations, targets: Sequence[int]) -> Forcing:
    """Find out how these formulas depend on time."""
    graph = equations.graph
    trends = Trends(equations, graph.t)
    if not any(map(trends.depends, targets)):
        return Forcing()
    late, ends = _late_time_form(trends, targets)
    periods = trends.periods(late)
    if periods is None:
        pairs = zip(targets, late, strict=True)
        return Forcing(unending=tuple(target for target, x in pairs if trends.periods([x]) is None))
    period = _common_period(equations, trends, periods) if periods else None
    if periods and period is None:
        return Forcing(unending=tuple(filter(trends.depends, targets)))
    end = graph.fold("max", [graph.zero, *dict.fromkeys(ends)])
    return Forcing(period, as_time(equations, end) if end != graph.zero or not periods else None)


def _late_time_form(trends: Trends, targets: Sequence[int]) -> tuple[list[int], list[int]]:
    """The formulas as they are for large t, and the times at which they take on that form.

    Comparisons become constant, and sigmoids, decaying exponentials and Gaussian bumps saturate.
    """
    graph, ends = trends.graph, []
    negligible, growing = graph.constant(NEGLIGIBLE_EXPONENT), set[int]()

    def final_side(a: int, b: int) -> int:
        """1 if `a` ends up above `b`, -1 if below, and 0 if unknown. Adds the time to `ends`."""
        if (crossing := trends.crossing(a, b)) is None:
            return 0
        end = graph.add("add", crossing.position, crossing.bound)
        ends.append(graph.where(graph.add("eq", crossing.slope, graph.zero), graph.zero, end))
        return 1 if trends.value(crossing.slope) > 0 else -1

    def direction(a: int) -> float:
        form = trends.affine(a)
        return np.sign(trends.value(form.slope)) if form else 0

    def rule(_: int, node: Node) -> int | None:
        op, args, _ = node
        if not any(map(trends.depends, args)):
            return None
        a, b = args[0], args[-1]
        if op in ("lt", "eq", "max", "min") and (side := final_side(a, b)):
            larger, smaller = (a, b) if side > 0 else (b, a)
            test = graph.constant(op == "lt" and side < 0)
            return {"max": larger, "min": smaller}.get(op, test)
        if op == "abs" and (side := final_side(a, graph.zero)):
            return a if side > 0 else graph.negative(a)
        if op in ("tanh", "erf") and (sign := direction(a)):
            return graph.constant(final_side(a, graph.constant(sign * NEGLIGIBLE_EXPONENT / 2)))
        if op == "pow" and graph.is_fixed(a):
            op, a = "exp", graph.add("mul", b, graph.add("log", a))
        if op == "exp" and direction(a) < 0 and final_side(a, graph.negative(negligible)):
            return graph.zero
        gaussian = _as_scaled_square(trends, a) if op == "exp" else None
        if gaussian and trends.value(gaussian[0]) < 0:
            factor, x = gaussian
            width = graph.add("sqrt", graph.add("div", negligible, graph.add("abs", factor)))
            sign = direction(x)
            if sign and final_side(x, graph.add("mul", graph.constant(sign), width)):
                return graph.zero
        # A logistic switch: 1 / (1 + exp(t)).
        if node.op == "exp" and direction(a) > 0:
            growing.add(graph.add(op, a))
        if op == "div" and not trends.depends(a) and graph.nodes[b].op == "add":
            for term, other in (graph.nodes[b].args, graph.nodes[b].args[::-1]):
                if term in growing and graph.is_fixed(other):
                    final_side(graph.nodes[term].args[0], negligible)
                    return graph.zero
        return None

    late = graph.rewritten(targets, rule)
    return [late[target] for target in targets], ends


def _as_scaled_square(trends: Trends, node: int) -> tuple[int, int] | None:
    """Match a formula against `c * x ** 2` with a constant `c`, and return `c` and `x`."""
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


def _common_period(equations: FileEquations, trends: Trends, periods: Sequence[int]) -> Time | None:
    """A common multiple of the periods, or None if they have none at the default parameters.

    Periods whose ratio is rational at generic parameters are merged first.
    """
    graph, independent = equations.graph, list[int]()
    for period in periods:
        for i, other in enumerate(independent):
            ratio = trends.value(period) / (trends.value(other) or np.nan)
            exact = Fraction(ratio if 0 < ratio < np.inf else 0)
            fraction = exact.limit_denominator(MAX_PERIOD_RATIO)
            is_simple = min(fraction.as_integer_ratio()) <= MAX_PERIOD_RATIO
            if is_simple and is_rounding(fraction - ratio, ratio):
                multiple = graph.add("mul", other, graph.constant(fraction.numerator))
                independent[i] = period if fraction.denominator == 1 else multiple
                break
        else:
            independent.append(period)
    if len(independent) == 1:
        return as_time(equations, _as_parameter(trends, independent[0]))
    common = CommonPeriod(Formulas.of(equations, independent))
    with np.errstate(all="ignore"):
        return common if np.isfinite(common(equations.defaults)) else None


def _as_parameter(trends: Trends, period: int) -> int:
    """The parameter that a period simplifies to, as 2 pi / (2 pi / T) does, or else the period."""
    graph = trends.graph
    for name in graph.names(period, "param"):
        is_equal = is_rounding(trends.value(period) / trends.generic[name] - 1, 1.0)
        if is_equal and trends.defaults[name] > 0:
            return graph.param(name)
    return period
