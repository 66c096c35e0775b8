"""Which states are populations, which are signed, and which are angles."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from sweeps.dynamics.graph import INPUTS, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, apply, point
from sweeps.formats.equations import Equations
from sweeps.formats.trends import SAME, Trends

Ranges = Mapping[str, tuple[float, float]]
_NOT_NEGATIVE = Interval(0.0, np.inf)


def angles(equations: Equations, targets: Sequence[int]) -> tuple[str, ...]:
    """The states that the file calls angles, and those that enter only by sine and cosine."""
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
        return bool(turns) and all(abs(turn - np.rint(turn)) <= SAME * turn for turn in turns)

    declared = equations.angles
    return tuple(x for x in equations.rates if x in declared or x in candidates and is_angle(x))


def signed(equations: Equations, ranges: Ranges, others: Collection[str]) -> tuple[str, ...]:
    """The states that are not shown to stay at 0 or above, with each value in its range.

    The rest cannot leave the positive orthant: on each face, the rate points inwards (Nagumo's
    condition). `others` are known not to be populations.
    """
    graph, rates = equations.graph, equations.rates
    values = {name: point(value) for name, value in equations.defaults.items()}
    for name, formula in equations.starts.items():
        if name in ranges:
            values[name] = Interval(*ranges[name])
        elif graph.is_formula(formula):
            values[name] = _over(equations, formula, values, {})
    # A switch or a counter that only events change is no population: at 0 it is not extinct.
    still = {x for x in rates if rates[x] == (graph.state(x) if equations.discrete else graph.zero)}
    positive = {name for name in rates if name not in others and values[name].low >= 0}
    while True:
        now = {name: _NOT_NEGATIVE if name in positive else ANYTHING for name in rates}
        lost = {x for x in positive if not all(_stays_positive(equations, x, values, now))}
        if not lost:
            return tuple(x for x in rates if x not in positive or x in still - equations.amounts)
        positive -= lost


def _stays_positive(
    equations: Equations, name: str, starts: Mapping[str, Interval], now: Mapping[str, Interval]
) -> Iterator[bool]:
    anywhere = {**starts, **now}
    face = {} if equations.discrete else {name: point(0.0)}
    yield _over(equations, equations.rates[name], anywhere, face).low >= 0
    if name in equations.noise:
        yield _over(equations, equations.noise[name], anywhere, face).is_zero
    if name in equations.history:
        yield _over(equations, equations.history[name], starts, {}, Interval(-np.inf, 0.0)).low >= 0
    for jump in equations.jumps:
        if name in jump.values:
            yield _over(equations, jump.values[name], anywhere, {}).low >= 0


def _over(
    equations: Equations,
    target: int,
    values: Mapping[str, Interval],
    present: Mapping[str, Interval],
    times: Interval = _NOT_NEGATIVE,
) -> Interval:
    """All that a formula can be. `present` overrides `values`, but not for delayed states."""

    def given(node: Node) -> Interval:
        if node.op != "state":
            return times if node.op == "t" else values[node.value]
        when, name = node.value
        return values[name] if when or name not in present else present[name]

    graph, found = equations.graph, dict[int, Interval]()
    with np.errstate(all="ignore"):
        for number in graph.needed_for([target]):
            node = graph.nodes[number]
            args = [found[arg] for arg in node.args]
            if node.op == "pow" and not args[1].is_point:
                # Under an exponent that varies, a base is taken not to be negative. Which states
                # are signed is part of a stored result's hash, so this must stay as it is.
                args[0] = Interval(*np.maximum(args[0], 0.0))
            found[number] = own = given(node) if node.op in INPUTS else apply(node, args)
            if node.op == "div" and min(args[0].low, args[1].low) >= 0:
                # A share x / (K + x) is at most 1, and a state at 0 gets there from above.
                op, terms, _ = graph.nodes[node.args[1]]
                share = (
                    op == "add" and node.args[0] in terms and all(found[x].low >= 0 for x in terms)
                )
                found[number] = Interval(
                    max(own.low, 0.0), min(own.high, 1.0) if share else own.high
                )
    return found[target]
