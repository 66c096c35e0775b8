"""Units, order and company change no verdict."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

from sweeps import model
from sweeps.backend.lanes import take
from sweeps.cells import Cells, Settings
from sweeps.engine.classify import classify
from sweeps.labels import Label
from tests.engine import outside
from tests.engine.support import builtin, cells, kinds, verdicts

SPECIES = 10
two_prey = builtin("two_prey")


@model(
    states={"y": 1, "x1": 1, "x2": 1},
    params=two_prey.params | {"pace": 1, "unit_y": 1, "unit_x1": 1, "unit_x2": 1},
)
def disguised(t, u, p):
    """two_prey with its states in another order, and each in its own unit."""
    x1, x2, y = two_prey.function(t, (u.x1 / p.unit_x1, u.x2 / p.unit_x2, u.y / p.unit_y), p)
    return p.pace * p.unit_y * y, p.pace * p.unit_x1 * x1, p.pace * p.unit_x2 * x2


@model(
    states={f"x{i}": 1 for i in range(SPECIES)},
    params={f"a{i}_{j}": 0 for i in range(SPECIES) for j in range(SPECIES + 1)},
)
def community(t, u, p):
    """Lotka and Volterra's equations. The last column holds the growth rates."""
    rows = [[p[f"a{i}_{j}"] for j in range(SPECIES + 1)] for i in range(SPECIES)]
    x = jnp.array(u)
    return x * (jnp.array(rows) @ jnp.append(-x, 1))


def test_units_and_the_order_of_states():
    rng = np.random.default_rng(0)
    count = 96
    params = {"k1": rng.uniform(0, 0.2, count), "k2": rng.uniform(0, 0.1, count)}
    params["alpha"] = rng.uniform(4, 8, count)
    plain = verdicts(two_prey, **params)
    assert {"equilibrium", "limit_cycle", "extinction"} <= {cell.regime for cell in plain}

    pace, units = 10 ** rng.uniform(-4, 3, count), 10 ** rng.uniform(-9, 9, (3, count))
    pace[:4], units[:, :4] = [1e-4, 1e-4, 1e3, 1e3], [1e-9, 1e9, 1e-9, 1e9]
    scaled = {f"unit_{name}": unit for name, unit in zip(two_prey.states, units, strict=True)}
    scaled |= {name: two_prey.states[name] * scaled[f"unit_{name}"] for name in two_prey.states}
    found = verdicts(disguised, pace=pace, **params, **scaled)
    for i, (one, other) in enumerate(zip(plain, found, strict=True)):
        assert (one.attractor, set(one.survivors)) == (other.attractor, set(other.survivors))
        np.testing.assert_allclose(other.period * pace[i], one.period, rtol=1e-4)
        if one.attractor != "chaos":
            means = np.roll(other.state_mean, -1) / units[:, i]
            np.testing.assert_allclose(means, one.state_mean, rtol=1e-3)


@pytest.mark.parametrize(("pace", "unit"), [(1e-4, 1e9), (1e3, 1e-9)])
def test_units_of_signed_states(pace, unit):
    start = dict.fromkeys("xyz", unit)
    found = verdicts(outside.lorenz, r=[0.5, 10, 28, 160], pace=pace, unit=unit, **start)
    assert kinds(found) == ["equilibrium", "equilibrium", "chaos", "limit_cycle"]
    assert found[2].lyapunov / pace == pytest.approx(0.906, abs=0.03)
    assert found[3].period * pace == pytest.approx(1.1529, rel=1e-3)


def test_the_order_and_company_of_cells_change_no_bit():
    rng = np.random.default_rng(1)
    fear = builtin("fear")
    tau = np.where(np.arange(200) < 8, 0.1, 0)
    batch = cells(fear, k=rng.uniform(0, 12, 200), l=rng.uniform(0, 3, 200), tau=tau)
    whole = classify(fear, batch, Settings())
    for index in (rng.permutation(200), np.array([3]), np.array([150, 2])):
        np.testing.assert_equal(classify(fear, take(batch, index), Settings()), take(whole, index))


@pytest.mark.slow
def test_random_communities_reach_their_globally_stable_equilibrium():
    """With a positive definite matrix A, it minimises x'Ax / 2 - r'x over x >= 0."""
    rng, count = np.random.default_rng(2), 128
    roots = rng.normal(size=(count, SPECIES, SPECIES)) / 4 + np.eye(SPECIES)
    matrices = roots.swapaxes(1, 2) @ roots + np.eye(SPECIES) / 10
    rates = rng.uniform(-0.3, 1, (count, SPECIES))
    present = np.arange(SPECIES) < rng.integers(2, SPECIES + 1, (count, 1))
    params = np.concatenate([matrices, rates[..., None]], axis=2).reshape(count, -1).T
    initial = (rng.uniform(0.01, 2, present.shape) * present).T
    outcome = classify(community, Cells(params, initial), Settings())
    assert (outcome["attractor"] == Label.EQUILIBRIUM).all()
    for cell, own in enumerate(present):
        factor = np.linalg.cholesky(matrices[cell][own][:, own])
        true = np.zeros(SPECIES)
        true[own] = nnls(factor.T, np.linalg.solve(factor, rates[cell, own]))[0]
        np.testing.assert_array_equal(outcome["survives"][:, cell], true > 0)
        np.testing.assert_allclose(outcome["state_mean"][:, cell], true, atol=1e-9)
