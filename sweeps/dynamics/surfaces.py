"""The surfaces in state space across which a model jumps, and Filippov's blend of their sides.

Each comparison of states becomes an input, its side: 0 below the surface and 1 above. The rates
are extended to sides between 0 and 1 as the mean over both, which is linear in each side however
the model uses the comparison (Filippov, Differential Equations with Discontinuous Righthand Sides,
1988; on several surfaces at once, the bilinear blend of Alexander and Seidman, 1998).
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.dynamics.graph import SMOOTH, Graph, Node
from sweeps.dynamics.intervals import enclose
from sweeps.dynamics.reading import read
from sweeps.dynamics.structure import domain
from sweeps.model import Model

# Beyond either, following the surfaces would cost more than leaving them to the error control.
MOST_SURFACES = 32
MOST_NEW_NODES = 20_000

_RULES: dict[str, Any] = {name: getattr(lax, name) for name in SMOOTH} | {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "pow": jnp.power,
    "abs": jnp.abs,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "floor": jnp.floor,
    "mod": jnp.mod,
    "lt": lambda a, b: 1.0 * (a < b),
    "eq": lambda a, b: 1.0 * (a == b),
}


class Point(NamedTuple):
    """Where one lane's equations are evaluated."""

    t: Array
    u: Sequence[Array] | Array
    p: Sequence[Array]
    past: Any  # the states one delay ago, per delay; None if the past is the present


class Surfaces(NamedTuple):
    """A model with its sides as inputs."""

    graph: Graph
    level_nodes: tuple[int, ...]
    rate_nodes: tuple[int, ...]

    def levels(self, at: Point, sides: Array) -> Array:
        """Per surface, a function that is zero on it and positive above."""
        return jnp.stack(evaluate(self.graph, self.level_nodes, at, sides))

    def rates(self, at: Point, sides: Array) -> Array:
        return jnp.stack(evaluate(self.graph, self.rate_nodes, at, sides))


class _TooLarge(Exception):
    """The blend has too many terms."""


@lru_cache(maxsize=128)
def surfaces(model: Model, delayed: bool) -> Surfaces | None:
    """Those of a model, or None if it has none to follow. Unless `delayed`, the past is now."""
    graph, rates = read(model).graph.copy(), read(model).rates
    if not any(graph.nodes[node].op in ("lt", "floor", "mod") for node in graph.needed_for(rates)):
        return None

    def present(_: int, node: Node) -> int | None:
        return graph.add("state", value=(0, node.value[1])) if node.op == "state" else None

    if not delayed:
        rates = tuple(map(graph.rewritten(rates, present).__getitem__, rates))
    finder = _Finder(model, graph, rates)
    rates = tuple(map(graph.rewritten(rates, finder.rule).__getitem__, rates))
    if not 0 < len(finder.levels) <= MOST_SURFACES:
        return None
    mean = _Blend(graph)
    try:
        return Surfaces(graph, tuple(map(mean.of, finder.levels)), tuple(map(mean.of, rates)))
    except _TooLarge:
        return None


class _Finder:
    """Turns the switches that depend on the state into sides."""

    def __init__(self, model: Model, graph: Graph, rates: Sequence[int]) -> None:
        self.graph, self._model = graph, model
        self.levels: list[int] = []
        nodes = [graph.nodes[number] for number in graph.needed_for(rates)]
        self._compared = {frozenset(node.args) for node in nodes if node.op == "lt"}
        self._sides: dict[tuple[int, int], int] = {}

    def rule(self, number: int, node: Node) -> int | None:
        add, constant = self.graph.add, self.graph.constant
        if node.op == "lt" and self._is_surface(*node.args):
            low, high = sorted(node.args)
            side = self._side(low, high)
            return (
                side if node.args == (low, high) else add("select", side, constant(1), constant(0))
            )
        if node.op == "eq" and frozenset(self.graph.nodes[number].args) in self._compared:
            return constant(0) if self._is_surface(*node.args) else None
        if node.op == "floor" and self._is_smooth_in_state(node.args[0]):
            return self._floor(node.args[0])
        if node.op == "mod" and self._is_smooth_in_state(ratio := add("div", *node.args)):
            return add("sub", node.args[0], add("mul", node.args[1], self._floor(ratio)))
        return None

    def _side(self, low: int, high: int) -> int:
        if (low, high) not in self._sides:
            self._sides[low, high] = self.graph.add("side", value=len(self.levels))
            self.levels.append(self.graph.add("sub", high, low))
        return self._sides[low, high]

    def _floor(self, a: int) -> int:
        """A staircase is one surface, whose side is the step's parity.

        Each side is a staircase of even or of odd numbers, which jumps half a step further on.
        """
        add, constant = self.graph.add, self.graph.constant
        odd = self._side(add("sin", add("mul", a, constant(np.pi))), constant(0))

        def stairs(parity: int) -> int:
            half = add("mul", add("add", a, constant(0.5 - parity)), constant(0.5))
            return add("add", add("mul", add("floor", half), constant(2)), constant(parity))

        return add("select", odd, stairs(0), stairs(1))

    def _is_surface(self, a: int, b: int) -> bool:
        """Not a guard such as `x > 0` of a population, which has one side only."""
        if any(abs(self.graph.number(end) or 0) == np.inf for end in (a, b)):
            return False
        level = self.graph.add("sub", a, b)
        if not self._is_smooth_in_state(level):
            return False
        span = enclose(self.graph, self.graph.needed_for([level]), partial(domain, self._model))
        return bool(span[level].low < 0 < span[level].high)

    def _is_smooth_in_state(self, target: int) -> bool:
        """Whether a node moves with the present state, not only in jumps, and not with the past."""
        inputs = self.graph.inputs(target)
        if any(node.op == "state" and node.value[0] for node in inputs):
            return False
        moving: set[int] = set()
        for number in self.graph.needed_for([target]):
            op, args, _ = self.graph.nodes[number]
            through = () if op in ("lt", "eq", "floor") else args[op == "select" :]
            if op == "state" or not moving.isdisjoint(through):
                moving.add(number)
        return target in moving


class _Blend:
    """The mean of nodes over independent sides, each 1 with the chance that its input gives."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._most = graph, len(graph.nodes) + MOST_NEW_NODES
        self._means: dict[int, int] = {}

    def of(self, target: int) -> int:
        for number in self.graph.needed_for([target]):
            if number not in self._means:
                self._means[number] = self._mean(number)
            if len(self.graph.nodes) > self._most:
                raise _TooLarge
        return self._means[target]

    def _sides(self, *numbers: int) -> set[int]:
        return {n.value for number in numbers for n in self.graph.inputs(number) if n.op == "side"}

    def _mean(self, number: int) -> int:
        op, args, _ = self.graph.nodes[number]
        if op == "side" or not self._sides(number):
            return number
        first, others = self._sides(args[0]), self._sides(*args[1:])
        means = [self._means[arg] for arg in args]
        linear = op in ("add", "sub") or op == "div" and not others or op == "select" and not first
        if linear or op == "mul" and not first & others:
            return self.graph.add(op, *means)
        if op == "select" and len(args) == 3 and not first & others:
            return self.graph.add("blend", *means)
        side = self.graph.add("side", value=min(first | others))

        def on(value: int) -> int:
            fixed = self.graph.constant(value)
            new = self.graph.rewritten([number], lambda old, _: fixed if old == side else None)
            return self.of(new[number])

        return self.graph.add("blend", side, on(0), on(1))


def evaluate(graph: Graph, targets: Sequence[int], at: Point, sides: Array) -> list[Array]:
    """Some nodes of a graph, in JAX."""
    slots = [at.u, *(() if at.past is None else at.past)]
    found: dict[int, Any] = {}
    for number in graph.needed_for(targets):
        op, arguments, value = graph.nodes[number]
        args = [found[arg] for arg in arguments]
        if op == "pow" and isinstance(args[1], float) and args[1].is_integer():
            args[1] = int(args[1])
        match op:
            case "const":
                found[number] = value
            case "t":
                found[number] = at.t
            case "param":
                found[number] = at.p[value]
            case "state":
                found[number] = slots[value[0]][value[1]]
            case "side":
                found[number] = sides[value]
            case "opaque":
                found[number] = value[0](args)[value[1]]
            case "select":
                found[number] = _selected(*args)
            case "blend":
                found[number] = _blended(*args)
            case _:
                found[number] = _RULES[op](*args)
    return [jnp.asarray(found[target], float) for target in targets]


def _selected(index: Array, *cases: Array) -> Array:
    if len(cases) == 2:
        return jnp.where(index > 0, cases[1], cases[0])
    return jnp.array(cases).at[index.astype(int)].get(mode="clip")


def _blended(side: Array, below: Array, above: Array) -> Array:
    """A side that has no weight may be undefined."""
    below = jnp.where((side < 1) | jnp.isfinite(below), below, above)
    above = jnp.where((side > 0) | jnp.isfinite(above), above, below)
    return (1 - side) * below + side * above
