"""From a model to the graph of its functions: each traced array becomes an array of nodes.

What has no rule, here or in `elementwise`, becomes opaque nodes, which JAX itself evaluates.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from numpy.typing import NDArray

from sweeps.backend import jaxprs
from sweeps.backend.devices import on_cpu
from sweeps.backend.jaxprs import bind, dtype_of
from sweeps.dynamics.elementwise import EXACT_INTEGERS, Elementwise
from sweeps.dynamics.graph import Graph, Opaque
from sweeps.model import Model
from sweeps.model.definition import call, derivatives, scalar

Nodes = NDArray[np.int64]

LONGEST_LOOP = 4096  # a loop of more turns is left unread, rather than unrolled

_UNCHANGED = ("copy", "stop_gradient", "optimization_barrier")
_CUMULATIVE = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
_REDUCTIONS = {
    **{f"reduce_{name}": op for name, op in (_CUMULATIVE | {"or": "or", "and": "and"}).items()},
    **{f"cum{name}": op for name, op in _CUMULATIVE.items()},
}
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
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: jaxprs.broadcast_in_dim(
        x, shape, broadcast_dimensions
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
    graph, n, slots = Graph(), len(model.states), 1 + len(model.delays)
    t = graph.add("t")
    u = [[graph.add("state", value=(slot, i)) for i in range(n)] for slot in range(slots)]
    p = [graph.add("param", value=i) for i in range(len(model.params))]
    inputs = [t, np.array(u), np.array(p, int)] if model.shapes else jax.tree.leaves((t, u, p))
    with jax.core.eval_context(), jax.enable_x64(True), on_cpu():
        traced, returned = _traced(model)
        outputs = Reader(graph).function(traced, list(map(np.array, inputs)))
    parts = jax.tree.unflatten(jax.tree.structure(returned), outputs)
    rates, noise, history, conditions, *changes = (tuple(map(int, nodes)) for nodes in parts)
    return Equations(graph, rates, noise, history, conditions, tuple(changes))


@lru_cache(maxsize=16)
def primitives(model: Model) -> frozenset[str]:
    """The names of all the JAX primitives that a model's functions use."""
    with jax.core.eval_context(), jax.enable_x64(True), on_cpu():
        within = map(jaxprs.nested_equations, _traced(model)[0].eqns)
        return frozenset(eqn.primitive.name for each in within for eqn in each)


def _traced(model: Model) -> tuple[ClosedJaxpr, Any]:
    """All of a model's functions as one, and the shapes of what it returns."""

    def functions(t: jax.Array, slots: Any, p: Any) -> list:
        values = [derivatives(model, t, slots[0], p, list(slots[1:]))]
        for function in (model.noise, model.history):
            values.append(call(model, function, t, slots[0], p) if callable(function) else ())
        values.append([scalar(model, each, t, slots[0], p) for each in model.conditions])
        values += [call(model, event.change, t, slots[0], p) for event in model.events]
        return jax.tree.map(lambda value: jnp.asarray(value, float), values)

    def numbers(*shape: int) -> Any:
        if shape and not model.shapes:
            return [numbers(*shape[1:]) for _ in range(shape[0])]
        return jax.ShapeDtypeStruct(shape, np.float64)

    inputs = (
        numbers(),
        numbers(1 + len(model.delays), len(model.states)),
        numbers(len(model.params)),
    )
    return jax.make_jaxpr(functions, return_shape=True)(*inputs)


class Reader:
    """Reads jaxprs into one graph. A rule returns None for a case that it does not cover."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.elementwise = graph, Elementwise(graph)
        self.rules: dict[str, Callable[[JaxprEqn, list[Nodes]], list[Nodes] | None]] = {
            **dict.fromkeys(_UNCHANGED, lambda eqn, args: args),
            **dict.fromkeys(_MOVES, _moved),
            **dict.fromkeys(_INDEXED, self._indexed),
            **dict.fromkeys(_REDUCTIONS, self._reduced),
            **dict.fromkeys(("argmax", "argmin"), self._position_of_extreme),
            "cond": self._branches,
            "dot_general": self._product,
            "scatter-add": self._scattered,
            "scan": self._unrolled,
        }

    def function(
        self, traced: ClosedJaxpr | Jaxpr, inputs: Sequence[Nodes], custom_slope: bool = False
    ) -> list[Nodes]:
        """The nodes of a jaxpr's results. With `custom_slope`, it is the body of a `custom_jvp`."""
        jaxpr: Any = getattr(traced, "jaxpr", traced)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        consts = map(self._constants, getattr(traced, "consts", ()))
        known |= zip(jaxpr.constvars, consts, strict=True)

        def look_up(atom: Any) -> Nodes:
            if isinstance(atom, Literal):
                return self._constants(np.asarray(atom.val, dtype_of(atom)))
            return known[atom]

        for eqn in jaxpr.eqns:
            args = [look_up(atom) for atom in eqn.invars]
            results = self._equation(eqn, args, custom_slope)
            results = self._opaque(eqn, args) if results is None else results
            known |= zip(eqn.outvars, map(np.asarray, results), strict=True)
        return [look_up(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, args: list[Nodes], custom_slope: bool) -> list[Nodes] | None:
        """The results of one primitive, or None if it cannot be read."""
        name = eqn.primitive.name
        if not all(_is_real(dtype_of(atom)) for atom in (*eqn.invars, *eqn.outvars)):
            return None
        is_remainder = jaxprs.is_remainder(eqn)  # as traced, it has four switches in place of one
        if not is_remainder and (inner := jaxprs.called(eqn)) is not None:
            return self.function(inner, args, custom_slope or name == "custom_jvp_call")
        if not is_remainder and jaxprs.unknown_parameter(eqn):
            return None
        if name in _MOVES or name in _UNCHANGED or name in _INDEXED:
            return self.rules[name](eqn, args)
        if any(map(self._has_opaque_integer, args, eqn.invars)):
            return None
        rule = self.elementwise.rule(eqn)
        if is_remainder:
            rule = partial(self.elementwise.remainder, dtype=dtype_of(eqn.outvars[0]))
        elif name == "abs" and custom_slope:  # the corners within `softplus` must cancel
            rule = self.elementwise.symmetric_abs
        if rule is not None:
            results: list[Nodes] | None = [_each(rule, *args)]
        else:
            results = self.rules[name](eqn, args) if name in self.rules else None
        return results and self._in_their_types(results, eqn)

    def _has_opaque_integer(self, nodes: Nodes, atom: Any) -> bool:
        """Such an integer may be a pattern of 64 bits, which a float would round."""
        ops = (self.graph.nodes[node].op for node in np.ravel(nodes).tolist())
        return dtype_of(atom).kind in "iu" and "opaque" in ops

    def _in_their_types(self, results: list[Nodes], eqn: JaxprEqn) -> list[Nodes] | None:
        """Integers wrap around. None if one may have been too large for a float before that."""
        typed = []
        for nodes, dtype in zip(results, map(dtype_of, eqn.outvars), strict=True):
            if dtype.kind in "iu":
                if not all(self.elementwise.is_exact(x, dtype) for x in np.ravel(nodes).tolist()):
                    return None
                nodes = _each(partial(self.elementwise.wrapped, dtype=dtype), nodes)
            typed.append(nodes)
        return typed

    def _branches(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        branches = [self.function(branch, args[1:]) for branch in eqn.params["branches"]]
        select = partial(self.graph.add, "select")
        return [_each(select, args[0], *cases) for cases in zip(*branches, strict=True)]

    def _reduced(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        name, params = eqn.primitive.name, eqn.params
        rule = self.elementwise.by_kind[dtype_of(eqn.invars[0]).kind].get(_REDUCTIONS[name])
        if rule is None or not args[0].size:
            return None
        pairwise = np.frompyfunc(rule, 2, 1)
        nodes: Any = args[0].astype(object)
        if name.startswith("cum"):
            flip = partial(np.flip, axis=params["axis"] if params["reverse"] else ())
            nodes = flip(pairwise.accumulate(flip(nodes), params["axis"]))
        for axis in sorted(params.get("axes", ()), reverse=True):
            nodes = pairwise.reduce(nodes, axis)
        return [np.asarray(nodes, np.int64)]

    def _position_of_extreme(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        largest = eqn.primitive.name == "argmax"

        def position_in(entries: Nodes) -> int:
            best, position = int(entries[0]), self.graph.constant(0)
            for i, entry in enumerate(entries[1:].tolist(), 1):
                better = self.elementwise.beats(entry, best, largest)
                position = self.graph.add("select", better, position, self.graph.constant(i))
                best = self.graph.add("max" if largest else "min", best, entry)
            return position

        if not args[0].size:
            return None
        return [np.apply_along_axis(position_in, eqn.params["axes"][0], args[0])]

    def _product(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        dimensions, kind = eqn.params["dimension_numbers"], dtype_of(eqn.outvars[0]).kind
        converts = any(dtype_of(atom).kind != kind for atom in eqn.invars)
        if kind == "b" or converts and kind != "f" or not all(x.size for x in args):
            return None

        def arranged(x: Nodes, summed: Sequence[int], batch: Sequence[int]) -> Nodes:
            free = [i for i in range(x.ndim) if i not in (*summed, *batch)]
            x = x.transpose([*batch, *free, *summed])
            return x.reshape(*x.shape[: x.ndim - len(summed)], -1)

        a, b = map(arranged, args, *dimensions)
        shared = len(dimensions[1][0])
        left = np.expand_dims(a, list(range(a.ndim - 1, a.ndim + b.ndim - shared - 2)))
        right = np.expand_dims(b, list(range(shared, a.ndim - 1)))
        terms = np.moveaxis(_each(partial(self.graph.add, "mul"), left, right), -1, 0)
        return [reduce(partial(_each, partial(self.graph.add, "add")), terms)]

    def _unrolled(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        params, (fixed, kept) = eqn.params, jaxprs.scan_counts(eqn)
        if not 0 < params["length"] <= LONGEST_LOOP:
            return None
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
        if len(computed) > 1 or computed and any(map(self._has_opaque_integer, args, eqn.invars)):
            return None
        params = dict(eqn.params)
        if params.get("fill_value") is not None:  # what a gather gives out of range: a node too
            fill = np.asarray(params["fill_value"]).astype(dtype_of(eqn.outvars[0]))
            params["fill_value"] = int(self._constants(fill))
            if computed and self._has_opaque_integer(params["fill_value"], eqn.outvars[0]):
                return None

        def moved(index: int) -> list[Nodes]:
            given = [
                self._numbers(x, dtype_of(atom), index) if i in which else x
                for i, (x, atom) in enumerate(zip(args, eqn.invars, strict=True))
            ]
            return list(map(np.asarray, bind(eqn.primitive, params, given)))

        if not computed:
            return moved(0)
        # An index out of range clamps, fills or drops alike, however far out it is.
        span, limits = (
            self.elementwise.range_of(*computed),
            np.iinfo(dtype_of(eqn.invars[which[0]])),
        )
        first = -1 if span.low < 0 and limits.min else 0
        options = list(map(moved, range(first, min(max(args[0].shape), limits.max) + 1)))
        index = self.elementwise.clipped(computed[0], first, first + len(options) - 1)
        select = partial(
            self.graph.add, "select", self.graph.add("sub", index, self.graph.constant(first))
        )
        return [_each(select, *cases) for cases in zip(*options, strict=True)]

    def _scattered(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        """`x.at[i].add(y)`. Its transpose tells where each update goes."""
        onto, indices, updates = args
        if any(self.graph.number(node) is None for node in indices.ravel().tolist()):
            return None
        at = self._numbers(indices, dtype_of(eqn.invars[1]))
        # An update out of range is dropped under a false promise too, while the transpose clamps.
        mode = "clip" if eqn.params["mode"] == lax.GatherScatterMode.CLIP else "drop"

        def scatter(y: jax.Array) -> jax.Array:
            dimensions = eqn.params["dimension_numbers"]
            return lax.scatter_add(np.zeros(onto.shape), at, y, dimensions, mode=mode)

        pull = jax.vjp(scatter, np.zeros(updates.shape))[1]
        places = np.asarray(pull(1.0 + np.arange(onto.size).reshape(onto.shape))[0], int) - 1
        sums = onto.flatten()
        for place, update in zip(places.ravel(), updates.ravel().tolist(), strict=True):
            if place >= 0:
                sums[place] = self.graph.add("add", int(sums[place]), update)
        return [sums.reshape(onto.shape)]

    def _opaque(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """Nodes that may depend on every operand in any way, unless those are all constants."""
        flat = [node for x in args for node in x.ravel().tolist()]
        dtypes = [dtype_of(atom) for atom in eqn.invars]
        real = all(_is_real(dtype_of(atom)) for atom in (*eqn.invars, *eqn.outvars))
        if real and not eqn.effects and all(self.graph.number(node) is not None for node in flat):
            given = list(map(self._numbers, args, dtypes))
            return list(map(self._constants, bind(eqn.primitive, eqn.params, given)))

        def function(scalars: Sequence[Any]) -> list[jax.Array]:
            entries = iter(scalars)
            given = [
                _array([next(entries) for _ in range(x.size)], dtype).reshape(x.shape)
                for x, dtype in zip(args, dtypes, strict=True)
            ]
            return [x for array in bind(eqn.primitive, eqn.params, given) for x in _entries(array)]

        name = eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name
        shapes = [getattr(atom.aval, "shape", ()) for atom in eqn.outvars]
        return self._results(Opaque(name, function), flat, shapes)

    def _results(
        self, operation: Opaque, args: Sequence[int], shapes: Sequence[tuple[int, ...]]
    ) -> list[Nodes]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes], dtype=int)
        count = ends[-1] if shapes else 0
        nodes = [self.graph.add("opaque", *args, value=(operation, i)) for i in range(count)]
        parts = np.split(np.array(nodes, np.int64), ends)
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def _constants(self, values: Any) -> Nodes:
        """Those that a float cannot hold are opaque."""
        dtype = getattr(values, "dtype", np.result_type(type(values)))
        if _is_real(dtype) and not isinstance(values, jax.core.Tracer):
            numbers = np.asarray(values, float)
            large = np.asarray(values)[np.abs(numbers) >= EXACT_INTEGERS].tolist()
            if all(float(number) == number for number in large):
                return _each(self.graph.constant, numbers)
        constant = Opaque(f"a constant of type {dtype}", lambda _: _entries(values))
        return self._results(constant, (), [np.shape(values)])[0]

    def _numbers(self, nodes: Nodes, dtype: Any, otherwise: int = 0) -> np.ndarray:
        """The values of constant nodes."""
        known = map(self.graph.number, nodes.ravel().tolist())
        values = [otherwise if value is None else value for value in known]
        return np.array(values).reshape(nodes.shape).astype(dtype)


def _moved(eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
    params = {name: value for name, value in eqn.params.items() if "sharding" not in name}
    return [_MOVES[eqn.primitive.name](*args, **params)]


def _each(function: Callable[..., int], *arrays: np.ndarray) -> Nodes:
    """Apply a function to the entries of arrays that broadcast."""
    spread = np.broadcast_arrays(*arrays)
    nodes = map(function, *(x.ravel().tolist() for x in spread))
    return np.array(list(nodes), np.int64).reshape(spread[0].shape)


def _array(entries: list[Any], dtype: Any) -> jax.Array:
    """The values of nodes, as the operand of a primitive."""
    is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    return jnp.stack(entries) if is_key else jnp.array(entries, dtype)


def _entries(array: Any) -> list[jax.Array]:
    """The values of opaque nodes. Integers keep their type, since only such nodes read them."""
    is_float = _is_real(array.dtype) and array.dtype.kind in "bf"
    return list(jnp.ravel(array.astype(float) if is_float else array))


def _is_real(dtype: Any) -> bool:
    """Whether a graph can compute with a type. Half precision is too far from its own."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype != np.float16
