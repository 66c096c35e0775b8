"""Conservation laws are found however they are spelled, and no leak passes for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweeps import model
from sweeps.dynamics.conservation import laws, params_affecting_laws

PARAMS = {"b": 0.7, "K": np.e, "zero": 0.0}


def laws_per_cell(system, params):
    return [len(laws(system, cell[:, None])) for cell in params.T]


def laws_of(system):
    return laws(system, np.array(list(system.params.values()), float)[:, None])


def pair(loss, gain):
    """x flows to y, and y flows back."""

    @model(states={"x": 1, "y": 1}, params=PARAMS)
    def exchange(t, u, p):
        return u.y - loss(*u, p), gain(*u, p) - u.y

    return exchange


SPELLINGS = [
    (lambda x, y, p: p.b * x * y, lambda x, y, p: x * y * p.b),
    (lambda x, y, p: (x + y) ** 2, lambda x, y, p: x * x + y * (2 * x + y)),
    (lambda x, y, p: x / (p.K + x), lambda x, y, p: 1 - p.K / (p.K + x)),
    (lambda x, y, p: x / (p.K + x), lambda x, y, p: x / p.K / (1 + x / p.K)),
    (lambda x, y, p: x / (1 + x) / (2 + x), lambda x, y, p: x / ((2 + x) * (1 + x))),
    (lambda x, y, p: x**2.5 / (1 + x**2.5), lambda x, y, p: 1 - 1 / (1 + x**2.5)),
    (lambda x, y, p: (0.1 + 0.2) * x, lambda x, y, p: 0.3 * x),
    (lambda x, y, p: 0.1 * x + 0.2 * x, lambda x, y, p: 0.3 * x),
    (lambda x, y, p: x / 3 + x / np.pi, lambda x, y, p: (1 / 3 + 1 / np.pi) * x),
    (lambda x, y, p: 1e12 * x + 1e-12 * x, lambda x, y, p: x * 1e-12 + x * 1e12),
    (lambda x, y, p: jnp.exp(x - y), lambda x, y, p: jnp.exp(x) / jnp.exp(y)),
    (lambda x, y, p: jnp.minimum(x, 2), lambda x, y, p: jnp.where(x < 2, x, 2)),
    (lambda x, y, p: jnp.where(x > y, 2 * x, 0), lambda x, y, p: 2 * x * (1 - (x <= y))),
    (lambda x, y, p: jnp.maximum(x, 0), lambda x, y, p: x),
    (lambda x, y, p: x + p.zero * jnp.sin(y), lambda x, y, p: x),
]
LEAKS = [
    lambda x, y, p: 1e-200,
    lambda x, y, p: 1e-200 * x,
    lambda x, y, p: 1e-12 * x,
    lambda x, y, p: jnp.where(x > 1e12, x, 0),
    lambda x, y, p: jnp.where((x > 3) & (x < 3 + 1e-9), 1.0, 0),
    lambda x, y, p: jnp.where(x == 0, 1.0, 0),
    lambda x, y, p: jnp.maximum(1e-12 - y, 0),
    lambda x, y, p: jnp.exp(-1e6 * (x - 50) ** 2),
    lambda x, y, p: jax.scipy.special.gammaln(x),
]


@pytest.mark.parametrize(("loss", "gain"), SPELLINGS)
def test_a_law_however_it_is_spelled(loss, gain):
    np.testing.assert_allclose(laws_of(pair(loss, gain)), [[1, 1]], 1e-14)


@pytest.mark.parametrize("leak", LEAKS)
@pytest.mark.parametrize("size", [1e-12, np.pi, 1e12])
def test_any_leak_counts(leak, size):
    def shared(x, y, p):
        return size * x * (1 + jnp.exp(y))

    assert not len(laws_of(pair(lambda *at: shared(*at) + leak(*at), shared)))


def test_a_leak_at_one_moment_counts():
    @model(states={"x": 1, "y": 1}, params={"T": 1, "a": 1}, forcing_period="T")
    def pulsed(t, u, p):
        return u.y - u.x - p.a * (t % p.T < 1e-9), u.x - u.y

    assert laws_per_cell(pulsed, np.array([[1, 1, 1], [1, 0, 1.0]])) == [0, 1, 0]


@pytest.mark.parametrize("volume", [1e-12, 0.3, np.pi, 1e12])
def test_a_parameter_weighs_the_total(volume):
    @model(states={"x": 1, "y": 1}, params={"k": 2, "V": volume})
    def tanks(t, u, p):
        return p.k * (u.y - u.x), p.k * (u.x - u.y) / p.V

    ((x, y),) = laws_of(tanks)
    assert y / x == pytest.approx(volume, rel=1e-14, abs=0)
    assert params_affecting_laws(tanks, np.array([2, volume])) == [1]
    assert len(laws(tanks, np.array([[1, 2], [volume, volume]]))) == 1
    assert not len(laws(tanks, np.array([[1, 1], [volume, 2 * volume]])))


def test_what_is_in_transit_is_missing_from_the_total():
    @model(states={"x": 1, "y": 1}, params={"tau": 1, "now": 0}, delays=["tau"])
    def transit(t, u, p, past):
        lagged = past.tau.x
        return u.y - p.now * u.x - (1 - p.now) * lagged, lagged - u.y

    cells = np.array([[1, 1, 0], [0, 1, 1.0]])
    assert laws_per_cell(transit, cells) == [1, 0, 1]


def test_an_enzyme_by_its_stoichiometry():
    matrix = np.array([[-1, 1, 0], [-1, 1, 1], [1, -1, -1], [0, 0, 1]])

    @model(states=dict.fromkeys("SECP", 1), params=PARAMS)
    def enzyme(t, u, p):
        return matrix @ jnp.array([p.b * u.S * u.E, p.K * u.C, u.C**2])

    weights = laws_of(enzyme)
    assert np.linalg.matrix_rank(weights) == 2 and not (weights @ matrix).any()


@pytest.mark.parametrize(("leak", "count"), [(0, 1), (1e-30, 0)])
def test_a_hundred_patches_with_a_rounded_diagonal(leak, count):
    flows = np.random.default_rng(0).random((100, 100))
    flows -= np.diag(flows.sum(axis=0))

    @model(states={f"x{i}": 1 for i in range(100)}, params={"leak": leak})
    def patches(t, u, p):
        return (flows @ jnp.array(u)).at[7].add(-p.leak * u.x7)

    np.testing.assert_allclose(laws_of(patches), np.ones((count, 100)))
