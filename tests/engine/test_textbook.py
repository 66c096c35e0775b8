"""Textbook models with default settings, against SciPy at a tight tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sweeps.model.definition import derivatives
from tests.engine import textbook
from tests.engine.support import verdicts

slow = pytest.mark.slow


def solve(model, values, until, start=None, since=0):
    """SciPy's dense solution."""
    params = np.array([values.get(name, value) for name, value in model.params.items()], float)
    if start is None:
        start = [values.get(name, value) for name, value in model.states.items()]
    rates = jax.jit(lambda t, u: jnp.stack(derivatives(model, t, u, params)))
    return solve_ivp(
        lambda t, u: np.asarray(rates(t, u)),
        (since, until),
        np.array(start, float),
        "LSODA",
        dense_output=True,
        rtol=1e-10,
        atol=1e-30 if all(model.populations) else 1e-11,
    )


def case(model, kind, until, marks=(), **values):
    label = "-".join([model.name, *(f"{name}={value}" for name, value in values.items())])
    return pytest.param(model, values, kind, until, id=label, marks=marks)


@pytest.mark.parametrize(
    ("model", "values", "kind", "until"),
    [
        case(textbook.brusselator, "equilibrium", 200, b=1.5),
        case(textbook.brusselator, "limit_cycle", 60),
        case(textbook.rossler, "limit_cycle", 300, slow, c=2.5),
        case(textbook.rossler, "limit_cycle", 600, slow, c=3.5),
        case(textbook.oregonator, "limit_cycle", 400, slow),
        case(textbook.measles, "limit_cycle", 250, slow, season=0.02),
        case(textbook.driven, "limit_cycle", 150, drive=0.2),
        case(textbook.driven, "limit_cycle", 300, drive=0.28),
        case(textbook.arditi_ginzburg, "equilibrium", 400),
        case(textbook.stages, "limit_cycle", 1500),
        case(textbook.stages, "equilibrium", 1500, death=0.7),
        case(textbook.morris_lecar, "limit_cycle", 1000, slow),
        case(textbook.morris_lecar, "equilibrium", 2000, slow, I=50),
        case(textbook.hindmarsh_rose, "limit_cycle", 2000, slow),
        case(textbook.epidemic, "equilibrium", 1000),
        case(textbook.herd, "equilibrium", 600),
    ],
)
@pytest.mark.slow
def test_against_scipy(model, values, kind, until):
    (cell,) = verdicts(model, **values)
    assert cell.attractor == kind
    run = solve(model, values, until)
    end = run.y[:, -1]
    size = np.where(cell.survives, np.abs([cell.state_min, cell.state_max]).max(axis=0), 0)
    slack = 1e-3 * size + 1e-9 * np.abs(run.y).max(axis=1)
    if kind == "equilibrium":
        assert (np.abs(end - cell.state_mean) <= slack).all()
        return
    revolution = solve(model, values, until + cell.period, end, until)
    times = np.union1d(revolution.t, np.linspace(until, until + cell.period, 2001))
    states = revolution.sol(times)
    mean = np.trapezoid(states, times) / cell.period
    for ours, theirs in (
        (end, states[:, -1]),
        (cell.state_min, states.min(axis=1)),
        (cell.state_max, states.max(axis=1)),
        (cell.state_mean, mean),
    ):
        assert (np.abs(ours - theirs) <= slack).all()
    for parts in (2, 3):  # the period is the least one
        assert (np.abs(revolution.sol(until + cell.period / parts) - end) > slack).any()


@slow
def test_rossler_chaos_has_its_published_exponent():
    (cell,) = verdicts(textbook.rossler)
    assert cell.regime == "chaos"
    assert cell.lyapunov == pytest.approx(0.0714, abs=4 * cell.lyapunov_error)


def test_forcing_gives_multiples_of_its_period_or_chaos_or_a_torus():
    period = textbook.driven.params["T"]
    once, twice, chaos = verdicts(textbook.driven, drive=[0.2, 0.28, 0.5])
    assert (once.period, twice.period) == pytest.approx((period, 2 * period))
    assert once.lyapunov < 0 and chaos.regime == "chaos"
    (torus,) = verdicts(textbook.driven, mu=1, damping=0, k=1, k3=0, drive=0.3, T=2.8)
    assert (torus.regime, torus.reason) == ("torus", "zero_exponent")
    assert abs(torus.lyapunov) < 1e-3


@slow
def test_forcing_that_is_switched_off_leaves_an_equilibrium():
    (cell,) = verdicts(textbook.measles, season=0)
    assert cell.regime == "equilibrium" and cell.state_mean[0] == pytest.approx(73.02 / 1250)


@slow
def test_a_conservative_system_winds_round_a_torus():
    assert verdicts(textbook.henon_heiles)[0].regime == "torus"


def test_a_quota_takes_a_population_below_zero():
    (cell,) = verdicts(textbook.herd, quota=0.2)
    assert (cell.regime, cell.reason) == ("undecided", "went_negative")


@pytest.mark.slow
def test_blowflies_against_the_linear_theory():
    """Their equilibrium is stable for every delay while P / 0.175 is below e squared."""
    lost, rests, cycles = verdicts(textbook.blowflies, P=[0.1, 1.2, 2.5])
    assert (lost.regime, rests.regime, cycles.regime) == (
        "extinction",
        "equilibrium",
        "limit_cycle",
    )
    rate = lost.growth_rate[0]
    assert rate + 0.175 == pytest.approx(0.1 * np.exp(-15 * rate))
    assert rests.state_mean[0] == pytest.approx(600 * np.log(1.2 / 0.175))
    assert 30 < cycles.period < 60
