"""Verdicts on noisy models whose answers are known in closed form."""

import numpy as np
import pytest
from scipy.special import gamma, poch

from sweeps import model, proportional
from sweeps.cells import Settings
from sweeps.labels import Label, Reason
from tests.noise.examples import feller, lagging, logistic, pair, seasonal, signed, verdict


def test_noise_is_read_in_itos_sense():
    outcome = verdict(logistic, r=0.25, s=1)
    assert outcome["regime"] == Label.EXTINCTION
    assert outcome["growth_rate"][0] == pytest.approx([-0.25], rel=1e-6)


def test_zero_noise_is_the_deterministic_cell():
    outcome = verdict(logistic, s=[0, 0.3])
    assert list(outcome["regime"]) == [Label.EQUILIBRIUM, Label.STATIONARY]
    assert outcome["state_mean"][0] == pytest.approx([1, 0.955])
    assert outcome["state_std"][0, 0] == 0


def test_moments_and_their_errors_where_the_drift_is_not_linear():
    theta, s = np.array([2, 0.5, 3]), np.array([1, 1, 0.5])
    shape, rate = (2 / s**2 - 1) / theta, 2 / s**2 / theta
    mean = poch(shape, 1 / theta) / rate ** (1 / theta)
    std = np.sqrt(poch(shape, 2 / theta) / rate ** (2 / theta) - mean**2)
    runs = [verdict(logistic, settings=Settings(seed=seed), theta=theta, s=s) for seed in range(12)]
    for name, true, tolerance in (("state_mean", mean, 0.02), ("state_std", std, 0.05)):
        values = np.array([run[name][0] for run in runs])
        errors = np.array([run[f"{name}_error"][0] for run in runs])
        assert np.abs(values / true - 1).max() < tolerance
        assert 0.5 < np.sqrt(np.mean(((values - true) / errors) ** 2)) < 1.6


@pytest.mark.slow
def test_units_change_nothing():
    time = np.array([1, 1e-4, 1e3, 1, 1, 1e3])
    size = np.array([1, 1, 1, 1e-9, 1e9, 1e-9])
    for s, regime in ((1.3, Label.STATIONARY), (1.5, Label.EXTINCTION)):
        outcome = verdict(logistic, [size / 2], r=time, s=s * np.sqrt(time), K=size, theta=2)
        assert (outcome["regime"] == regime).all()
        assert np.ptp(outcome["state_mean"][0] / size) < 1e-3
    outcome = verdict(feller, [size / 10], a=2 * size * time, r=-time, s=np.sqrt(size * time))
    assert (outcome["regime"] == Label.STATIONARY).all()
    assert outcome["state_std"][0] / size == pytest.approx(np.ones(6), rel=0.04)


def test_far_starts_reach_the_same_verdict():
    outcome = verdict(logistic, [[1e-200, 1e12]])
    assert (outcome["regime"] == Label.STATIONARY).all()
    assert outcome["state_mean"][0] == pytest.approx([0.5, 0.5])


def test_a_cell_on_the_threshold_is_undecided():
    outcome = verdict(logistic, r=0.5, s=1)
    assert (outcome["regime"], outcome["reason"]) == (Label.UNDECIDED, Reason.WITHIN_ERROR_BAR)


@pytest.mark.parametrize("max_steps", [1, 100, 5000])
def test_too_few_steps_give_no_label(max_steps):
    outcome = verdict(
        logistic, [1e-30], settings=Settings(max_steps=max_steps), r=0.01, s=0.1, K=1e60
    )
    assert outcome["regime"] == Label.UNDECIDED
    assert outcome["steps"] <= max_steps


def test_one_path_is_enough_to_ask_for():
    assert verdict(logistic, settings=Settings(paths=1))["regime"] == Label.STATIONARY


def test_root_noise_is_absorbed_without_nan():
    outcome = verdict(feller)
    assert (outcome["regime"], outcome["reason"]) == (Label.EXTINCTION, Reason.ABSORBED)
    assert outcome["extinction_probability"] == 1
    assert outcome["exit_probability"] == outcome["state_mean"] == outcome["state_std"] == 0


@pytest.mark.slow
def test_a_branching_process_dies_with_its_known_chance():
    start, paths = np.array([0.1, 1]), 1024
    outcome = verdict(feller, [start], settings=Settings(paths=paths), r=1)
    true = np.exp(-2 * start)
    error = np.sqrt(true * (1 - true) / paths)
    assert (np.abs(outcome["extinction_probability"][0] - true) < 3 * error).all()
    assert list(outcome["regime"]) == [Label.EXTINCTION, Label.DIVERGED]


def test_immigration_brings_a_population_back_from_zero():
    outcome = verdict(feller, [0], a=0.4)
    assert outcome["regime"] == Label.STATIONARY
    assert outcome["state_std"][0] == pytest.approx([np.sqrt(0.2)], rel=0.04)


def test_added_noise_takes_a_population_through_zero():
    outcome = verdict(feller, [1], a=1, s=0, added=[0.1, 1])
    assert list(outcome["reason"]) == [Reason.STATISTICS_SETTLED, Reason.WENT_NEGATIVE]
    assert list(outcome["exit_probability"]) == [0, 1]


def test_signed_states():
    outcome = verdict(signed, a=[-1, 0, 1, 0], cubic=[0, 1, 0, -1])
    assert list(outcome["regime"]) == [Label.STATIONARY] * 2 + [Label.DIVERGED] * 2
    quartic = np.sqrt(np.sqrt(2) * gamma(0.75) / gamma(0.25))
    assert outcome["state_std"][0, :2] == pytest.approx([np.sqrt(0.5), quartic], rel=0.03)
    assert verdict(signed, [1], s=0, m=1)["regime"] == Label.STATIONARY  # it falls onto zero


@pytest.mark.slow
def test_paths_that_lose_different_populations():
    outcome = verdict(pair, [[0.5, 0.5], [0.5, 0]], settings=Settings(paths=256))
    assert list(outcome["regime"]) == [Label.EXTINCTION, Label.STATIONARY]
    assert outcome["reason"][0] == Reason.MIXED_FATES
    assert outcome["extinction_probability"][:, 0].sum() == 1
    assert outcome["extinction_probability"][0, 0] == pytest.approx(0.5, abs=0.1)
    assert list(outcome["survives"][:, 1]) == [True, False]


def test_a_start_on_the_edge_of_a_basin_has_no_majority():
    outcome = verdict(logistic, [[0.25, 0.304, 0.4]], allee=0.3, s=0.05)
    assert list(outcome["regime"]) == [Label.EXTINCTION, Label.UNDECIDED, Label.STATIONARY]
    assert outcome["reason"][1] == Reason.MIXED_FATES


def test_a_steady_leak_is_followed_to_its_end():
    outcome = verdict(logistic, [1], allee=0.3, s=0.2)
    assert outcome["regime"] == Label.EXTINCTION
    assert outcome["extinction_probability"] == 1


@pytest.mark.slow
def test_neutral_cycles_spread_for_ever():
    volterra = {"xx": 0, "xy": -1, "q": -1, "yx": 1, "yy": 0}
    outcome = verdict(pair, settings=Settings(max_steps=2**20), s=[0.02, 0.1], **volterra)
    assert (outcome["regime"] == Label.UNDECIDED).all()


def test_a_deep_crash_is_not_an_extinction():
    # The prey falls steadily, to far below 1e-300, while a slow predator starves.
    slow = {"xx": -1, "xy": -1, "q": -0.005, "yx": 0.01, "yy": -0.001}
    outcome = verdict(pair, [0.5, 30], s=0.01, **slow)
    assert outcome["regime"] == Label.STATIONARY


@pytest.mark.slow
def test_a_heteroclinic_cycle_is_undecided():
    @model(states={"x": 0.6, "y": 0.6, "z": 0.1}, params={"s": 0.05}, noise=proportional(*"sss"))
    def cyclic(t, u, p):
        return [u[i] * (1 - u[i] - 0.8 * u[i - 2] - 1.3 * u[i - 1]) for i in range(3)]

    assert verdict(cyclic, settings=Settings(max_steps=2**20))["regime"] == Label.UNDECIDED


def test_stages_that_feed_each_other_die_together():
    @model(states={"young": 0, "old": 1}, params={"b": 1, "s": 1e-3}, noise=proportional("s", "s"))
    def stages(t, u, p):
        return p.b * u.old - 2 * u.young, u.young - u.old - u.old**2

    outcome = verdict(stages, b=[1, 3])
    assert list(outcome["regime"]) == [Label.EXTINCTION, Label.STATIONARY]
    assert outcome["growth_rate"][:, 0] == pytest.approx([(np.sqrt(5) - 3) / 2] * 2, rel=1e-3)


def test_the_variance_of_a_linear_delay_equation():
    tau = np.array([1e-3, 0.1, 0.5, 1, 1.4])
    outcome = verdict(lagging, tau=[*tau, 2])
    assert list(outcome["regime"]) == [Label.STATIONARY] * 5 + [Label.DIVERGED]
    true = np.sqrt((1 + np.sin(tau)) / (2 * np.cos(tau)))
    assert outcome["state_std"][0, :5] == pytest.approx(true, rel=0.04)


@pytest.mark.slow
def test_a_delay_of_many_steps_gets_a_longer_history():
    outcome = verdict(lagging, settings=Settings(paths=1024), tau=15, b=2)
    assert outcome["state_std"][0] == pytest.approx([12**-0.25], rel=0.01)


def test_forcing_with_a_delay():
    outcome = verdict(seasonal, T=[5, 0.5, 50], r=[1, 1, -0.1])
    assert list(outcome["regime"]) == [Label.STATIONARY] * 2 + [Label.EXTINCTION]
    assert outcome["state_mean"][0, :2] == pytest.approx([0.955] * 2, rel=0.005)
    assert outcome["growth_rate"][0, 2] == pytest.approx(-0.145, rel=0.03)
