"""The criteria for maps, on made-up summaries, and the arithmetic of rare populations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

from sweeps.classify.maps import cycles, exponent
from sweeps.integrate.maps import extended
from sweeps.labels import Reason

STABLE = cycles.CycleEvidence(
    converged=True, spectral_radius=0.9, instability=-0.1, gap=1e-6, distance=1e-5,
    coarse_distance=1e-5, nonlinearity=1e-10, fading_are_rare=True, invasion_rate=-np.inf,
)  # fmt: skip
ON_CIRCLE = {"spectral_radius": 1.0, "instability": -1e-9}


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("changes", "reason", "may_attract"),
    [
        ({}, Reason.STABLE_MULTIPLIERS, True),
        ({"converged": False}, Reason.MISSING, False),
        ({"spectral_radius": 1.01, "instability": 0.01}, Reason.MISSING, False),
        ({"nonlinearity": 1e-6}, Reason.MISSING, True),
        ({"coarse_distance": 1e-3}, Reason.MISSING, True),
        ({"coarse_distance": 0.1}, Reason.MISSING, False),
        ({"invasion_rate": 0.01}, Reason.MISSING, False),
        ({"invasion_rate": -0.01, "fading_are_rare": False}, Reason.MISSING, True),
        (ON_CIRCLE, Reason.MISSING, True),
        (ON_CIRCLE | {"gap": 0.0}, Reason.NEUTRAL, True),
    ],
)
def test_a_cycle_must_be_stable_and_reached(changes, reason, may_attract):
    evidence = STABLE._replace(**changes)
    assert cycles.reason_for(evidence) == reason and cycles.may_attract(evidence) == may_attract


@pytest.mark.parametrize(
    ("before", "after", "contraction", "expected"),
    [
        (1e-3, 7e-4, 1, True),
        (1e-3, 1e-3, 1, False),
        (1e-3, 9e-4, 0.9, True),
        (1e-3, 9.9e-4, 0.9, False),
        (0.1, 0.05, 1, False),
    ],
)
def test_an_approach_must_be_seen(before, after, contraction, expected):
    assert cycles.is_approaching(before, after, contraction) == expected


def test_only_a_multiplier_near_one_gets_the_benefit_of_the_doubt():
    radius, excess = cycles.radius_and_instability(jnp.array([[1 + 1e-7, -1 - 1e-7, 1j, 0.5]]))
    assert (excess > 0).tolist() == [False, True, False, False] and radius[3] == 0.5


@pytest.mark.parametrize(
    ("elasticity", "change", "rates"),
    [
        ([[1, 0], [0, 1]], [-1, 2], [-1, 2]),
        ([[0, 1], [1, 0]], [-3, 1], [-1, -1]),
        ([[1, 0], [1, 1]], [-1, -277], [-1, -np.inf]),
        ([[1, 0], [0, 0]], [-1, 277], [-1, np.inf]),
    ],
    ids=["apart", "in turns", "by a product", "fed"],
)
def test_growth_rates_of_rare_populations(elasticity, change, rates):
    start, fading = jnp.full((2, 1), -277.0), jnp.ones((2, 1), bool)
    end = start + jnp.array(change)[:, None]
    growth = cycles.growth_rates(jnp.array(elasticity, float)[..., None], start, end, fading)
    assert growth[:, 0].tolist() == approx(rates)


def test_a_population_is_lost_by_a_steady_decline_and_not_by_a_dip():
    change, high = np.zeros((2, 16, 4, 1))
    change[:, 0], change[5, 1], change[:, 2], high[:, 2] = -50, -8000, -0.01, 1e-3
    last = np.array([[-800], [-8000], [-7], [-np.inf]])
    masks = exponent.declines(np.ones((4, 1), bool), change, high, last, np.ones((4, 1)))
    assert [np.flatnonzero(each).tolist() for each in masks] == [[0], [0, 2], [3]]


def test_a_slow_spiral_is_no_torus():
    size = np.exp(-np.outer(np.arange(16), [0, 1e-3]))
    assert exponent.covers_twice(-size, size).tolist() == [True, False]
    assert exponent.is_shrinking(-np.outer(np.arange(16), [0, 0.04])).tolist() == [False, True]


def evaluated(function, x, power=0.0):
    x = extended.Extended(jnp.array(x), jnp.zeros(len(x)) + power)
    return extended.apply(lambda x, p: function(x), x, jnp.zeros(0))


@pytest.mark.parametrize(
    ("function", "log"),
    [
        (lambda x: 3 * x * jnp.exp(5 * (1 - x)), lambda y: y + np.log(3) + 5),
        (lambda x: jnp.exp(-1e4 - x), lambda y: -1e4),
        (lambda x: x**2 / (1 + x) + 0 * jnp.exp(x), lambda y: 2 * y),
        (lambda x: jnp.sqrt(x) + x**0.75, lambda y: y / 2),
        (lambda x: -jnp.expm1(-2 * x), lambda y: y + np.log(2)),
        (lambda x: -x * jnp.log(x), lambda y: y + np.log(-y)),
        (lambda x: jnp.where(x > 0, jnp.minimum(x, 1), 1), lambda y: y),
        (lambda x: jnp.ones((2, 2)) @ x + x.sum(), lambda y: y + np.log(4)),
    ],
)
def test_extended_numbers_round_as_floats_do_but_never_underflow(function, log):
    x = jnp.array([0.3, 1.7])
    np.testing.assert_allclose(evaluated(function, x).value, function(x), 1e-15)
    deep = evaluated(function, [1.0, 1.0], -5001.0)
    logarithm = np.log(deep.mantissa) + np.log(2) * deep.power
    np.testing.assert_allclose(logarithm, log(-5001 * np.log(2)), 1e-13)
