"""Inputs that switch or are narrow, and states that start at zero. Default settings."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import model
from tests.engine.support import kinds, verdicts

T = 24.0


@model(
    states={"A": 0, "B": 0, "C": 0},
    params={"T": T, "lag": 8, "w": 0.5, "shape": 0, "k": 0.1, "above": 0},
    forcing_period="T",
)
def dosed(t, u, p):
    """All shapes but the first give 100 in a period. B follows A above a threshold, and C B."""
    since = (t - p.lag) % p.T
    z = (t % p.T - p.lag) / p.w
    shapes = [
        jnp.maximum(jnp.sin(2 * jnp.pi * t / p.T), 0),
        jnp.where(since < p.w, 100 / p.w, 0),
        100 / p.w * (jnp.floor((t - p.lag) / p.T) - jnp.floor((t - p.lag - p.w) / p.T)),
        100 / p.w * (jnp.heaviside(z, 1) - jnp.heaviside(z - 1, 1)),
        100 / p.w * jnp.maximum(1 - jnp.abs(z), 0),
        100 / p.w * jnp.exp(-(z**2)) / np.sqrt(np.pi),
    ]
    inflow = sum(jnp.where(p.shape == i, shape, 0) for i, shape in enumerate(shapes))
    return inflow - p.k * u.A, jnp.maximum(u.A - p.above, 0) ** 3 - u.B, u.B**2 - u.C


@pytest.mark.slow
def test_a_driven_state_that_starts_at_zero_is_not_absent():
    (cell,) = verdicts(dosed)
    assert (cell.regime, cell.period) == ("limit_cycle", pytest.approx(T))
    assert cell.state_mean[0] == pytest.approx(10 / np.pi, rel=1e-4)


@pytest.mark.parametrize("shape", [1, 2, 3, 4, 5])
def test_no_pulse_is_stepped_over(shape):
    w, start = np.array([[0.5], [T / 1000], [1e-6]]), [0, 10]
    found = verdicts(dosed, shape=shape, w=w, A=start)
    assert [cell.regime for cell in found] == ["limit_cycle"] * 6
    for cell in found:
        assert (cell.period, cell.peaks[0]) == (pytest.approx(T), 1)
        assert cell.state_mean[0] == pytest.approx(100 / T / 0.1, rel=1e-4)
        assert cell.steps < 10_000


@pytest.mark.slow
def test_an_inflow_that_starts_later_or_spans_the_period_s_end():
    for cell in verdicts(dosed, shape=1, w=20, lag=[3, 0, 4, 13]):
        assert cell.regime == "limit_cycle" and cell.survives.all()
        assert cell.state_mean[0] == pytest.approx(100 / T / 0.1, rel=1e-4)


@pytest.mark.slow
def test_a_state_that_all_but_vanishes_between_pulses_survives():
    k = np.array([3, 12, 50])
    found = verdicts(dosed, shape=1, k=k)
    assert [cell.regime for cell in found] == ["limit_cycle"] * 3
    np.testing.assert_allclose([cell.state_mean[0] for cell in found], 100 / T / k, rtol=1e-4)


def test_a_state_fed_beyond_a_threshold_that_the_cycle_reaches_late_or_never():
    fed, unfed, left = verdicts(dosed, shape=1, k=0.002, above=[2100, 2200, 2200], B=[0, 0, 1])
    assert fed.survivors == ["A", "B", "C"]
    assert (unfed.regime, unfed.survivors) == ("limit_cycle", ["A"])
    assert (left.regime, left.survivors) == ("extinction", ["A"])


def test_simulate_shows_the_pulse():
    grid = {"model": dosed, "params": {"shape": 1, "w": 1e-3}}
    run = sweeps.simulate(grid, until=20)
    assert run.trajectory.sel(state="A").values[-1] == pytest.approx(
        100 * np.exp(-0.1 * (12 - 5e-4)), rel=1e-5
    )


@model(
    states={"I": 1, "R": 0},
    params={"tau": 1, "seed": 0},
    delays=("tau",),
    history=lambda t, u, p: (
        jnp.where(t < 0, p.seed * (jnp.abs(t + 0.4) < 1e-5) / 2e-5, u.I),
        u.R,
    ),
)
def recovering(t, u, p, past):
    return 1 - u.I, past.tau.I - u.R


@pytest.mark.slow
def test_an_inflow_that_comes_through_a_delay():
    (cell,) = verdicts(recovering)
    assert cell.regime == "equilibrium"
    np.testing.assert_allclose(cell.state_mean, [1, 1])


@pytest.mark.slow
def test_a_pulse_in_the_history_is_not_stepped_over():
    run = sweeps.simulate({"model": recovering, "params": {"seed": 1}}, until=0.9)
    assert run.trajectory.sel(state="R").values[-1] == pytest.approx(np.exp(-0.3), rel=1e-4)


@pytest.mark.slow
def test_noisy_paths_step_over_no_pulse():
    @model(
        states={"A": 0, "B": 1},
        params={"T": T, "sigma": 0.05},
        forcing_period="T",
        noise=sweeps.proportional("sigma", "sigma"),
    )
    def noisy(t, u, p):
        bump = jnp.exp(-(((t % p.T - 5) / 0.024) ** 2)) / (0.024 * np.sqrt(np.pi))
        return jnp.where((t - 8) % p.T < 1e-3, 1e5, 0) - 0.1 * u.A, 100 * bump - 0.1 * u.B

    found = verdicts(noisy)
    assert kinds(found) == ["stationary"]
    np.testing.assert_allclose(found[0].state_mean, 100 / T / 0.1, rtol=0.02)


@pytest.mark.parametrize(
    "signal",
    [
        lambda t: jnp.where(t > 1000, 1.0, 0.0),
        lambda t: (t % T < 1e-3) & (t < 10 * T),
        lambda t: t % 7 < 1e-3,
    ],
)
def test_an_input_that_does_not_repeat_is_refused(signal):
    @model(states={"x": 1}, params={"T": T}, forcing_period="T")
    def driven(t, u, p):
        return signal(t) - u.x

    with pytest.raises(sweeps.InputError, match="does not repeat"):
        sweeps.run({"model": driven})
