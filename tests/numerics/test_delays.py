from contextlib import nullcontext
from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy.special import lambertw

from sweeps.numerics import spectrum
from sweeps.numerics.spectrum.delays import _DelayEquation, _polish
from tests.backend.support import as_accelerator


@cache
def compiled(where, function, **options):
    return jax.jit(partial(function, **options))


def run(where, function, *arrays, **options):
    """Call a function with the rows first: in NumPy, or compiled for a CPU or an accelerator."""
    arrays = [np.moveaxis(array, 0, -1) for array in arrays]
    if where == "host":
        return function(*arrays, **options).T
    with jax.enable_x64(True), as_accelerator() if where == "accelerator" else nullcontext():
        return np.asarray(compiled(where, function, **options)(*arrays)).T


def characteristic_roots(now, lagged, delays, count, where="host", **options):
    return run(where, spectrum.characteristic_roots, now, lagged, delays, count=count, **options)


def scalar_roots(a, b, tau, count):
    """The rightmost roots of z = a + b exp(-z tau), in closed form."""
    roots = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-300, 301), tol=1e-15) / tau
    return roots[np.argsort(-roots.real)][:count]


def one(now, lagged, delays, count=1, **options):
    arrays = (np.array([part], float) for part in (now, lagged, delays))
    return characteristic_roots(*arrays, count, **options)[0]


def assert_same(got, expected, tolerance=1e-9):
    np.testing.assert_allclose(got.real, expected.real, rtol=tolerance, atol=1e-13)
    np.testing.assert_allclose(abs(got.imag), abs(expected.imag), rtol=tolerance, atol=1e-11)


@pytest.mark.parametrize("tau", [1e-14, 1e-9, 1e-7, 1e-3, 0.3, 2, 20, 300])
@pytest.mark.parametrize(("a", "b"), [(-1, -4), (-1, 0.5), (0, -1), (0.7, -0.2), (-2, 1e-12)])
@pytest.mark.parametrize("where", ["host", "cpu"])
def test_rightmost_root_of_a_scalar_equation(a, b, tau, where):
    assert_same(one([[a]], [[[b]]], [tau], where=where), scalar_roots(a, b, tau, 1))


def test_thorough_search_gives_the_roots_behind_the_rightmost():
    assert_same(one([[-1]], [[[-4]]], [0.5], 10, thorough=True), scalar_roots(-1, -4, 0.5, 10))


def test_every_unstable_root_is_found_under_a_long_delay():
    roots, expected = one([[-1]], [[[-4]]], [40], 80), scalar_roots(-1, -4, 40, 80)
    assert_same(roots[roots.real > 0], expected[expected.real > 0])


def test_resonance_far_up_the_imaginary_axis():
    # With w = u + iv this is w' = (-0.1 + 30i) w + 0.15 w(t - 20): a delay of 95 periods.
    root = one([[-0.1, -30], [30, -0.1]], [0.15 * np.eye(2)], [20])
    assert_same(root, scalar_roots(-0.1 + 30j, 0.15, 20, 1))


@pytest.mark.parametrize("time", [1e-4, 1, 1e3])
def test_several_delays_in_any_units(time):
    a, b, delays = [-1, -0.5, -3], [-2, 0.3, 1], np.array([1.5, 4, 0])
    mix = np.diag([1e-9, 1, 1e9]) @ np.random.default_rng(0).normal(size=(3, 3))
    unmix = np.linalg.inv(mix)
    lagged = np.array([b[k] * np.outer(mix[:, k], unmix[k]) for k in range(3)])
    roots = one(time * mix @ np.diag(a) @ unmix, time * lagged, delays / time, 3, thorough=True)
    expected = np.concatenate([scalar_roots(a[k], b[k], delays[k], 3) for k in range(2)])
    assert_same(roots / time, expected[np.argsort(-expected.real)][:3])


def test_a_double_root_is_listed_twice():
    roots = one(-np.eye(2), [0.5 * np.eye(2)], [1], 2)
    assert_same(roots, np.repeat(scalar_roots(-1, 0.5, 1, 1), 2))


def test_a_delay_outside_every_loop_adds_no_roots():
    roots = one([[-50, 0], [0, -70]], [[[0, 0], [5, 0]]], [100], 3)
    np.testing.assert_array_equal(roots.real, [-50, -70, np.nan])


def test_rows_are_independent_and_may_be_blank():
    rng = np.random.default_rng(1)
    now, lagged = rng.normal(size=(12, 3, 3)), rng.normal(size=(12, 2, 3, 3))
    delays = 10 ** rng.uniform(-3, 1, (12, 2))
    now[0], lagged[0], now[1], delays[2] = 0, 0, np.nan, 0
    now[3, 1], lagged[3, :, 1] = 0, 0
    roots = characteristic_roots(now, lagged, delays, 2)
    np.testing.assert_array_equal(roots[0], 0)
    assert np.isnan(roots[1]).all()
    assert roots[2, 0].real == pytest.approx(np.linalg.eigvals(now[2] + sum(lagged[2])).real.max())
    assert roots[3, 0].real >= -1e-12
    for row in range(12):
        np.testing.assert_array_equal(roots[row], one(now[row], lagged[row], delays[row], 2))


def test_polishing_reaches_the_nearby_root():
    exact = scalar_roots(-1, -4, 2, 4)
    guesses = np.append(exact + 0.02, np.nan)[:, None]
    equation = _DelayEquation(-np.ones((1, 1, 1)), np.full((1, 1, 1, 1), -4.0), np.array([[2.0]]))
    with np.errstate(all="ignore"):
        roots = _polish(equation, guesses).T
    assert_same(roots[0, :4], exact)
    assert np.isnan(roots[0, 4])


@pytest.mark.parametrize("where", ["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def test_compiled_roots_are_the_hosts_whatever_the_neighbours(where):
    rng = np.random.default_rng(2)
    now, lagged = rng.normal(size=(24, 3, 3)), rng.normal(size=(24, 2, 3, 3))
    delays = 10 ** rng.uniform(-3, 1, (24, 2))
    now[0], lagged[0], now[1], delays[2], delays[3, 0] = 0, 0, np.nan, 0, 0
    roots = characteristic_roots(now, lagged, delays, 2, where)
    np.testing.assert_allclose(roots, characteristic_roots(now, lagged, delays, 2), rtol=1e-9)
    turned = characteristic_roots(now[::-1], lagged[::-1], delays[::-1], 2, where)
    np.testing.assert_array_equal(turned[::-1], roots)


def test_a_wide_pool_lowers_for_cuda_without_library_calls():
    shapes = [jax.ShapeDtypeStruct((*s, 3000), float) for s in ((2, 2), (1, 2, 2), (1,))]
    with jax.enable_x64(True):
        traced = jax.jit(spectrum.characteristic_roots).trace(*shapes)
        assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
