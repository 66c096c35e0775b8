"""What is proved of a model from its graph. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import model
from sweeps.dynamics import structure
from sweeps.dynamics.intervals import Interval, enclose, point
from sweeps.dynamics.reading import read_graph
from sweeps.model.definition import derivatives
from tests.engine.support import builtin, cells


def of(rate, **options):
    """A model whose first population has this rate."""

    @model(
        states={"x": 0, "y": 1, "v": 0},
        params={"a": 1.5, "T": 24, "tau": 1},
        signed=("v",),
        forcing_period="T",
        delays=("tau",),
        **options,
    )
    def example(t, u, p, past):
        return rate(t, u, p, past.tau), -u.y, -u.v

    return example


def bump(t):
    return jnp.exp(-((((t % 24) - 7.3) / 1e-4) ** 2))


EXPRESSIONS = {
    "arithmetic": lambda t, u, p, _: (u.x - p.a) / (1 + u.v**2) - u.y**p.a * jnp.sqrt(u.x) + u.v**3,
    "waves": lambda t, u, p, _: jnp.sin(t) * jnp.cos(3 * u.v) + jnp.tan(u.v / 9) + jnp.cosh(u.v),
    "sigmoids": lambda t, u, p, _: jax.nn.softplus(u.v) + jax.nn.sigmoid(t) * jnp.tanh(u.x),
    "rounding": lambda t, u, p, _: t % 1.7 + u.v // 0.3 + jnp.ceil(u.v) + jnp.fmod(u.v, 0.4),
    "switches": lambda t, u, p, _: jnp.heaviside(u.v, 0.5) + jnp.sign(t - 1) + jnp.clip(u.v, 0, 1),
    "logic": lambda t, u, p, _: jnp.where((t > 1) & (u.v <= 0) | ~(u.x >= 1), u.x, abs(u.v)),
    "piecewise": lambda t, u, p, _: jnp.piecewise(t, [t < 1, t > 2], [1.0, jnp.exp, 0.0]),
    "table": lambda t, u, p, _: jnp.array([2.0, -1, 5, 3])[jnp.abs(t).astype(int) % 4],
    "interp": lambda t, u, p, _: jnp.interp(t, np.array([0, 1, 1.1, 3]), np.array([0, 2, -1.0, 4])),
    "matrix": lambda t, u, p, _: (np.tri(2, 3) @ jnp.outer(jnp.array(u), jnp.array(u)))[1, 2],
    "scatter": lambda t, u, p, _: jnp.array(u).at[np.array([0, 0, 2])].add(jnp.array(u) * t)[0],
    "sums": lambda t, u, p, _: jnp.cumsum(jnp.roll(jnp.array(u), 1)[::-1])[1] + jnp.array(u).max(),
    "loop": lambda t, u, p, _: jax.lax.fori_loop(0, 3, lambda i, z: z * u.v + i, u.x),
}  # fmt: skip


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_graph_has_the_model_s_values_and_its_intervals_hold_them(name):
    example = of(EXPRESSIONS[name])
    graph, rates = read_graph(example).graph, read_graph(example).rates
    rng, p = np.random.default_rng(0), list(example.params.values())
    low = rng.uniform([-3, 0, 0, -3], 3, (200, 4)).T
    width = 10 ** rng.uniform(-3, 0.5, low.shape)
    inside = low + width * rng.random(low.shape)
    true = np.asarray(
        jax.jit(jax.vmap(lambda z: derivatives(example, z[0], z[1:], p)[0], 1))(inside)
    )

    def enclosure(low, high):
        def given(node):
            if node.op == "param":
                return point(p[node.value])
            row = 0 if node.op == "t" else 1 + node.value[1]
            return Interval(low[row], high[row])

        return enclose(graph, graph.needed_for(rates[:1]), given)[rates[0]]

    np.testing.assert_allclose(enclosure(inside, inside), [true, true], rtol=1e-9, atol=1e-12)
    bounds = enclosure(low, low + width)
    assert (bounds.low - 1e-9 <= true).all() and (true <= bounds.high + 1e-9).all()


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, u, p, _: u.x * (bump(t) - u.y + u.v),
        lambda t, u, p, _: u.x - u.x * u.y / (u.x + u.y),
        lambda t, u, p, _: u.x * jnp.log(p.a / u.x),
        lambda t, u, p, _: u.y - u.y * jnp.exp(-p.a * u.x),
        lambda t, u, p, _: jnp.minimum(u.x, p.a * u.y) - u.x**p.a,
        lambda t, u, p, _: u.x - jnp.where(u.x > 4, 3.0, 0.0),
        lambda t, u, p, _: jnp.where(t % 24 < 1, u.x, jnp.log1p(u.x)),
        lambda t, u, p, _: u.x * jnp.linalg.solve(jnp.diag(jnp.array(u) + 1), jnp.ones(3))[0],
        lambda t, u, p, then: then.x * then.y - u.x,
    ],
)
def test_populations_that_cannot_leave_zero(rate):
    example = of(rate)
    is_logarithmic = structure.logarithmic(example, cells(example).params, delayed=True)
    assert is_logarithmic[:, 0].tolist() == [True, True, False]


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, u, p, _: bump(t) - u.x,
        lambda t, u, p, _: jnp.maximum(jnp.sin(t) - 0.999999, 0) - u.x,
        lambda t, u, p, _: jnp.where(u.y > 1e9, 1.0, 0.0) - u.x,
        lambda t, u, p, _: jnp.maximum(-u.v - 1e9, 0) - u.x,
        lambda t, u, p, _: 1e-200 - u.x,
        lambda t, u, p, _: u.x * (p.a / u.x - 1),
        lambda t, u, p, _: u.x - bump(t) * jnp.sqrt(u.x),
        lambda t, u, p, _: u.x - bump(t) * (u.x > 0),
        lambda t, u, p, _: jnp.sort(jnp.array(u))[1],
        lambda t, u, p, then: jnp.abs(then.y - u.y) - u.x,
        lambda t, u, p, then: then.x * (1e9 - then.y) - u.x,
    ],
)
def test_populations_that_may_leave_or_reach_zero(rate):
    example = of(rate)
    assert not structure.logarithmic(example, cells(example).params, delayed=True)[0, 0]


def test_a_history_can_revive_a_population():
    example = of(lambda t, u, p, then: then.x - u.x, history=lambda t, u, p: (-t, 1, 0))
    params = cells(example).params
    assert not structure.logarithmic(example, params, delayed=True)[0, 0]
    assert structure.logarithmic(example, params, delayed=False)[0, 0]


def test_each_cell_has_its_own_answer():
    example = of(
        lambda t, u, p, _: (p.a - 2) * bump(t) - u.x,
        noise=lambda t, u, p: [p.a * jnp.exp(-1e9 * (u.y - 5) ** 2)] * 3,
    )
    params = cells(example, a=[0, 2, 3]).params
    assert structure.logarithmic(example, params, False)[0].tolist() == [False, True, False]
    assert structure.is_forced(example, params).tolist() == [True, False, True]
    assert structure.has_noise(example, params).tolist() == [False, True, True]


def test_stages_vanish_only_together():
    @model(states={"young": 1, "adults": 1}, params={"inflow": 0, "T": 24}, forcing_period="T")
    def stages(t, u, p):
        return u.adults - u.young + p.inflow * bump(t), u.young - u.adults

    params = cells(stages, inflow=[0, 0, 1e-30]).params
    faces = np.array([[False, False], [False, True], [False, False]])
    proved = [structure.is_invariant(stages, *cell) for cell in zip(params.T, faces, strict=True)]
    assert proved == [True, False, False]


def test_cancellation_and_ratios_are_seen_at_any_time():
    pulsed = of(lambda t, u, p, _: u.x - bump(t) * (1 - jnp.exp(-u.x)))
    ratio = of(lambda t, u, p, _: jnp.where(t % 24 > 23, u.x * u.y / (u.x + u.y), 0))
    assert (structure.cancelling(pulsed), structure.cancelling(ratio)) == ((0,), ())
    assert structure.is_ratio_dependent(ratio) and not structure.is_ratio_dependent(pulsed)


@pytest.mark.parametrize("name", ["fear", "refuge", "delayed_predator", "two_prey", "food_chain"])
def test_the_papers_populations_are_logarithms(name):
    paper = builtin(name)
    assert structure.logarithmic(paper, cells(paper).params, bool(paper.delays)).all()
