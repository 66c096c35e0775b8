"""A function as a graph of scalar operations, in which equal expressions are one node."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.special
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAX_ANALYSED_NODES = 4096  # on a larger graph, an analysis that goes node by node takes seconds
INPUT_OPS = ("t", "state", "param", "side")
STEP_OPS = ("lt", "eq", "floor", "round")  # the operations that are constant between their jumps
_POWERS_AND_LOGS = ("exp", "expm1", "log", "log1p", "sqrt", "cbrt")
_HYPERBOLIC = ("tanh", "sinh", "cosh", "asinh", "atanh")
_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan")
SMOOTH: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in (*_POWERS_AND_LOGS, *_HYPERBOLIC, *_TRIGONOMETRIC)
} | {"logistic": scipy.special.expit, "erf": scipy.special.erf, "erfc": scipy.special.erfc}
"""The smooth functions of one argument, by their names in `jax.lax`."""

NUMPY_OPS: dict[str, Callable[..., Any]] = SMOOTH | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "floor": np.floor,
    "round": np.rint,
    "mod": np.mod,
    "lt": np.less,
    "eq": np.equal,
}


@dataclass(frozen=True, eq=False)
class Opaque:
    """An operation that a graph has no rule for, as a function from JAX scalars to a list."""

    name: str
    function: Callable[[Sequence[Any]], list[Any]]


_Vertex = TypeVar("_Vertex")


class Node(NamedTuple):
    """One scalar. Truth values are 0 and 1, and integers are floats.

    Besides `NUMPY_OPS`, `op` is one of:
    - "const", with its number as `value`;
    - "t", "param" (`value` is its row) or "state" (`value` is its slot and its row);
    - "select", whose first argument is the index of the one to take among the others;
    - "side" and "blend", which `surfaces` adds;
    - "opaque", anything else. Its `value` is an `Opaque`, and a position among its results.
    """

    op: str
    args: tuple[int, ...] = ()
    value: Any = None

    @property
    def row(self) -> int:
        """Which state or parameter an input is."""
        return self.value[1] if self.op == "state" else self.value

    @property
    def slot(self) -> int:
        """At which delay a state is taken, counting from 1. The present is 0."""
        return self.value[0]


class Graph:
    """A list of nodes, which are referred to by their index. Arguments come before their users."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Hashable, int] = {}
        self._varying: list[int] = []  # the input nodes other than parameters
        # Sets of those are integers, in which bit i stands for `_varying[i]`.
        self._kinds = {"t": 0, "state": 0, "side": 0}  # the inputs of each kind
        self._inputs: list[int] = []  # the inputs on which each node depends

    def constant(self, value: float) -> int:
        number = float(value) + 0.0  # without a negative zero
        # NaN differs from itself, so all NaNs must be one object to be one node.
        return self._intern(Node("const", (), np.nan if math.isnan(number) else number))

    def add(self, op: str, *args: int, value: Any = None) -> int:
        """Return the node of an operation, simplified by identities such as `x * 1 = x`."""
        known = [self.number(arg) for arg in args]
        if op in NUMPY_OPS and None not in known:
            with np.errstate(all="ignore"):
                return self.constant(NUMPY_OPS[op](*known))
        if op == "select":
            if known[0] is not None:
                return args[1 + int(np.clip(known[0], 0, len(args) - 2))]
            if len(set(args[1:])) == 1:
                return args[1]
            if known[1:] == [0, 1] and self.nodes[args[0]].op in ("lt", "eq"):
                return args[0]
        elif op in ("add", "mul"):
            neutral = float(op == "mul")
            if neutral in known:
                return args[1 - known.index(neutral)]
            if op == "mul" and 0 in known:
                return self.constant(0)
            if op == "mul" and args[0] == args[1]:
                return self.add("pow", args[0], self.constant(2))
            args = tuple(sorted(args))
        elif op in ("sub", "lt") and args[0] == args[1] or op == "div" and known[0] == 0:
            return self.constant(0)
        elif op == "sub" and known[1] == 0 or op in ("div", "pow") and known[1] == 1:
            return args[0]
        return self._intern(Node(op, args, value))

    def number(self, node: int) -> float | None:
        """The value of a node if it is a constant, or else None."""
        return self.nodes[node].value if self.nodes[node].op == "const" else None

    def inputs(self, node: int) -> list[Node]:
        """The time, states and sides from which a node is computed."""
        bits = self._inputs[node]
        return [self.nodes[each] for i, each in enumerate(self._varying) if bits >> i & 1]

    def depends_on(self, node: int, kind: str) -> bool:
        """Whether a node is computed from any input of a kind: "t", "state" or "side"."""
        return bool(self._inputs[node] & self._kinds[kind])

    def needed_for(self, targets: Iterable[int]) -> list[int]:
        """The targets and all that they are computed from, arguments first."""
        return sorted(reachable(targets, lambda node: self.nodes[node].args))

    def opaque_operations(self, targets: Iterable[int]) -> list[Opaque]:
        """The opaque operations from which the targets are computed, the earliest first."""
        nodes = (self.nodes[number] for number in self.needed_for(targets))
        return list(dict.fromkeys(node.value[0] for node in nodes if node.op == "opaque"))

    def rewritten(
        self, targets: Sequence[int], rule: Callable[[int, Node], int | None]
    ) -> dict[int, int]:
        """Rewrite the targets and all that they need, and map each old node to its new one.

        `rule` gets a node's index, and the node with its arguments already rewritten. It returns a
        replacement, or None to keep the operation.
        """
        new: dict[int, int] = {}
        for number in self.needed_for(targets):
            op, args, value = self.nodes[number]
            node = Node(op, tuple(new[arg] for arg in args), value)
            if (replaced := rule(number, node)) is None:
                replaced = number if node.args == args else self.add(op, *node.args, value=value)
            new[number] = replaced
        return new

    def copy(self) -> "Graph":
        """A copy to add nodes to. A graph that threads share must never change."""
        other = Graph()
        other.nodes, other._inputs = self.nodes.copy(), self._inputs.copy()
        other._numbers, other._kinds = self._numbers.copy(), self._kinds.copy()
        other._varying = self._varying.copy()
        return other

    def _intern(self, node: Node) -> int:
        if node not in self._numbers:
            number = self._numbers[node] = len(self.nodes)
            bit = (node.op in self._kinds) << len(self._varying)
            if bit:
                self._varying.append(number)
                self._kinds[node.op] |= bit
            self._inputs.append(reduce(or_, (self._inputs[arg] for arg in node.args), bit))
            self.nodes.append(node)
        return self._numbers[node]


def reachable(
    roots: Iterable[_Vertex], successors: Callable[[_Vertex], Iterable[_Vertex]]
) -> set[_Vertex]:
    """The roots of a directed graph, and every vertex to which a path leads from them."""
    visited, stack = set(), list(roots)
    while stack:
        if (vertex := stack.pop()) not in visited:
            visited.add(vertex)
            stack.extend(successors(vertex))
    return visited
