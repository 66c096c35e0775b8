"""Results that version 0.1.0 stored. Every later version must open them: never write them again."""

from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweeps
from sweeps.labels import Label, Reason
from sweeps.store.schema import FORMAT_VERSION
from tests.engine.support import DATA

TRUTH = pd.read_csv(DATA / "fear_map.csv")


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with ZipFile(DATA / f"format_{request.param}.zip") as archive:
        archive.extractall(folder)
    return folder


def test_a_dense_result_with_starts(stored):
    result = sweeps.load(stored / "dense")
    assert result.state_max.dims == ("k", "l", "state") and result.complete
    assert result.regime[0].values.tolist() == [Label.EQUILIBRIUM] + [Label.LIMIT_CYCLE] * 2
    assert float(result.period[0, 1]) == pytest.approx(TRUTH.period[1], rel=1e-3)
    assert float(result.state_max.sel(k=0, l=0, state="y")) == pytest.approx(TRUTH.max_y[0], 1e-5)
    assert (result.attractor_count == 1).all() and (result.basin_fraction[..., 0] == 1).all()


def test_a_refined_result_exports_its_labels(stored):
    sweeps.export(stored / "refined", stored / "cells.csv")
    cells = pd.read_csv(stored / "cells.csv")
    np.testing.assert_allclose(cells[["k", "l"]], TRUTH[["k", "l"]])
    assert cells.regime.tolist() == TRUTH.attractor.tolist()
    assert cells.inferred.any() and cells.period[cells.inferred].isna().all()


@pytest.mark.parametrize("name", ["dense", "refined"])
def test_they_plot_and_their_labels_keep_their_numbers(stored, name):
    legend = [text.get_text() for text in sweeps.plot(stored / name).legends[0].texts]
    assert any("limit cycle" in text for text in legend)
    plain = xr.open_zarr(stored / name / "sweep.zarr")
    for variable, flags in ((plain.regime, Label), (plain.reason, Reason)):
        today = [flags(number).name.lower() for number in variable.flag_values]
        assert today == variable.flag_meanings.split()
