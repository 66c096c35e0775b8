"""Find the switching surfaces of a model, and extend its rates to sliding along them.

Each comparison of states becomes an input, its side: 0 below the surface and 1 above. The rates
are extended to sides between 0 and 1 as the mean over both, which is linear in each side however
the model uses the comparison (Filippov, Differential Equations with Discontinuous Righthand Sides,
1988; on several surfaces at once, the bilinear blend of Alexander and Seidman, 1998).
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.dynamics import fallbacks
from sweeps.dynamics.comparison import find_mismatch
from sweeps.dynamics.evaluation import ModelArgs, evaluate
from sweeps.dynamics.graph import STEP_OPS, Graph, Node
from sweeps.dynamics.intervals import Interval, enclose, leaves_domain
from sweeps.dynamics.reading import read_graph
from sweeps.dynamics.structure import domain
from sweeps.model import Model

# Beyond either, following the surfaces would cost more than leaving them to the error control.
MAX_SURFACES = 32
MAX_BLEND_NODES = 20_000

_LEVEL_OFFSET = 1e-290  # gives a staircase's level a sign exactly on a step, and moves nothing else


class Surfaces(NamedTuple):
    """A model's graph, rewritten to take the side of each switching surface as an input."""

    graph: Graph
    level_nodes: tuple[int, ...]
    rate_nodes: tuple[int, ...]

    @property
    def depth(self) -> int:
        """The length of the longest chain of surfaces whose levels depend on each other's sides."""
        depths: list[int] = []
        for level in self.level_nodes:
            sides = (node.value for node in self.graph.inputs(level) if node.op == "side")
            depths.append(1 + max((depths[side] for side in sides), default=0))
        return max(depths)

    def levels(self, at: ModelArgs, sides: Array) -> Array:
        """Per surface, a function that is zero on it and positive above."""
        return jnp.stack(evaluate(self.graph, self.level_nodes, at, sides))

    def rates(self, at: ModelArgs, sides: Array) -> Array:
        return jnp.stack(evaluate(self.graph, self.rate_nodes, at, sides))


class _BlendTooLarge(Exception):
    """The blend has too many terms."""


def surfaces(model: Model, delayed: bool) -> Surfaces | None:
    """A model's switching surfaces, or None if it has none or they cannot be followed.

    Unless `delayed`, the delays are taken to be zero.
    """
    rewritten = _find_surfaces(model, delayed)
    if not isinstance(rewritten, str):
        return rewritten
    fallbacks.warn(
        model,
        "surfaces",
        f"{rewritten}. So the function is integrated as it was written, with its switches left to "
        "the solver's error control. Where it jumps that may be several times slower, and a "
        "trajectory that slides along a switch stays undecided.",
    )
    return None


@lru_cache(maxsize=128)
def _find_surfaces(model: Model, delayed: bool) -> Surfaces | str | None:
    """The surfaces, a sentence on why they cannot be followed, or None if there are none."""
    graph, rates = read_graph(model).graph.copy(), read_graph(model).rates
    if not any(graph.nodes[node].op in (*STEP_OPS, "mod") for node in graph.needed_for(rates)):
        return None

    def rewrite(nodes: Sequence[int], rule: Callable[[int, Node], int | None]) -> tuple[int, ...]:
        new = graph.rewritten(nodes, rule)
        return tuple(new[node] for node in nodes)

    def without_delay(_: int, node: Node) -> int | None:
        return graph.add("state", value=(0, node.row)) if node.op == "state" else None

    if not delayed:
        rates = rewrite(rates, without_delay)
    finder = _SurfaceFinder(model, graph, rates)
    rates = rewrite(rates, finder.rule)
    if not finder.levels:
        return None
    if (count := len(finder.levels)) > MAX_SURFACES:
        return f"it has {count:,} switches on its states, and at most {MAX_SURFACES} are followed"
    blender = _Blender(graph)
    try:
        levels, rates = tuple(map(blender.mean, finder.levels)), tuple(map(blender.mean, rates))
    except _BlendTooLarge:
        return f"its {count} switches on its states combine in too many ways to be followed"
    if reason := find_mismatch(model, delayed, graph, levels, rates):
        return f"rewritten to follow its switches, {reason}"
    return Surfaces(graph, levels, rates)


class _SurfaceFinder:
    """A rule for `Graph.rewritten` that replaces each switch on the state by a side."""

    def __init__(self, model: Model, graph: Graph, rates: Sequence[int]) -> None:
        self.graph, self._model = graph, model
        self.levels: list[int] = []
        nodes = [graph.nodes[number] for number in graph.needed_for(rates)]
        self._compared = {frozenset(node.args) for node in nodes if node.op == "lt"}
        self._sides: dict[tuple[int, int], int] = {}
        self._moves = [graph.number(rate) != 0 for rate in rates]  # other than at events

    def rule(self, number: int, node: Node) -> int | None:
        add, constant = self.graph.add, self.graph.constant
        if node.op == "lt" and self._is_surface(*node.args):
            return self._less(*node.args)
        if node.op == "eq" and node.args[0] == node.args[1]:  # a test for NaN
            moves = self.graph.depends_on(node.args[0], "state")
            return constant(1) if moves and not self._may_be_nan(node.args[0]) else None
        if node.op == "eq" and frozenset(self.graph.nodes[number].args) in self._compared:
            return self._identically_equal(*node.args) if self._is_surface(*node.args) else None
        if node.op == "floor" and self._is_smooth_in_state(node.args[0]):
            return self._floor(node.args[0])
        if node.op == "round" and self._is_smooth_in_state(node.args[0]):
            return self._floor(add("add", node.args[0], constant(0.5)))
        if node.op == "mod" and self._is_smooth_in_state(ratio := add("div", *node.args)):
            return add("sub", node.args[0], add("mul", node.args[1], self._floor(ratio)))
        return None

    def _less(self, a: int, b: int) -> int:
        """The node of `a < b` as a side. It is 0 where either is NaN, or they are always equal."""
        add, zero = self.graph.add, self.graph.constant(0)
        if (b, a) in self._sides:
            side = add("select", self._side(b, a), self.graph.constant(1), zero)
        else:
            side = self._side(a, b)
        for end in (a, b):
            if self._may_be_nan(end):
                side = add("select", add("eq", end, end), zero, side)
        return add("select", self._identically_equal(a, b), side, zero)

    def _identically_equal(self, a: int, b: int) -> int:
        """A node that is 1 where `a = b` at every state, as `k * x = 0` is where k is zero."""
        graph, zero = self.graph, self.graph.constant(0)
        tied, factors = zero, list({a, b} - {zero}) if zero in (a, b) else []
        while factors:
            op, args, _ = graph.nodes[factor := factors.pop()]
            if not graph.depends_on(factor, "state"):
                tied = graph.add("select", graph.add("eq", factor, zero), tied, graph.constant(1))
            elif op in ("mul", "div"):
                factors += args if op == "mul" else args[:1]
        return tied

    def _side(self, low: int, high: int) -> int:
        if (low, high) not in self._sides:
            self._sides[low, high] = self.graph.add("side", value=len(self.levels))
            self.levels.append(self.graph.add("sub", high, low))
        return self._sides[low, high]

    def _floor(self, a: int) -> int:
        """The node of `floor(a)`, with one surface for all its steps. The side is the parity.

        Each side is a staircase of even or of odd numbers, which jumps half a step further on.
        """
        add, constant = self.graph.add, self.graph.constant
        # The level is -sin(pi a), in a form that has the step's own sign at a whole number too.
        step = add("floor", a)
        half = add("mul", step, constant(0.5))
        half_if_odd = add("sub", half, add("floor", half))
        sign = add("sub", add("mul", half_if_odd, constant(4)), constant(1))
        arch = add("sin", add("mul", add("sub", a, step), constant(np.pi)))
        odd = self._side(constant(0), add("mul", sign, add("add", arch, constant(_LEVEL_OFFSET))))

        def stairs(parity: int) -> int:
            half = add("mul", add("add", a, constant(0.5 - parity)), constant(0.5))
            return add("add", add("mul", add("floor", half), constant(2)), constant(parity))

        return add("select", odd, stairs(0), stairs(1))

    def _is_surface(self, a: int, b: int) -> bool:
        """Whether the state can cross `a = b`. It cannot cross a guard like a population > 0."""
        if any(abs(self.graph.number(end) or 0) == np.inf for end in (a, b)):
            return False
        level = self.graph.add("sub", a, b)
        if not self._is_smooth_in_state(level):
            return False
        span = self._ranges(level)[level]
        return bool(span.low < 0 < span.high)

    def _may_be_nan(self, target: int) -> bool:
        """Whether a node can be NaN at finite states. A fixed divisor is taken not to be zero."""
        ranges = self._ranges(target)

        def is_source(node: Node) -> bool:
            if node.op in ("div", "mod") and not self.graph.depends_on(node.args[1], "state"):
                return False
            return leaves_domain(node, [ranges[arg] for arg in node.args])

        return self._is_reached_from(target, is_source)

    def _ranges(self, target: int) -> dict[int, Interval]:
        return enclose(self.graph, self.graph.needed_for([target]), partial(domain, self._model))

    def _is_smooth_in_state(self, target: int) -> bool:
        """Whether a node varies continuously with the present state, and not with the past."""
        inputs = self.graph.inputs(target)
        if any(node.op == "state" and node.slot > 0 for node in inputs):
            return False
        return self._is_reached_from(target, lambda x: x.op == "state" and self._moves[x.row])

    def _is_reached_from(self, target: int, is_source: Callable[[Node], bool]) -> bool:
        """Whether a source enters a node's value, other than by a step or a choice of branch."""
        reached: set[int] = set()
        for number in self.graph.needed_for([target]):
            op, args, _ = node = self.graph.nodes[number]
            through = () if op in STEP_OPS else args[1:] if op == "select" else args
            if is_source(node) or not reached.isdisjoint(through):
                reached.add(number)
        return target in reached


class _Blender:
    """Builds the expectation of nodes, if each side is 1 with its input as the probability.

    The sides are independent, so the result is linear in each of them.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self._max_nodes = graph, len(graph.nodes) + MAX_BLEND_NODES
        self._means: dict[int, int] = {}

    def mean(self, target: int) -> int:
        for number in self.graph.needed_for([target]):
            if number not in self._means:
                self._means[number] = self._mean_of_node(number)
            if len(self.graph.nodes) > self._max_nodes:
                raise _BlendTooLarge
        return self._means[target]

    def _sides_of(self, *numbers: int) -> set[int]:
        return {n.value for number in numbers for n in self.graph.inputs(number) if n.op == "side"}

    def _mean_of_node(self, number: int) -> int:
        op, args, _ = self.graph.nodes[number]
        if op == "side" or not self._sides_of(number):
            return number
        first, others = self._sides_of(args[0]), self._sides_of(*args[1:])
        means = [self._means[arg] for arg in args]
        linear = op in ("add", "sub") or op == "div" and not others or op == "select" and not first
        if linear or op == "mul" and not first & others:
            return self.graph.add(op, *means)
        if op == "select" and len(args) == 3 and not first & others:
            return self.graph.add("blend", *means)
        # Otherwise condition on one side, and blend the means for its two values.
        side = self.graph.add("side", value=min(first | others))

        def mean_given(value: int) -> int:
            fixed = self.graph.constant(value)
            new = self.graph.rewritten([number], lambda old, _: fixed if old == side else None)
            return self.mean(new[number])

        below, above = mean_given(0), mean_given(1)
        return below if below == above else self.graph.add("blend", side, below, above)
