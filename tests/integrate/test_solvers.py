import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

from sweeps import InputError
from sweeps.cells import Settings
from sweeps.integrate import methods
from sweeps.integrate.flows import rosenbrock, solvers
from sweeps.integrate.flows.runge_kutta import kvaerno5_step, tsit5_step
from tests.engine import outside
from tests.engine.support import verdicts

DENSE = np.ones((2, 2), bool)


def rates(t, y, args=None):
    return jnp.stack([y[1], jnp.sin(t) - y[0] / (1 + y[1] ** 2)])


def test_the_pooled_tsit5_takes_the_stock_one_s_step():
    y, zero, stock = jnp.array([[1.0], [0.5]]), jnp.zeros(1), diffrax.Tsit5()
    trial = tsit5_step(rates, zero, zero + 0.3, y, rates(zero, y))
    given = diffrax.ODETerm(rates), *jnp.array([0, 0.3]), y[:, 0], None
    end, error, dense, *_ = stock.step(*given, stock.init(*given), False)
    middle = stock.interpolation_cls(t0=0.0, t1=0.3, **dense).evaluate(0.15)
    np.testing.assert_allclose(
        [trial.y[:, 0], (y + trial.half_change)[:, 0]], [end, middle], rtol=1e-12
    )
    np.testing.assert_allclose(trial.error[:, 0], error, atol=1e-15)


def test_the_pooled_kvaerno5_takes_the_stock_one_s_step():
    y, zero, h = jnp.array([[1.0], [0.5]]), jnp.zeros(1), 0.3
    trial = kvaerno5_step(rates, zero, zero + h / 10, y, rates(zero, y), 0 * y + 1e-12)
    stock = diffrax.Kvaerno5(root_finder=optimistix.Newton(rtol=1e-11, atol=1e-11))
    term = diffrax.ODETerm(rates)
    span = jnp.array([0, h / 10])
    state = stock.init(term, *span, y[:, 0], None)
    end, error, *_ = stock.step(term, *span, y[:, 0], None, state, False)
    np.testing.assert_allclose(trial.y[:, 0], end, rtol=1e-12)
    np.testing.assert_allclose(trial.error[:, 0], error, atol=1e-12)


def test_rodas_has_order_four_and_carries_tangents_as_well():
    def with_tangent(t, y):
        return jnp.concatenate(jax.jvp(lambda u: rates(t, u), (y[:2],), (y[2:],)))

    y, h = jnp.array([[1.0], [0.5], [0.3], [-1.0]]) * jnp.ones(3), jnp.array([0.04, 0.02, 0.01])

    @jax.jit
    def errors(t):
        trial = rosenbrock.rodas4_step(with_tangent, t, h, y, 1e-6 + 0 * y[:2], DENSE)
        true = tsit5_step(with_tangent, t, h, y, with_tangent(t, y))
        return jnp.abs(
            jnp.stack([trial.y - true.y, trial.half_change - true.half_change, trial.error])
        )

    end, half, estimate = np.log2(errors(0.7 + 0 * h).reshape(3, 2, 2, 3).max(axis=2))
    for log_errors, order in ((end, 5), (half, 4), (estimate, 4)):  # of one step
        np.testing.assert_allclose(-np.diff(log_errors), order, atol=0.35)


def test_rodas_follows_a_cubic_to_rounding():
    def cubic(t, y):
        return jnp.stack([1 + 0 * t, 3 * y[0] ** 2])

    y, one = jnp.ones((2, 1)), jnp.ones(1)
    np.testing.assert_allclose(
        rosenbrock.rodas4_step(cubic, one, one, y, y, DENSE).y, [[2], [8]], 1e-13
    )


@pytest.mark.parametrize("method", [*sorted(methods.ode_solvers()), solvers.RODAS4])
def test_every_solver_can_be_traced_for_a_pool(method):
    y, h = jnp.ones((2, 4)), jnp.ones(4)
    trial = jax.eval_shape(lambda: solvers.try_step(method, rates, h, h, y, y, None, y, DENSE))
    assert {part.shape for part in trial} == {y.shape} and solvers.error_order(method) >= 1


@pytest.mark.parametrize("method", ["Dopri5", pytest.param("kvaerno3", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_named_solver_reaches_the_same_verdicts(method):
    cycle, rest = verdicts(outside.hopf, Settings(method=method), mu=[1, -1])
    assert (cycle.regime, rest.regime) == ("limit_cycle", "equilibrium")
    assert cycle.period == pytest.approx(1, rel=1e-4)


def test_an_unknown_solver_is_refused_with_the_nearest():
    with pytest.raises(InputError, match='"tsit4".*Did you mean "tsit5"'):
        solvers.ode_method("tsit4")
