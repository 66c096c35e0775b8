"""Results that commit f47186c stored, before noisy ones had `horizon`. Never write them again.

Each has three blocks, a row each, of which the unfinished ones lack the last one or two.
"""

from zipfile import ZipFile

import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps.cells import blank_outcome
from sweeps.cli import summary
from sweeps.labels import Label
from sweeps.store import writing
from tests.engine.support import DATA
from tests.sweep.painting import Stop, stop_after_writes

NOISY = {
    "model": "food_chain",
    "grid": {"sigma1": [0, 0.3, 1.5], "sigma3": [0.2, 1.8]},
    "noise": {"paths": 16},
}


@pytest.fixture
def stored(tmp_path):
    with ZipFile(DATA / "format_1_without_horizon.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture(params=["stand-in", pytest.param("engine", marks=pytest.mark.slow)])
def engine(request, monkeypatch):
    """The stand-in spares the compilation, which is no part of resuming."""

    def classify(model, cells, settings, device=None, tick=None):
        outcome = blank_outcome(*cells.initial.shape, model.noise is not None)
        outcome["attractor"][:] = outcome["regime"][:] = Label.STATIONARY
        if model.noise is not None:
            outcome["exit_probability"][:], outcome["horizon"][:] = 0, 100
        return outcome

    if request.param == "stand-in":
        monkeypatch.setattr("sweeps.engine.classify.classify", classify)


def resumed(grid, folder):
    """The finished result, once it is checked that the stored cells are as they were."""
    before = sweeps.load(folder).load()
    kept = before.regime != Label.MISSING
    assert kept.any() and not kept.all()
    after = sweeps.run(grid, folder).load()
    assert after.complete and after.format_version == 1 and (after.regime != Label.MISSING).all()
    xr.testing.assert_equal(after[list(before)].where(kept), before.where(kept))
    return after


def test_a_finished_result_opens_as_it_is_and_says_that_its_times_are_unknown(stored):
    result = sweeps.run(NOISY, stored / "noisy")
    assert "horizon" not in result and result.extinction_probability.notnull().all()
    text = summary.describe(summary.summarise(result) | {"seconds": 0})
    assert "on every path within a time that was not recorded" in text


def test_resuming_adds_the_horizon_even_after_a_crash_on_the_way(stored, engine, monkeypatch):
    stop_after_writes(monkeypatch, writing, "_consolidate", 0)
    with pytest.raises(Stop):
        sweeps.run(NOISY, stored / "noisy_unfinished")
    result = resumed(NOISY, stored / "noisy_unfinished")
    assert result.horizon[:2].isnull().all() and (result.horizon[2] > 0).all()
    plain = xr.open_zarr(stored / "noisy_unfinished" / "sweep.zarr")
    np.testing.assert_array_equal(plain.horizon, result.horizon)
    groups = summary.summarise(result)["shares"]["exit_probability"]
    assert [(g["cells"], g["horizon"] is None) for g in groups] == [(2, False), (4, True)]


def test_a_refined_result_resumes_from_its_journal(stored):
    result = resumed(NOISY | {"refine": True}, stored / "noisy_refined_unfinished")
    assert result.horizon.isnull().all()  # every cell had been computed, if not yet written


def test_a_result_without_noise_resumes_and_gains_nothing(stored, engine):
    grid = {"model": "fear", "grid": {"k": [0, 1, 2.5], "l": [0, 0.5]}}
    assert "horizon" not in resumed(grid, stored / "unfinished")
