"""The graph of a function, against JAX: its values, its intervals and its limits."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sweeps.backend import jaxprs
from sweeps.backend.jaxprs import dtype_of
from sweeps.dynamics import intervals
from sweeps.dynamics.evaluation import ModelArgs, evaluate
from sweeps.dynamics.graph import NUMPY_OPS, Graph, Node
from sweeps.dynamics.intervals import Interval, enclose, point
from sweeps.dynamics.reading import Reader
from sweeps.dynamics.terms import expand
from tests.rules import cases


class Watched(Reader):
    """Notes the equations that a rule, and not an opaque node, stands for."""

    def __init__(self, graph):
        super().__init__(graph)
        self.used = []

    def _equation(self, eqn, args, custom_slope):
        results = super()._equation(eqn, args, custom_slope)
        self.used += [eqn] * (results is not None)
        return results


def read(*traced):
    """The reader and each function's nodes. The arguments are the states 0 to 3 and 4 to 7."""
    graph = Graph()
    states = np.array([graph.add("state", value=(0, i)) for i in range(8)]).reshape(2, 4)
    reader = Watched(graph)
    return reader, [reader.function(each, list(states))[0].tolist() for each in traced]


@cache
def read_family(family):
    names = list(cases.functions(family))
    reader, nodes = read(*(cases.traced(family, name) for name in names))
    return reader, dict(zip(names, nodes, strict=True))


def trace(function):
    return jax.make_jaxpr(function)(np.zeros(4), np.zeros(4))


def values_of(graph, nodes, state):
    return jnp.stack(evaluate(graph, nodes, ModelArgs(0.0, list(state), (), None), None))


def test_a_graph_has_the_function_s_values(family):
    reader, nodes = read_family(family)

    def values(state):
        return {name: values_of(reader.graph, each, state) for name, each in nodes.items()}

    table = cases.compiled(lambda x: lax.map(values, x), np.vstack(cases.points(family)).T)
    assert not cases.mismatches(family, {name: rows.T for name, rows in table.items()})


def test_an_interval_holds_the_function_s_values(family):
    """Around each point at which a value and its arguments are finite, and on the point alone."""
    reader, nodes = read_family(family)
    graph, states = reader.graph, np.vstack(cases.points(family))
    needed = graph.needed_for(node for each in nodes.values() for node in each)
    rng = np.random.default_rng(1)
    below, above = rng.choice([0, 0, 1e-9, 0.5, 1, 7, np.inf], (2, *states.shape))
    exact = enclose(graph, needed, lambda node: point(states[node.value[1]]))
    with np.errstate(invalid="ignore"):
        ends = np.stack([states - below, states + above], 1)
    wide = enclose(graph, needed, lambda node: Interval(*ends[node.value[1]]))
    outside = {}
    for name, targets in nodes.items():
        for node, true in zip(targets, cases.true_values(family)[name], strict=True):
            rows = [each.value[1] for each in graph.inputs(node)]
            counts = (np.abs(states[rows]) < 1e100).all(axis=0) & np.isfinite(true)
            for low, high in (exact[node], wide[node]):
                slack = 1e-12 * np.abs(np.nan_to_num(true)) + 1e-13
                with np.errstate(all="ignore"):
                    wrong = counts & ((true + slack < low) | (true - slack > high))
                for i in np.flatnonzero(wrong)[:1]:
                    outside[name] = true[i], states[rows, i]
    assert not outside


@pytest.mark.parametrize("op", NUMPY_OPS)
def test_an_operation_on_constants_or_on_points_is_that_on_variables(op):
    """The graph folds constants in NumPy, and intervals are NumPy's too, while JAX evaluates."""
    graph, arity = Graph(), NUMPY_OPS[op].nin
    node = graph.add(op, *(graph.add("state", value=(0, i)) for i in range(arity)))
    args = np.reshape(np.meshgrid(*[np.add(cases.EDGES, 0.0)] * arity), (arity, -1))
    args = args[:, (op != "pow") | (args[0] > -np.inf)]  # NumPy takes `x**0.5` for a square root
    true = cases.compiled(jax.vmap(lambda x: values_of(graph, [node], x)[0], 1), args)
    folded = [graph.number(graph.add(op, *map(graph.constant, each))) for each in args.T]
    np.testing.assert_allclose(folded, true, rtol=1e-13, atol=1e-305)
    finite = (np.abs(args) < 1e15).all(axis=0) & np.isfinite(true)
    with np.errstate(all="ignore"):
        ends = intervals.apply(graph.nodes[node], list(map(point, args[:, finite])))
    np.testing.assert_allclose(ends, [true[finite]] * 2, rtol=1e-13, atol=1e-305)
    for each in args[:, np.isfinite(args).all(axis=0) & np.isnan(true)].T:
        assert intervals.leaves_domain(Node(op), list(map(point, each))), each


def test_every_rule_has_a_case_in_which_it_is_used():
    readers = [read_family(family)[0] for family in cases.FAMILIES if family not in cases.SLOW]
    used = [eqn for reader in readers for eqn in reader.used if eqn.invars]
    typed = {(eqn.primitive.name, dtype_of(eqn.invars[0]).kind.replace("u", "i")) for eqn in used}
    elementwise = readers[0].elementwise
    rules = {(name, kind) for kind in "fib" for name in elementwise.by_kind[kind]}
    assert not rules - typed
    assert not {*readers[0].rules, *elementwise.by_equation} - {name for name, _ in typed}


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: jnp.interp(x[0], np.arange(9.0), np.arange(9.0) ** 2),
        lambda x, y: jnp.asarray(cases.TABLE)[(x[0] // 2).astype(int) % 10],
        lambda x, y: jnp.take(x, y[0].astype(int)) + jnp.round(x[1]),
        lambda x, y: x.at[1].apply(jnp.tanh).at[np.array([0, 9])].add(y[:2]),
        lambda x, y: (x > 0).astype(np.float32) * cases.TABLE[:4].astype(np.float32),
    ],
    ids=["interp", "table", "take", "apply and add", "single precision"],
)
def test_what_inputs_are_commonly_written_with_is_not_opaque(function):
    reader, (nodes,) = read(trace(lambda x, y: jnp.ravel(function(x, y))))
    assert not reader.graph.opaque_operations(nodes)


def test_a_parameter_that_no_rule_knows_makes_a_primitive_opaque():
    traced = trace(lambda x, y: lax.mul(x, y, out_dtype=np.float32))
    reader, (nodes,) = read(traced)
    assert jaxprs.unknown_parameter(traced.eqns[0]) == "out_dtype"
    assert [each.name for each in reader.graph.opaque_operations(nodes)] == ["mul"]


def test_a_smooth_function_that_is_made_of_corners_keeps_its_slope():
    def function(x, y):
        return jax.nn.softplus(x) + jnp.logaddexp(y, x) + jax.nn.log_sigmoid(y)

    reader, (nodes,) = read(trace(function))
    slopes = jax.jit(jax.jacfwd(lambda state: values_of(reader.graph, nodes, state)))(np.zeros(8))
    np.testing.assert_allclose(slopes, np.hstack([np.eye(4)] * 2), atol=1e-15)


def test_terms_cancel_only_between_functions_that_are_equal():
    """Equal sums of terms are the proof of a conservation law."""
    reader, nodes = read_family("floats")
    targets = {name: each[0] for name, each in nodes.items()}
    sums = expand(reader.graph, list(targets.values()), lambda node: intervals.ANYTHING)
    alike = {}
    for name, terms in zip(targets, sums, strict=True):
        key = frozenset((product, each.value) for product, each in terms.items())
        alike.setdefault(key, []).append(cases.true_values("floats")[name][0])
    ordinary = (np.abs(np.log10(np.abs(cases.points("floats")[:, 0]) + 1e-9)) < 9.1).all(axis=0)
    assert len(alike) < len(targets)
    for first, *others in alike.values():
        for other in others:
            np.testing.assert_allclose(other[ordinary], first[ordinary], rtol=1e-12)
