import jax
import numpy as np
import pytest

from sweeps.numerics.elementary import exp

EPS = np.finfo(float).eps


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_it_is_within_two_roundings_of_numpy():
    rng = np.random.default_rng(0)
    seams = (np.arange(-1020, 1022) + 0.5) * np.log(2)  # where the series is at its worst
    x = np.concatenate([rng.uniform(-708, 709, 10**5), rng.normal(size=10**5), seams, [-708, 709]])
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=3 * EPS, atol=0)


def test_the_ends_of_its_range():
    x = np.array([0, 1e-300, -709.5, -1e30, -np.inf, 710, 1e30, np.inf, np.nan])
    top = np.exp(709)
    np.testing.assert_array_equal(exp(x)[:5], [1, 1, 0, 0, 0])
    np.testing.assert_allclose(exp(x)[5:], [top, top, top, np.nan], rtol=3 * EPS)


def test_it_fades_to_zero_without_a_wrong_value():
    x = np.linspace(-710, -707, 3001)
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=3 * EPS, atol=np.finfo(float).tiny)


def test_it_is_its_own_derivative():
    x = np.array([-700, -1, 0, 0.5 * np.log(2), 30, 700])
    for derivative in (jax.grad(exp), jax.jacfwd(jax.jacfwd(exp))):
        np.testing.assert_allclose(jax.vmap(derivative)(x), np.exp(x), rtol=3 * EPS)
