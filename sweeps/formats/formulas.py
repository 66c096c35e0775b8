"""A model's functions as lists of operations, run in JAX or in NumPy. No text is ever executed."""

import hashlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import numpy as np

from sweeps.dynamics.graph import Node
from sweeps.formats.algebra import IN_NUMPY, NOW
from sweeps.formats.equations import Equations

MOST_FACTORS = 64  # a whole power up to this is taken by multiplying
_INPUTS = ("t", "state", "param")


@dataclass(frozen=True, eq=False, repr=False)
class Formulas:
    """A function of `(t, u, p)` and perhaps `past`, or of `p` alone."""

    steps: tuple[Node, ...]  # each operation once, and only those that are needed
    outputs: int | tuple[int, ...] | Mapping[str, int]  # in the form of what is returned

    @classmethod
    def of(cls, equations: Equations, outputs: int | Sequence[int] | Mapping[str, int]) -> Self:
        graph, rows = equations.graph, {name: row for row, name in enumerate(equations.rates)}
        listed = list(outputs.values()) if isinstance(outputs, Mapping) else outputs
        needed = graph.needed_for([listed] if isinstance(listed, int) else listed)
        new, steps = {node: i for i, node in enumerate(needed)}, []
        for op, args, value in (graph.nodes[node] for node in needed):
            own = (value[0], rows[value[1]]) if op == "state" else value
            steps.append(Node(op, tuple(new[arg] for arg in args), own))
        return cls(tuple(steps), _mapped(outputs, new.__getitem__))

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.steps, self.outputs)).encode()).hexdigest()

    def __call__(self, *given: Any) -> Any:
        padded: tuple = (None, None, *given, None) if len(given) == 1 else (*given, None)
        t, u, p, past = padded[:4]
        values: dict[int, Any] = {}
        for i, (op, _, own) in enumerate(self.steps):
            if op == "state":
                values[i] = (u if own[0] == NOW else past[own[0]])[own[1]]
            elif op in _INPUTS:
                values[i] = t if op == "t" else p[own]
        jax = sys.modules.get("jax")
        traced = jax is not None and any(isinstance(x, jax.Array) for x in values.values())
        table = _in_jax() if traced else _in_numpy()
        values = {i: table["number"](value) for i, value in values.items()}
        with np.errstate(all="ignore"):
            for i, (op, args, own) in enumerate(self.steps):
                if op not in _INPUTS:
                    operands = [values[arg] for arg in args]
                    values[i] = own if op == "const" else _applied(table, op, operands)
        return _mapped(self.outputs, lambda i: table["number"](values[i]))


def _mapped(outputs: Any, change: Callable[[int], Any]) -> Any:
    if isinstance(outputs, Mapping):
        return {name: change(output) for name, output in outputs.items()}
    return change(outputs) if isinstance(outputs, int) else tuple(map(change, outputs))


def _applied(table: Mapping[str, Callable[..., Any]], op: str, args: list[Any]) -> Any:
    """One operation. A test stays true or false until it is used as a number."""
    known = [arg if type(arg) is float else None for arg in args]
    if op == "select":
        test, *cases = args
        if all(x in (0, 1) or _is_test(case) for case, x in zip(cases, known[1:], strict=True)):
            cases = [bool(case) if type(case) is float else case for case in cases]
        return table[op](test, *cases)
    args = [table["number"](arg) if _is_test(arg) else arg for arg in args]
    if op == "sub" and known[0] == 0:
        return -args[1]
    if op == "pow" and (power := known[1]) is not None:
        if power.is_integer() and abs(power) <= MOST_FACTORS:
            return args[0] ** int(power)
        if power == 0.5:
            return table["sqrt"](args[0])
    return table[op](*args)


def _is_test(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.bool_


@cache
def _in_numpy() -> dict[str, Callable[..., Any]]:
    return IN_NUMPY | {"number": lambda x: np.asarray(x, float)[()]}


@cache
def _in_jax() -> dict[str, Callable[..., Any]]:
    import jax
    import jax.numpy as jnp

    table = {
        op: getattr(jnp, own.__name__, None) or getattr(jax.lax, op, own)
        for op, own in IN_NUMPY.items()
    }
    return table | {
        "number": partial(jnp.asarray, dtype=float),
        "select": lambda test, no, yes: jnp.where(test, yes, no),
        "opaque": jax.lax.lgamma,
    }
