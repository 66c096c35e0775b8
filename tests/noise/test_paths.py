"""Reproducibility, sample paths and bad input."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import ndtr

from models.delayed_predator import delayed_predator
from models.food_chain import food_chain
from sweeps.backend.lanes import join, take
from sweeps.cells import Settings
from sweeps.engine.classify import check, classify
from sweeps.engine.noise import drift_settings, is_noisy, sample_paths
from sweeps.errors import InputError
from tests.noise.examples import cells, feller, lagging, logistic, seasonal

ON_A_SECOND_DEVICE = """
import jax
from sweeps.cells import Settings
from sweeps.engine.classify import classify
from sweeps.sweep import compile_cache
from tests.noise.examples import cells, logistic
compile_cache.enable()
print(classify(logistic, cells(logistic), Settings(), jax.devices()[1])["state_std"].item().hex())
"""


@pytest.mark.parametrize(
    ("of", "params"),
    [
        (food_chain, {"sigma1": [0.3, 1.3, 1, 0.1, 0.9], "sigma3": [0.5, 0, 1.9, 1.2, 0.1]}),
        (feller, {"a": [0, 2, 1, 0, 3], "r": [-1, -1, -1, 1, -2], "added": [0, 0, 0.3, 0, 0]}),
        (seasonal, {"tau": [0.1, 0.5, 1, 0.01, 0.7]}),
    ],
    ids=["logarithms", "zeros", "delays"],
)
def test_batch_order_and_threads_change_no_bit(of, params):
    batch, settings = cells(of, **params), Settings(paths=24, seed=5)
    together = classify(of, batch, settings)
    parts = [np.array([3]), np.array([4, 0]), np.array([2, 1])]
    with ThreadPoolExecutor(2) as threads:
        apart = join(list(threads.map(lambda p: classify(of, take(batch, p), settings), parts)))
    for name, values in take(together, np.concatenate(parts)).items():
        np.testing.assert_array_equal(apart[name], values, err_msg=name)


@pytest.mark.slow
def test_the_seed_matters_and_the_device_does_not():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    printed = subprocess.check_output(
        [sys.executable, "-c", ON_A_SECOND_DEVICE], env=os.environ | flags, cwd=root, text=True
    )
    here, other = (classify(logistic, cells(logistic), Settings(seed=s)) for s in (0, 2**32 - 1))
    assert float.fromhex(printed) == here["state_std"].item() != other["state_std"].item()


def test_which_cells_are_noisy():
    assert list(is_noisy(food_chain, cells(food_chain, sigma2=[0, 0.1]))) == [False, True]
    assert list(is_noisy(feller, cells(feller, [0], s=[0, 1]))) == [False, True]


def test_sample_paths_have_the_known_distribution():
    times, paths = np.array([0, 0.5, 2]), 4096
    states = sample_paths(feller, cells(feller, [1]), Settings(paths=paths), times)[:, 0]
    assert (states[0] == 1).all()
    assert (states >= 0).all()
    assert states.mean(axis=1) == pytest.approx(np.exp(-times), abs=0.03)
    absorbed = np.exp(-2 / np.expm1(times[1:]))
    assert (states[1:] == 0).mean(axis=1) == pytest.approx(absorbed, abs=0.02)


def test_a_path_does_not_depend_on_how_many_there_are():
    few, many = (sample_paths(feller, cells(feller), Settings(paths=n), [0.1]) for n in (3, 200))
    np.testing.assert_array_equal(few, many[..., :3])


def test_dips_through_zero_between_samples_are_shown():
    cell = cells(feller, [1], r=0, s=0, added=1)
    states = sample_paths(feller, cell, Settings(paths=4096), np.array([0, 1, 2]))[:, 0]
    crossed = states[1] < 0
    assert crossed.mean() == pytest.approx(2 * ndtr(-1), abs=0.025)
    assert (np.isnan(states[2]) == crossed).all()


def test_a_history_function_is_read():
    cell = cells(lagging, [1], slope=1, s=1e-9)
    states = sample_paths(lagging, cell, Settings(paths=2), np.array([0.5, 1]))[:, 0, 0]
    assert states == pytest.approx([1 - 0.5**2 / 2, 0.5], abs=1e-6)


def test_an_ode_solver_serves_only_the_cells_without_noise():
    assert drift_settings(Settings(method="kvaerno5")).method == "kvaerno5"
    assert drift_settings(Settings(method="ItoMilstein")).method is None
    named, default = (
        classify(logistic, cells(logistic), Settings(method=method)) for method in ("tsit5", None)
    )
    assert named["state_std"] == default["state_std"]


@pytest.mark.parametrize(
    ("of", "params", "settings", "message"),
    [
        (logistic, {}, Settings(method="shark"), "choose from: euler"),
        (logistic, {}, Settings(method="itomilsten"), 'Did you mean "itomilstein"'),
        (food_chain, {"sigma1": 1}, Settings(paths=10**6), r"paths is 1000000.*1 GiB.*or fewer"),
        (lagging, {"tau": 500, "b": 2}, Settings(paths=10**4), r"tau = 500.*1 GiB.*below about"),
    ],
)
def test_bad_input_is_refused_with_the_fix(of, params, settings, message):
    with pytest.raises(InputError, match=message):
        check(of, cells(of, **params), settings)


def test_paths_around_no_equilibrium_are_refused():
    cell = cells(delayed_predator, d=100, sigma1=0.1)
    with pytest.raises(InputError, match="none was found"):
        sample_paths(delayed_predator, cell, Settings(), np.array([0, 1]))
