"""From a model to the graph of its functions: each traced array becomes an array of nodes."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from numpy.typing import NDArray

from sweeps.devices import on_cpu
from sweeps.dynamics.graph import SMOOTH, Graph
from sweeps.model import Model, call, derivatives, scalar
from sweeps.numerics.jaxprs import bind, called, scan_counts

Nodes = NDArray[np.int64]

LONGEST_LOOP = 4096  # a loop of more turns is left unread, rather than unrolled

_UNCHANGED = ("copy", "copy_p", "stop_gradient", "optimization_barrier", "real")
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "or": "or", "and": "and"}
_MOVES: dict[str, Callable[..., Any]] = {
    # Binding these would compile each, and they are in nearly every model.
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
}
_INDEXED: dict[str, slice] = {
    # Other primitives that only move entries, and which of their operands are indices.
    **dict.fromkeys(("rev", "pad", "split", "unstack", "tile"), slice(0)),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


class Equations(NamedTuple):
    """A model's functions as nodes of one graph, one per state."""

    graph: Graph
    rates: tuple[int, ...]
    noise: tuple[int, ...]  # empty unless the model has a noise function of its own
    history: tuple[int, ...]  # its states are the initial values; empty if it is constant
    conditions: tuple[int, ...]  # one for each event that has one
    changes: tuple[tuple[int, ...], ...]  # the states after each event


@lru_cache(maxsize=64)
def read(model: Model) -> Equations:
    """The graph of a model, which must be a snapshot if it has events."""

    def functions(t: jax.Array, slots: Any, p: Any) -> list:
        found = [derivatives(model, t, slots[0], p, list(slots[1:]))]
        for function in (model.noise, model.history):
            found.append(call(model, function, t, slots[0], p) if callable(function) else ())
        found.append([scalar(model, each, t, slots[0], p) for each in model.conditions])
        found += [call(model, event.change, t, slots[0], p) for event in model.events]
        return jax.tree.map(lambda value: jnp.asarray(value, float), found)

    graph, n, slots = Graph(), len(model.states), 1 + len(model.delays)
    t = graph.add("t")
    u = [[graph.add("state", value=(slot, i)) for i in range(n)] for slot in range(slots)]
    p = [graph.add("param", value=i) for i in range(len(model.params))]
    inputs: Any = (t, np.array(u), np.array(p, int)) if model.shapes else (t, u, p)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.float64), inputs)
    with jax.core.eval_context(), jax.enable_x64(True), on_cpu():
        traced, returned = jax.make_jaxpr(functions, return_shape=True)(*shapes)
        outputs = _Reader(graph).function(traced, list(map(np.array, jax.tree.leaves(inputs))))
    found = jax.tree.unflatten(jax.tree.structure(returned), outputs)
    rates, noise, history, conditions, *changes = (tuple(map(int, nodes)) for nodes in found)
    return Equations(graph, rates, noise, history, conditions, tuple(changes))


class _Reader:
    """Reads jaxprs into one graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.zero, self.one = graph.constant(0), graph.constant(1)

    def function(self, traced: ClosedJaxpr | Jaxpr, inputs: Sequence[Nodes]) -> list[Nodes]:
        jaxpr: Any = getattr(traced, "jaxpr", traced)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        consts = map(self._constants, getattr(traced, "consts", ()))
        known |= zip(jaxpr.constvars, consts, strict=True)

        def look_up(atom: Any) -> Nodes:
            return self._constants(atom.val) if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            args = [look_up(atom) for atom in eqn.invars]
            real = all(_is_real(_dtype(atom)) for atom in (*eqn.invars, *eqn.outvars))
            results = self._equation(eqn, args) if real else None
            known |= zip(
                eqn.outvars, map(np.asarray, results or self._opaque(eqn, args)), strict=True
            )
        return [look_up(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        """The results of one primitive, or None if it cannot be read."""
        name, params = eqn.primitive.name, eqn.params
        if (inner := called(eqn)) is not None:
            if _is_remainder(inner):  # as traced, it has four switches in the place of one
                return [_each(partial(self.graph.add, "mod"), *args)]
            return self.function(inner, args)
        if name in _UNCHANGED:
            return args
        if name in _MOVES:
            return [_MOVES[name](*args, **params)]
        if name in _INDEXED:
            return self._indexed(eqn, args)
        if (rule := self._elementwise(eqn)) is not None:
            return [_each(rule, *args)]
        if name.startswith(("reduce_", "cum")):
            return self._reduced(eqn, args[0])
        if name in ("argmax", "argmin"):
            best = partial(self._best, largest=name == "argmax")
            return [np.apply_along_axis(best, params["axes"][0], args[0])]
        if name == "cond":
            branches = [self.function(branch, args[1:]) for branch in params["branches"]]
            select = partial(self.graph.add, "select")
            return [_each(select, args[0], *cases) for cases in zip(*branches, strict=True)]
        if name == "dot_general":
            return [self._product(args[0], args[1], params["dimension_numbers"])]
        if name == "scatter-add":
            return self._scattered(eqn, *args)
        if name == "scan" and 0 < params["length"] <= LONGEST_LOOP:
            return self._unrolled(eqn, args)
        return None

    def _elementwise(self, eqn: JaxprEqn) -> Callable[..., int] | None:
        name, add, number = eqn.primitive.name, self.graph.add, self.graph.constant
        given, made = (np.dtype(_dtype(v[0])).kind if v else "" for v in (eqn.invars, eqn.outvars))
        if name == "convert_element_type":
            if made == "b":
                return lambda a: self._not(add("eq", a, self.zero)) if given != "b" else a
            return self._truncated if given == "f" and made != "f" else lambda a: a
        if name == "div" and made != "f":
            return lambda a, b: self._truncated(add("div", a, b))
        if name in ("and", "or", "not", "xor") and made != "b":
            return None
        if name in SMOOTH or name in ("add", "sub", "mul", "div", "pow", "abs", "max", "min"):
            return partial(add, name)
        rules: dict[str, Callable[..., int]] = {
            "add_any": partial(add, "add"),
            "neg": self._negative,
            "square": lambda a: add("pow", a, number(2)),
            "integer_pow": lambda a: add("pow", a, number(eqn.params["y"])),
            "rsqrt": lambda a: add("pow", a, number(-0.5)),
            "exp2": lambda a: add("pow", number(2), a),
            "clamp": lambda low, a, high: add("min", add("max", a, low), high),
            "select_n": partial(add, "select"),
            "lt": self._less,
            "lt_to": self._less,
            "gt": lambda a, b: self._less(b, a),
            "le": lambda a, b: self._not(self._less(b, a)),
            "le_to": lambda a, b: self._not(self._less(b, a)),
            "ge": lambda a, b: self._not(self._less(a, b)),
            "eq": partial(add, "eq"),
            "ne": lambda a, b: self._not(add("eq", a, b)),
            "is_finite": lambda a: add("lt", add("abs", a), number(np.inf)),
            "not": self._not,
            "and": partial(self._combined, "and"),
            "or": partial(self._combined, "or"),
            "xor": lambda a, b: add("select", a, b, self._not(b)),
            "sign": lambda a: add("sub", self._less(self.zero, a), self._less(a, self.zero)),
            "floor": partial(add, "floor"),
            "ceil": self._ceiling,
            "round": lambda a: add("floor", add("add", a, number(0.5))),
            "rem": lambda a, b: add("sub", a, add("mul", b, self._truncated(add("div", a, b)))),
        }
        return rules.get(name)

    def _less(self, a: int, b: int) -> int:
        """`a < b`, with `x - y < 0` spelled as `x < y`, so that the two are one switch."""
        for difference, other, order in ((a, b, 1), (b, a, -1)):
            if other == self.zero and self.graph.nodes[difference].op == "sub":
                return self._less(*self.graph.nodes[difference].args[::order])
        return self.graph.add("lt", a, b)

    def _not(self, a: int) -> int:
        return self.graph.add("select", a, self.one, self.zero)

    def _negative(self, a: int) -> int:
        return self.graph.add("sub", self.zero, a)

    def _ceiling(self, a: int) -> int:
        return self._negative(self.graph.add("floor", self._negative(a)))

    def _truncated(self, a: int) -> int:
        if self.graph.nodes[a].op == "floor":
            return a
        down = self.graph.add("floor", a)
        return self.graph.add("select", self._less(a, self.zero), down, self._ceiling(a))

    def _combined(self, op: str, a: int, b: int) -> int:
        if op in ("and", "or"):
            return self.graph.add("select", a, *((self.zero, b) if op == "and" else (b, self.one)))
        return self.graph.add(op, a, b)

    def _reduced(self, eqn: JaxprEqn, x: Nodes) -> list[Nodes] | None:
        name, params = eqn.primitive.name, eqn.params
        op = _REDUCTIONS.get(name.removeprefix("reduce_").removeprefix("cum"))
        if op is None or not x.size:
            return None
        pairwise = np.frompyfunc(partial(self._combined, op), 2, 1)
        found: Any = x.astype(object)
        if name.startswith("cum"):
            flip = partial(np.flip, axis=params["axis"] if params["reverse"] else ())
            found = flip(pairwise.accumulate(flip(found), params["axis"]))
        for axis in sorted(params.get("axes", ()), reverse=True):
            found = pairwise.reduce(found, axis)
        return [np.asarray(found, np.int64)]

    def _best(self, entries: Nodes, largest: bool) -> int:
        best, position = int(entries[0]), self.zero
        for i, entry in enumerate(entries[1:].tolist(), 1):
            better = self._less(best, entry) if largest else self._less(entry, best)
            position = self.graph.add("select", better, position, self.graph.constant(i))
            best = self.graph.add("max" if largest else "min", best, entry)
        return position

    def _product(self, a: Nodes, b: Nodes, dimensions: Any) -> Nodes:
        def arranged(x: Nodes, summed: Sequence[int], batch: Sequence[int]) -> Nodes:
            free = [i for i in range(x.ndim) if i not in (*summed, *batch)]
            x = x.transpose([*batch, *free, *summed])
            return x.reshape(*x.shape[: x.ndim - len(summed)], -1)

        a, b = (arranged(x, *own) for x, *own in zip((a, b), *dimensions, strict=True))
        shared = len(dimensions[1][0])
        left = np.expand_dims(a, list(range(a.ndim - 1, a.ndim + b.ndim - shared - 2)))
        right = np.expand_dims(b, list(range(shared, a.ndim - 1)))
        terms = np.moveaxis(_each(partial(self.graph.add, "mul"), left, right), -1, 0)
        return reduce(partial(_each, partial(self.graph.add, "add")), terms)

    def _unrolled(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        params, (fixed, kept) = eqn.params, scan_counts(eqn)
        carry, rows = args[fixed : fixed + kept], {}
        for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
            given = [*args[:fixed], *carry, *(np.asarray(x[i]) for x in args[fixed + kept :])]
            results = self.function(params["jaxpr"], given)
            carry, rows[i] = results[:kept], results[kept:]
        return [*carry, *map(np.stack, zip(*(rows[i] for i in sorted(rows)), strict=True))]

    def _indexed(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        """Move node numbers as the primitive moves values. One index may be computed."""
        which = range(len(args))[_INDEXED[eqn.primitive.name]]
        indices = {node for i in which for node in args[i].ravel().tolist()}
        computed = [node for node in indices if self.graph.number(node) is None]
        if len(computed) > 1:
            return None

        def moved(index: int) -> list[Nodes]:
            given = [
                self._numbers(x, _dtype(atom), index) if i in which else x.astype(float)
                for i, (x, atom) in enumerate(zip(args, eqn.invars, strict=True))
            ]
            missing = self.graph.constant(np.nan)  # what a gather gives beyond the end
            found = map(np.asarray, bind(eqn.primitive, eqn.params, given))
            return [np.where(x >= 0, x, missing).astype(np.int64) for x in found]

        if not computed:
            return moved(0)
        options = zip(*map(moved, range(max(args[0].shape))), strict=True)
        return [_each(partial(self.graph.add, "select", *computed), *cases) for cases in options]

    def _scattered(
        self, eqn: JaxprEqn, onto: Nodes, indices: Nodes, updates: Nodes
    ) -> list[Nodes] | None:
        """`x.at[i].add(y)`. Its transpose tells where each update goes."""
        if any(self.graph.number(node) is None for node in indices.ravel().tolist()):
            return None
        at = self._numbers(indices, _dtype(eqn.invars[1]))
        scatter = partial(bind, eqn.primitive, eqn.params)
        pull = jax.vjp(lambda y: scatter([np.zeros(onto.shape), at, y])[0], np.zeros(updates.shape))
        places = np.asarray(pull[1](1.0 + np.arange(onto.size).reshape(onto.shape))[0], int) - 1
        found = onto.flatten()
        for place, update in zip(places.ravel(), updates.ravel().tolist(), strict=True):
            if place >= 0:
                found[place] = self.graph.add("add", int(found[place]), update)
        return [found.reshape(onto.shape)]

    def _opaque(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Nodes that may depend on every operand in any way, unless those are all constants."""
        flat = [node for x in args for node in x.ravel().tolist()]
        shapes = [getattr(atom.aval, "shape", ()) for atom in eqn.outvars]
        real = all(_is_real(_dtype(atom)) for atom in (*eqn.invars, *eqn.outvars))
        if real and not eqn.effects and all(self.graph.number(node) is not None for node in flat):
            given = [self._numbers(x, _dtype(v)) for x, v in zip(args, eqn.invars, strict=True)]
            return list(map(self._constants, bind(eqn.primitive, eqn.params, given)))

        def function(scalars: list[jax.Array]) -> list[jax.Array]:
            entries = iter(scalars)
            given = [
                jnp.array([next(entries) for _ in range(x.size)], _dtype(v)).reshape(x.shape)
                for x, v in zip(args, eqn.invars, strict=True)
            ]
            return [
                entry
                for result in bind(eqn.primitive, eqn.params, given)
                for entry in result.ravel()
            ]

        sizes = [int(np.prod(shape)) for shape in shapes]
        nodes = [self.graph.add("opaque", *flat, value=(function, i)) for i in range(sum(sizes))]
        parts = np.split(np.array(nodes, np.int64), np.cumsum(sizes))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def _constants(self, values: Any) -> Nodes:
        dtype = getattr(values, "dtype", np.result_type(type(values)))
        if _is_real(dtype) and not isinstance(values, jax.core.Tracer):
            return _each(self.graph.constant, np.asarray(values, float))
        return np.reshape(
            [
                self.graph.add("opaque", value=(lambda _: list(jnp.ravel(values)), i))
                for i in range(np.size(values))
            ],
            np.shape(values),
        )

    def _numbers(self, nodes: Nodes, dtype: Any, otherwise: int = 0) -> np.ndarray:
        """The values of constant nodes."""
        known = map(self.graph.number, nodes.ravel().tolist())
        values = [otherwise if value is None else value for value in known]
        return np.array(values).reshape(nodes.shape).astype(dtype)


def _each(function: Callable[..., int], *arrays: np.ndarray) -> Nodes:
    """Apply a function to the entries of arrays that broadcast."""
    spread = np.broadcast_arrays(*arrays)
    found = map(function, *(x.ravel().tolist() for x in spread))
    return np.array(list(found), np.int64).reshape(spread[0].shape)


def _dtype(atom: Any) -> Any:
    return getattr(atom.aval, "dtype", None)


def _is_real(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _is_remainder(inner: Any) -> bool:
    """Whether a call is JAX's own `%`."""
    jaxpr = getattr(inner, "jaxpr", inner)
    source = jaxpr.debug_info.func_src_info or ""
    return source.startswith("remainder ") and "ufuncs.py" in source
