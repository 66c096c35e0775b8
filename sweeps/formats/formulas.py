"""A model's functions as straight-line programs, run in JAX or NumPy. No text is ever executed."""

import hashlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import numpy as np

from sweeps.dynamics.graph import INPUT_OPS, Node
from sweeps.formats.algebra import FORMULA_OPS, NOW
from sweeps.formats.equations import FileEquations

MAX_UNROLLED_POWER = 64  # an integer power up to this is computed by multiplication
_NUMPY_LIBRARY = FORMULA_OPS | {"number": lambda x: np.asarray(x, float)[()]}


@dataclass(frozen=True, eq=False, repr=False)
class Formulas:
    """A function of `(t, u, p)` and perhaps `past`, or of `p` alone."""

    steps: tuple[Node, ...]  # each operation once, and only those that are needed
    outputs: int | tuple[int, ...] | Mapping[str, int]  # positions in `steps`, shaped as returned

    @classmethod
    def of(cls, equations: FileEquations, outputs: int | Sequence[int] | Mapping[str, int]) -> Self:
        """Extract the steps that compute these nodes, with states addressed by row."""
        graph, rows = equations.graph, {name: row for row, name in enumerate(equations.rates)}
        listed = list(outputs.values()) if isinstance(outputs, Mapping) else outputs
        needed = graph.needed_for([listed] if isinstance(listed, int) else listed)
        step_of, steps = {node: i for i, node in enumerate(needed)}, []
        for op, args, value in (graph.nodes[node] for node in needed):
            payload = (value[0], rows[value[1]]) if op == "state" else value
            steps.append(Node(op, tuple(step_of[arg] for arg in args), payload))
        return cls(tuple(steps), _map_outputs(outputs, step_of.__getitem__))

    @property
    def digest(self) -> str:
        """What `model.fingerprint` hashes. Stored results hold that hash, so it must not change."""
        return hashlib.sha256(repr((self.steps, self.outputs)).encode()).hexdigest()

    def __call__(self, *given: Any) -> Any:
        padded: tuple = (None, None, *given, None) if len(given) == 1 else (*given, None)
        t, u, p, past = padded[:4]
        values: dict[int, Any] = {}
        for i, (op, _, payload) in enumerate(self.steps):
            if op == "state":
                values[i] = (u if payload[0] == NOW else past[payload[0]])[payload[1]]
            elif op in INPUT_OPS:
                values[i] = t if op == "t" else p[payload]
        jax = sys.modules.get("jax")
        traced = jax is not None and any(isinstance(x, jax.Array) for x in values.values())
        library = _jax_library() if traced else _NUMPY_LIBRARY
        values = {i: library["number"](value) for i, value in values.items()}
        with np.errstate(all="ignore"):
            for i, (op, args, payload) in enumerate(self.steps):
                if op not in INPUT_OPS:
                    operands = [values[arg] for arg in args]
                    values[i] = payload if op == "const" else _apply(library, op, operands)
        return _map_outputs(self.outputs, lambda i: library["number"](values[i]))


def _map_outputs(outputs: Any, change: Callable[[int], Any]) -> Any:
    if isinstance(outputs, Mapping):
        return {name: change(output) for name, output in outputs.items()}
    return change(outputs) if isinstance(outputs, int) else tuple(map(change, outputs))


def _apply(library: Mapping[str, Callable[..., Any]], op: str, args: list[Any]) -> Any:
    """Apply one operation. A test keeps its boolean type until it is used as a number."""
    literals = [arg if type(arg) is float else None for arg in args]
    if op == "select":
        test, *cases = args
        if all(x in (0, 1) or _is_test(case) for case, x in zip(cases, literals[1:], strict=True)):
            cases = [bool(case) if type(case) is float else case for case in cases]
        return library[op](test, *cases)
    args = [library["number"](arg) if _is_test(arg) else arg for arg in args]
    if op == "sub" and literals[0] == 0:
        return -args[1]
    if op == "pow" and (power := literals[1]) is not None:
        if power.is_integer() and abs(power) <= MAX_UNROLLED_POWER:
            return args[0] ** int(power)
        if power == 0.5:
            return library["sqrt"](args[0])
    return library[op](*args)


def _is_test(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.bool_


@cache
def _jax_library() -> dict[str, Callable[..., Any]]:
    import jax
    import jax.numpy as jnp

    library = {
        op: getattr(jnp, function.__name__, None) or getattr(jax.lax, op, function)
        for op, function in FORMULA_OPS.items()
    }
    return library | {
        "number": partial(jnp.asarray, dtype=float),
        "select": lambda test, no, yes: jnp.where(test, yes, no),
        "opaque": jax.lax.lgamma,
    }
