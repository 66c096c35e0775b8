"""The noisy entries of papers.json, with the default solver settings."""

import numpy as np
import pytest

from models.delayed_predator import delayed_predator
from models.food_chain import food_chain
from models.two_predators import two_predators
from sweeps.cells import Settings
from sweeps.engine.classify import classify
from sweeps.labels import Label, Reason
from tests.noise.examples import PAPERS, cells_of, entries, verdict


def survivors(outcome, cell):
    return [name for name, on in zip("xyz", outcome["survives"][:, cell], strict=True) if on]


def test_means_rates_and_survivors():
    chosen = entries("stationary_means")
    outcome = classify(food_chain, cells_of(food_chain, chosen), Settings())
    assert len(chosen) == 16
    assert (outcome["attractor"] == Label.STATIONARY).all()
    for cell, entry in enumerate(chosen):
        true = entry["true"]
        lost = np.array(true["log_rates"]) < 0
        assert survivors(outcome, cell) == true["survivors"]
        assert outcome["regime"][cell] == (Label.EXTINCTION if lost.any() else Label.STATIONARY)
        assert outcome["state_mean"][:, cell] == pytest.approx(true["means"], rel=1e-6)
        rates = np.where(lost, true["log_rates"], np.nan)
        assert outcome["growth_rate"][:, cell] == pytest.approx(rates, rel=1e-6, nan_ok=True)
        assert (outcome["extinction_probability"][:, cell] == lost).all()


@pytest.mark.parametrize("entry", entries("noise_threshold"), ids=lambda entry: entry["id"])
def test_survivors_two_percent_either_side_of_a_threshold(entry):
    true = entry["true"]
    levels = dict.fromkeys(entry["vary"].split(","), true["value"] * np.array([0.98, 1.02]))
    outcome = verdict(food_chain, **levels)
    assert (outcome["attractor"] == Label.STATIONARY).all()
    assert survivors(outcome, 0) == true["survivors_below"]
    assert survivors(outcome, 1) == true["survivors_above"]


@pytest.mark.parametrize("entry", entries("exit_probability"), ids=lambda entry: entry["id"])
@pytest.mark.slow
def test_exits_are_counted_and_the_other_paths_fall_onto_the_equilibrium(entry):
    paths, true = 256, entry["true"]["probability"]
    outcome = classify(two_predators, cells_of(two_predators, [entry]), Settings(paths=paths))
    exits = outcome["exit_probability"][0]
    assert abs(exits - true) <= 3 * np.sqrt(true * (1 - true) / paths)
    assert outcome["extinction_probability"].sum() == pytest.approx(exits, abs=2 / paths)
    if true > 0.5:
        assert (outcome["regime"], outcome["reason"]) == (Label.UNDECIDED, Reason.WENT_NEGATIVE)
        return
    assert (outcome["regime"], outcome["reason"]) == (Label.STATIONARY, Reason.MIXED_FATES)
    assert not outcome["state_std"].any()
    exponent = next(e for e in PAPERS if e["id"] == entry["id"].replace("exit", "as_exponent"))
    allowed = exponent["tolerance"]["abs"] + 3 * outcome["lyapunov_error"][0]
    assert abs(outcome["lyapunov"][0] - exponent["true"]["value"]) <= allowed


@pytest.mark.slow
def test_weak_noise_around_a_delayed_equilibrium():
    levels = dict.fromkeys(("sigma1", "sigma2", "sigma3"), 0.02)
    outcome = verdict(delayed_predator, tau=[0.04, 0.2, 0.04], d=[1.5, 1.5, 100], **levels)
    assert list(outcome["reason"]) == [
        Reason.STABLE_ROOT,
        Reason.WENT_NEGATIVE,  # the cycle's troughs are far below the noise
        Reason.NO_EQUILIBRIUM,
    ]
    assert outcome["state_mean"][1, 0] == pytest.approx(0.723642, rel=1e-5)
    assert outcome["lyapunov"][0] == pytest.approx(-1 / 30.7, rel=0.05)
