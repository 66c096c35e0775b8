"""Read a model's traced functions into a graph of scalar operations.

Each traced array becomes an array of node numbers. A primitive that has no rule, here or in
`elementwise`, becomes opaque nodes, which JAX itself evaluates.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from numpy.typing import NDArray

from sweeps.backend import array_rules, jaxprs
from sweeps.backend.array_rules import REARRANGEMENTS, as_matrices
from sweeps.backend.devices import on_cpu
from sweeps.backend.jaxprs import bind, dtype_of
from sweeps.dynamics.elementwise import EXACT_INTEGERS, Elementwise
from sweeps.dynamics.graph import Graph, Opaque
from sweeps.model import Model
from sweeps.model.definition import call_per_state, call_scalar, derivatives

NodeArray = NDArray[np.int64]

_MAX_UNROLLED = 4096  # a loop of more passes becomes opaque

_REDUCING = array_rules.REDUCTIONS | array_rules.ACCUMULATIONS
# Further primitives that only move entries, and which of their operands are indices.
_INDEX_OPERANDS = {
    "pad": slice(0),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


class ModelGraph(NamedTuple):
    """A model's functions as nodes of one graph, one per state."""

    graph: Graph
    rates: tuple[int, ...]
    noise: tuple[int, ...]  # empty unless the model has a noise function of its own
    history: tuple[int, ...]  # a function of time and the initial states; empty if constant
    conditions: tuple[int, ...]  # one for each event that has a condition
    changes: tuple[tuple[int, ...], ...]  # the states after each event


@lru_cache(maxsize=64)
def read_graph(model: Model) -> ModelGraph:
    """The graph of a model, which must be a snapshot if it has events."""
    graph, n, num_slots = Graph(), len(model.states), 1 + len(model.delays)
    t = graph.add("t")
    u = [[graph.add("state", value=(slot, i)) for i in range(n)] for slot in range(num_slots)]
    p = [graph.add("param", value=i) for i in range(len(model.params))]
    inputs = [t, np.array(u), np.array(p, int)] if model.shapes else jax.tree.leaves((t, u, p))
    with jax.core.eval_context(), jax.enable_x64(True), on_cpu():
        traced, returned = _trace_model(model)
        outputs = Reader(graph).function(traced, list(map(np.array, inputs)))
    parts = jax.tree.unflatten(jax.tree.structure(returned), outputs)
    rates, noise, history, conditions, *changes = (tuple(map(int, nodes)) for nodes in parts)
    return ModelGraph(graph, rates, noise, history, conditions=conditions, changes=tuple(changes))


@lru_cache(maxsize=16)
def primitives_used(model: Model) -> frozenset[str]:
    """The names of all the JAX primitives that a model's functions use."""
    with jax.core.eval_context(), jax.enable_x64(True), on_cpu():
        within = map(jaxprs.nested_equations, _trace_model(model)[0].eqns)
        return frozenset(eqn.primitive.name for each in within for eqn in each)


def _trace_model(model: Model) -> tuple[ClosedJaxpr, Any]:
    """Trace all of a model's functions as one. Return the jaxpr and the shapes of its results."""

    def functions(t: jax.Array, states: Any, p: Any) -> list:
        u = states[0]
        values = [derivatives(model, t, u, p, list(states[1:]))]
        for function in (model.noise, model.history):
            values.append(call_per_state(model, function, t, u, p) if callable(function) else ())
        values.append([call_scalar(model, condition, t, u, p) for condition in model.conditions])
        values += [call_per_state(model, event.change, t, u, p) for event in model.events]
        return jax.tree.map(lambda value: jnp.asarray(value, float), values)

    def placeholder(*shape: int) -> Any:
        if shape and not model.shapes:
            return [placeholder(*shape[1:]) for _ in range(shape[0])]
        return jax.ShapeDtypeStruct(shape, np.float64)

    states = placeholder(1 + len(model.delays), len(model.states))
    inputs = placeholder(), states, placeholder(len(model.params))
    return jax.make_jaxpr(functions, return_shape=True)(*inputs)


class Reader:
    """Reads jaxprs into one graph. A rule returns None for a case that it does not cover."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.elementwise = graph, Elementwise(graph)
        self.rules: dict[str, Callable[[JaxprEqn, list[NodeArray]], list[NodeArray] | None]] = {
            **dict.fromkeys(REARRANGEMENTS, _rearranged),
            **dict.fromkeys(_INDEX_OPERANDS, self._indexed),
            **dict.fromkeys(_REDUCING, self._reduced),
            **dict.fromkeys(("argmax", "argmin"), self._position_of_extreme),
            "cond": self._cond,
            "dot_general": self._dot_general,
            "scatter-add": self._scatter_add,
            "scan": self._scan,
        }

    def function(
        self, traced: ClosedJaxpr | Jaxpr, inputs: Sequence[NodeArray], custom_slope: bool = False
    ) -> list[NodeArray]:
        """The nodes of a jaxpr's results. With `custom_slope`, it is the body of a `custom_jvp`."""

        def rule(eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray]:
            results = self._equation(eqn, args, custom_slope)
            return list(map(np.asarray, self._opaque(eqn, args) if results is None else results))

        def inline(call: JaxprEqn) -> bool:
            has_rule = call.primitive.name == "custom_jvp_call" or jaxprs.is_remainder(call)
            return _is_all_real(call) and not has_rule

        return jaxprs.interpret(traced, inputs, lambda x, _: self._constants(x), rule, inline)

    def _equation(
        self, eqn: JaxprEqn, args: list[NodeArray], custom_slope: bool
    ) -> list[NodeArray] | None:
        """The results of one primitive, or None if it cannot be read."""
        name = eqn.primitive.name
        if not _is_all_real(eqn):
            return None
        if name == "custom_jvp_call":
            return self.function(jaxprs.called(eqn), args, custom_slope=True)
        is_remainder = jaxprs.is_remainder(eqn)  # as traced, it has four switches in place of one
        if not is_remainder and jaxprs.unknown_parameter(eqn):
            return None
        if name in REARRANGEMENTS or name in _INDEX_OPERANDS:
            return self.rules[name](eqn, args)
        if any(map(self._has_opaque_integer, args, eqn.invars)):
            return None
        rule = self.elementwise.rule(eqn)
        if is_remainder:
            rule = partial(self.elementwise.remainder, dtype=dtype_of(eqn.outvars[0]))
        elif name == "abs" and custom_slope:  # the corners within `softplus` must cancel
            rule = self.elementwise.symmetric_abs
        if rule is not None:
            results: list[NodeArray] | None = [_each(rule, *args)]
        else:
            results = self.rules[name](eqn, args) if name in self.rules else None
        return results and self._wrap_integers(results, eqn)

    def _has_opaque_integer(self, nodes: NodeArray, atom: Any) -> bool:
        """Whether an operand has an opaque integer, whose 64 bits a float might round."""
        ops = (self.graph.nodes[node].op for node in np.ravel(nodes).tolist())
        return dtype_of(atom).kind in "iu" and "opaque" in ops

    def _wrap_integers(self, results: list[NodeArray], eqn: JaxprEqn) -> list[NodeArray] | None:
        """Wrap integer results into their types. None if one may be too large for a float."""
        typed = []
        for nodes, dtype in zip(results, map(dtype_of, eqn.outvars), strict=True):
            if dtype.kind in "iu":
                if not all(self.elementwise.is_exact(x, dtype) for x in np.ravel(nodes).tolist()):
                    return None
                nodes = _each(partial(self.elementwise.wrapped, dtype=dtype), nodes)
            typed.append(nodes)
        return typed

    def _cond(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray]:
        branches = [self.function(branch, args[1:]) for branch in eqn.params["branches"]]
        select = partial(self.graph.add, "select")
        return [_each(select, args[0], *cases) for cases in zip(*branches, strict=True)]

    def _reduced(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray] | None:
        name = eqn.primitive.name
        rule = self.elementwise.by_kind[dtype_of(eqn.invars[0]).kind].get(_REDUCING[name])
        if rule is None or not args[0].size:
            return None
        nodes: Any = args[0].astype(object)
        if name in array_rules.ACCUMULATIONS:
            nodes = array_rules.accumulate(rule, eqn, nodes)
        for axis in sorted(eqn.params.get("axes", ()), reverse=True):
            nodes = np.frompyfunc(rule, 2, 1).reduce(nodes, axis)
        return [np.asarray(nodes, np.int64)]

    def _position_of_extreme(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray] | None:
        largest = eqn.primitive.name == "argmax"

        def position_in(entries: NodeArray) -> int:
            best, position = int(entries[0]), self.graph.constant(0)
            for i, entry in enumerate(entries[1:].tolist(), 1):
                better = self.elementwise.beats(entry, best, largest)
                position = self.graph.add("select", better, position, self.graph.constant(i))
                best = self.graph.add("max" if largest else "min", best, entry)
            return position

        if not args[0].size:
            return None
        return [np.apply_along_axis(position_in, eqn.params["axes"][0], args[0])]

    def _dot_general(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray] | None:
        dimensions, kind = eqn.params["dimension_numbers"], dtype_of(eqn.outvars[0]).kind
        converts = any(dtype_of(atom).kind != kind for atom in eqn.invars)
        if kind == "b" or converts and kind != "f" or not all(x.size for x in args):
            return None
        left, right = map(as_matrices, args, *dimensions)
        terms = _each(partial(self.graph.add, "mul"), left[:, :, None], right[:, None])
        sums = reduce(partial(_each, partial(self.graph.add, "add")), np.moveaxis(terms, -1, 0))
        return [sums.reshape(jaxprs.shape_of(eqn.outvars[0]))]

    def _scan(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray] | None:
        params, (consts, carried) = eqn.params, jaxprs.scan_counts(eqn)
        if not 0 < params["length"] <= _MAX_UNROLLED:
            return None
        carry, rows = args[consts : consts + carried], {}
        for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
            inputs = [*args[:consts], *carry, *(np.asarray(x[i]) for x in args[consts + carried :])]
            results = self.function(params["jaxpr"], inputs)
            carry, rows[i] = results[:carried], results[carried:]
        return [*carry, *map(np.stack, zip(*(rows[i] for i in sorted(rows)), strict=True))]

    def _indexed(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray] | None:
        """Move node numbers as the primitive moves values. At most one index may be a variable."""
        index_operands = range(len(args))[_INDEX_OPERANDS[eqn.primitive.name]]
        indices = {node for i in index_operands for node in args[i].ravel().tolist()}
        computed = [node for node in indices if self.graph.number(node) is None]
        if len(computed) > 1 or computed and any(map(self._has_opaque_integer, args, eqn.invars)):
            return None
        params = dict(eqn.params)
        if params.get("fill_value") is not None:  # what a gather gives out of range: a node too
            fill = np.asarray(params["fill_value"]).astype(dtype_of(eqn.outvars[0]))
            params["fill_value"] = int(self._constants(fill))
            if computed and self._has_opaque_integer(params["fill_value"], eqn.outvars[0]):
                return None

        def moved(index: int) -> list[NodeArray]:
            operands = [
                self._numbers(x, dtype_of(atom), index) if i in index_operands else x
                for i, (x, atom) in enumerate(zip(args, eqn.invars, strict=True))
            ]
            return list(map(np.asarray, bind(eqn.primitive, params, operands)))

        if not computed:
            return moved(0)
        # An index out of range clamps, fills or drops alike, however far out it is.
        limits = np.iinfo(dtype_of(eqn.invars[index_operands[0]]))
        first = -1 if self.elementwise.range_of(computed[0]).low < 0 and limits.min else 0
        options = list(map(moved, range(first, min(max(args[0].shape), limits.max) + 1)))
        index = self.elementwise.clipped(computed[0], first, first + len(options) - 1)
        option = self.graph.add("sub", index, self.graph.constant(first))
        select = partial(self.graph.add, "select", option)
        return [_each(select, *cases) for cases in zip(*options, strict=True)]

    def _scatter_add(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray] | None:
        """Read `x.at[i].add(y)` for a constant `i`. Its transpose tells where each update goes."""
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

    def _opaque(self, eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray]:
        """Nodes that may depend on every operand in any way, unless those are all constants."""
        flat = [node for x in args for node in x.ravel().tolist()]
        dtypes = [dtype_of(atom) for atom in eqn.invars]
        are_constants = all(self.graph.number(node) is not None for node in flat)
        if are_constants and _is_all_real(eqn) and not eqn.effects:
            operands = list(map(self._numbers, args, dtypes))
            return list(map(self._constants, bind(eqn.primitive, eqn.params, operands)))

        def function(scalars: Sequence[Any]) -> list[jax.Array]:
            entries = iter(scalars)
            operands = [
                _array([next(entries) for _ in range(x.size)], dtype).reshape(x.shape)
                for x, dtype in zip(args, dtypes, strict=True)
            ]
            results = bind(eqn.primitive, eqn.params, operands)
            return [x for array in results for x in _entries(array)]

        name = eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name
        shapes = list(map(jaxprs.shape_of, eqn.outvars))
        return self._opaque_nodes(Opaque(name, function), flat, shapes)

    def _opaque_nodes(
        self, operation: Opaque, args: Sequence[int], shapes: Sequence[tuple[int, ...]]
    ) -> list[NodeArray]:
        nodes = (self.graph.add("opaque", *args, value=(operation, i)) for i in count())
        return [np.fromiter(nodes, np.int64, math.prod(shape)).reshape(shape) for shape in shapes]

    def _constants(self, values: Any) -> NodeArray:
        """The nodes of an array of constants, which are opaque if a float cannot hold them."""
        dtype = getattr(values, "dtype", np.result_type(type(values)))
        if _is_real(dtype) and not isinstance(values, jax.core.Tracer):
            numbers = np.asarray(values, float)
            large = np.asarray(values)[np.abs(numbers) >= EXACT_INTEGERS].tolist()
            if all(float(number) == number for number in large):
                return _each(self.graph.constant, numbers)
        constant = Opaque(f"a constant of type {dtype}", lambda _: _entries(values))
        return self._opaque_nodes(constant, (), [np.shape(values)])[0]

    def _numbers(self, nodes: NodeArray, dtype: Any, otherwise: int = 0) -> np.ndarray:
        """The values of constant nodes, with `otherwise` for any other node."""
        known = map(self.graph.number, nodes.ravel().tolist())
        values = [otherwise if value is None else value for value in known]
        return np.array(values).reshape(nodes.shape).astype(dtype)


def _rearranged(eqn: JaxprEqn, args: list[NodeArray]) -> list[NodeArray]:
    results = REARRANGEMENTS[eqn.primitive.name](eqn, *args)
    return results if eqn.primitive.multiple_results else [results]


def _each(function: Callable[..., int], *arrays: np.ndarray) -> NodeArray:
    """Apply a function to the entries of arrays that broadcast."""
    spread = np.broadcast_arrays(*arrays)
    nodes = map(function, *(x.ravel().tolist() for x in spread))
    return np.array(list(nodes), np.int64).reshape(spread[0].shape)


def _array(entries: list[Any], dtype: Any) -> jax.Array:
    """Assemble the values of nodes into the operand of a primitive."""
    is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    return jnp.stack(entries) if is_key else jnp.array(entries, dtype)


def _entries(array: Any) -> list[jax.Array]:
    """Split a result into the values of opaque nodes. Only those read its integers, which stay."""
    is_float = _is_real(array.dtype) and array.dtype.kind in "bf"
    return list(jnp.ravel(array.astype(float) if is_float else array))


def _is_all_real(eqn: JaxprEqn) -> bool:
    return all(_is_real(dtype_of(atom)) for atom in (*eqn.invars, *eqn.outvars))


def _is_real(dtype: Any) -> bool:
    """Whether a graph can compute with a type. Half precision rounds too unlike a double."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype != np.float16
