"""A way that is several times slower is named in one warning, and gives the right answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from sweeps import model, proportional
from sweeps.backend.compiler import values
from sweeps.cells import Settings
from sweeps.dynamics import inputs
from sweeps.dynamics.surfaces import MAX_SURFACES, surfaces
from tests.engine.support import cells, kinds, verdicts

slow = pytest.mark.slow


def only_message(caught):
    (warning,) = caught
    return str(warning.message)


def logistic(factor=lambda x: 1.0, **declaration):
    @model(states={"x": 0.5}, params={"r": 0.5, "sigma": 0.1}, **declaration)
    def growth(t, u, p):
        return p.r * u.x * (1 - u.x) * factor(u.x) + u.x * declaration.get("discrete", False)

    return growth


@pytest.mark.parametrize(
    "declaration",
    [
        pytest.param({}, marks=slow),
        {"discrete": True},
        pytest.param({"noise": proportional("sigma")}, marks=slow),
    ],
    ids=["flow", "map", "noise"],
)
def test_an_operation_that_native_code_lacks(declaration):
    with pytest.warns(UserWarning) as caught:
        outcomes = verdicts(logistic(lambda x: special.i0e(x), **declaration), r=[0.5, 1])
    assert only_message(caught).startswith("growth: it uses `bessel_i0e`")
    np.testing.assert_allclose([cell.state_mean[0] for cell in outcomes], 1, rtol=0.1)


@slow
def test_a_solver_of_diffrax():
    with pytest.warns(UserWarning) as caught:
        assert kinds(verdicts(logistic(), Settings(method="dopri5"))) == ["equilibrium"]
    assert 'solver "dopri5"' in only_message(caught)


@slow
def test_a_step_that_is_too_large(monkeypatch):
    monkeypatch.setattr(values, "MAX_OPERATIONS", 100)
    with pytest.warns(UserWarning) as caught:
        assert kinds(verdicts(logistic())) == ["equilibrium"]
    assert "too large for native code (over 100 operations)" in only_message(caught)


def test_time_that_passes_through_an_operation_without_a_rule():
    @model(states={"x": 0}, forcing_period=1.0)
    def driven(t, u, p):
        return special.gammaln(2 + jnp.sin(2 * jnp.pi * t)) - u.x

    with pytest.warns(UserWarning) as caught:
        for period in range(2):
            stops = inputs.forcing_stops(driven, cells(driven).params, period)
    assert "`lgamma`" in only_message(caught) and len(stops) >= inputs.OPAQUE_STEPS - 1


def test_too_many_switches():
    @model(states={"x": 0.5})
    def stepped(t, u, p):
        return 1 - (u.x > 1 + np.arange(MAX_SURFACES + 1)).sum()

    with pytest.warns(UserWarning) as caught:
        assert surfaces(stepped, False) is None and surfaces(stepped, False) is None
    assert f"{MAX_SURFACES + 1} switches" in only_message(caught)
