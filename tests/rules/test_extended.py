"""Floats with an exponent of their own, against JAX and, below the range of floats, logarithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sweeps.integrate.maps import extended
from sweeps.integrate.maps.extended import LN2, Extended
from tests.rules import cases

FAMILIES = ("floats", "order", "indices", "arrays")


def applied(function, x):
    return extended.apply(lambda z, _: function(z[:4], z[4:]), x, jnp.zeros(0))


@pytest.mark.parametrize(
    "family",
    [*FAMILIES, *(pytest.param(x, marks=pytest.mark.slow) for x in ("library", "further"))],
)
def test_within_the_range_of_floats_it_has_the_function_s_values(family):
    def values(state):
        x = Extended(state, jnp.zeros(8)).normalised()
        return {name: applied(function, x) for name, function in cases.functions(family).items()}

    table = cases.compiled(lambda x: lax.map(values, x), np.vstack(cases.points(family)).T)
    with np.errstate(all="ignore"):
        plain = {
            name: np.ldexp(x.mantissa, np.clip(x.power, -9999, 9999).astype(int)).T
            for name, x in table.items()
        }
    assert not cases.mismatches(family, plain)


def test_every_rule_has_a_case():
    used = (cases.equations(x, name) for x in FAMILIES for name in cases.functions(x))
    names = {eqn.primitive.name for each in used for eqn in each}
    rules = {
        *extended._EXTENDED_RULES,
        *extended._REARRANGING,
        *extended._COMPARING,
        *extended._LIKE_IDENTITY,
    }
    assert not rules - names


HOMOGENEOUS = {
    # By their degree: f(cx, cy) = c**degree f(x, y).
    0: lambda x, y: [x / y, x < y, x >= y, x == x, jnp.log(x) - jnp.log(y)],
    0.5: lambda x, y: [jnp.sqrt(x), x**0.5],
    1: lambda x, y: [
        *(x + y, -x, abs(x - y), jnp.maximum(x, y), jnp.minimum(x, y), x.sum(), x[::-1]),
        *(jnp.where(x > y, x, y), x.at[1].set(y[0]), x.at[np.array([1, 7])].get(mode="clip")),
        *(jnp.take(x, np.array([3, 4]), fill_value=0.0), np.ones((2, 4)) @ x, jnp.pad(x, 1)),
        *(getattr(lax, name)(x) for name in extended._LIKE_IDENTITY),
    ],
    2: lambda x, y: [x * y, jnp.square(x), x**2, x @ y],
    -7: lambda x, y: [x**-7],
}


@pytest.mark.parametrize("degree", HOMOGENEOUS)
def test_far_below_that_range_nothing_underflows(degree):
    def function(x, y):
        return jnp.concatenate([jnp.ravel(z).astype(float) for z in HOMOGENEOUS[degree](x, y)])

    state = np.random.default_rng(0).uniform(0.5, 2, 8)
    deep = cases.compiled(lambda x: applied(function, Extended(x, jnp.full(8, -5000.0))), state)
    true = cases.compiled(function, *state.reshape(2, 4) * 2.0**-100) * 2.0 ** (100 * degree)
    rescaled = deep.mantissa * np.exp(LN2 * (deep.power + 5000 * degree) * (deep.mantissa != 0))
    np.testing.assert_allclose(rescaled, true, rtol=1e-10, atol=1e-11)


def test_a_high_power_of_a_ratio_of_small_numbers_does_not_overflow():
    def powers(x):
        number = Extended(x, jnp.zeros(1)).normalised()
        each = (lambda x, p, n=n: (x / p) ** n for n in (40, 2000))
        return [extended.apply(f, number, jnp.array([1e-9])).value[0] for f in each]

    np.testing.assert_allclose(jax.jit(powers)(np.array([0.99e-9])), [0.99**40, 0.99**2000], 1e-10)
