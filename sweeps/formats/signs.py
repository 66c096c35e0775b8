"""Inferring which states are populations, which may be negative (signed), and which are angles."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from sweeps.dynamics.graph import INPUT_OPS, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, apply, point
from sweeps.formats.algebra import Algebra
from sweeps.formats.equations import FileEquations
from sweeps.formats.trends import Trends, is_rounding

Ranges = Mapping[str, tuple[float, float]]
_Box = Mapping[str, Interval]  # an interval for each name
_HALF_LINE = Interval(0.0, np.inf)


def angle_states(equations: FileEquations, targets: Sequence[int]) -> tuple[str, ...]:
    """The states that are declared as angles, and those in which all formulas are 2π-periodic."""
    graph = equations.graph
    if equations.noise:
        return ()
    waves = [x for x in graph.needed_for(targets) if graph.nodes[x].op in ("sin", "cos", "tan")]
    candidates = {name for wave in waves for name in graph.names(wave, "state")}
    candidates -= {name for jump in equations.jumps for name in jump.values}

    def is_angle(name: str) -> bool:
        if equations.discrete or equations.delays or equations.rates[name] == graph.zero:
            return False
        trends = Trends(equations, graph.state(name))
        periods = trends.periods(targets)
        turns = [2 * math.pi / (trends.value(period) or math.nan) for period in periods or ()]
        return bool(turns) and all(is_rounding(turn - np.rint(turn), turn) for turn in turns)

    declared = equations.angles
    return tuple(x for x in equations.rates if x in declared or x in candidates and is_angle(x))


def signed_states(
    equations: FileEquations, ranges: Ranges, not_populations: Collection[str]
) -> tuple[str, ...]:
    """The states that cannot be shown to stay at 0 or above, for any values in these ranges.

    The others cannot leave the positive orthant, since on each face the rate points inwards
    (Nagumo's condition). That is checked by interval arithmetic.
    """
    graph, rates = equations.graph, equations.rates
    values = {name: point(value) for name, value in equations.defaults.items()}
    for name, formula in equations.starts.items():
        if name in ranges:
            values[name] = Interval(*ranges[name])
        elif graph.has_inputs(formula):
            values[name] = _enclosure(graph, formula, values, {})
    # A switch or a counter that only events change is no population: at 0 it is not extinct.
    idle = (x for x in rates if rates[x] == (graph.state(x) if equations.discrete else graph.zero))
    counters = set(idle) - equations.amounts
    positive = {name for name in rates if name not in not_populations and values[name].low >= 0}
    while True:
        now = {name: _HALF_LINE if name in positive else ANYTHING for name in rates}
        may_leave = {x for x in positive if not all(_stays_positive(equations, x, values, now))}
        if not may_leave:
            return tuple(x for x in rates if x not in positive or x in counters)
        positive -= may_leave


def _stays_positive(equations: FileEquations, name: str, starts: _Box, now: _Box) -> Iterator[bool]:
    """Yield each condition under which a state stays non-negative while the states are in `now`."""
    graph, anywhere = equations.graph, {**starts, **now}
    face = {} if equations.discrete else {name: point(0.0)}
    yield _enclosure(graph, equations.rates[name], anywhere, face).low >= 0
    if name in equations.noise:
        yield _enclosure(graph, equations.noise[name], anywhere, face).is_zero
    if name in equations.history:
        past = Interval(-np.inf, 0.0)
        yield _enclosure(graph, equations.history[name], starts, {}, past).low >= 0
    for jump in equations.jumps:
        if name in jump.values:
            yield _enclosure(graph, jump.values[name], anywhere, {}).low >= 0


def _enclosure(
    graph: Algebra, target: int, values: _Box, present: _Box, times: Interval = _HALF_LINE
) -> Interval:
    """An interval that holds every value of a formula. `present` overrides undelayed states."""

    def of_input(node: Node) -> Interval:
        if node.op != "state":
            return times if node.op == "t" else values[node.value]
        when, name = node.value
        return values[name] if when or name not in present else present[name]

    ranges: dict[int, Interval] = {}
    with np.errstate(all="ignore"):
        for number in graph.needed_for([target]):
            node = graph.nodes[number]
            args = [ranges[arg] for arg in node.args]
            if node.op == "pow" and not args[1].is_point:
                # Under an exponent that varies, a base is taken not to be negative. Which states
                # are signed is part of a stored result's hash, so this must stay as it is.
                args[0] = Interval(*np.maximum(args[0], 0.0))
            ranges[number] = bounds = of_input(node) if node.op in INPUT_OPS else apply(node, args)
            if node.op == "div" and min(args[0].low, args[1].low) >= 0:
                # A fraction x / (K + x) is at most 1, and a state reaches 0 only from above.
                op, terms, _ = graph.nodes[node.args[1]]
                is_fraction = op == "add" and node.args[0] in terms
                saturates = is_fraction and all(ranges[x].low >= 0 for x in terms)
                high = min(bounds.high, 1.0) if saturates else bounds.high
                ranges[number] = Interval(max(bounds.low, 0.0), high)
    return ranges[target]
