import json
import warnings

import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps.errors import InputError
from tests.sweep.painting import grid


def test_plain_xarray_opens_a_result_without_warnings(painter, tmp_path):
    given = grid(6)
    given["grid"]["b"] = {"start": 0.01, "stop": 1, "num": 3, "scale": "log"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sweeps.run(given, tmp_path)
        result = xr.open_zarr(tmp_path / "sweep.zarr").load()
    assert result.regime.dtype == result.reason.dtype == np.int8 and result.survives.dtype == bool
    names = dict(zip(result.regime.flag_values, result.regime.flag_meanings.split(), strict=True))
    assert names[-1] == "missing" and names[2] == "limit_cycle"
    assert (result.a.scale, result.b.scale) == ("linear", "log")
    assert result.state_mean.sel(state="y").dims == ("a", "b")
    assert json.loads(result.attrs["grid"])["params"] == {"c": 0}
    assert {"jax", "diffrax"} <= json.loads(result.attrs["versions"]).keys()
    assert result.attrs["format_version"] == 1 and result.attrs["source_hash"]


def test_the_store_itself_can_be_named(painter, tmp_path):
    sweeps.run(grid(6), tmp_path)
    xr.testing.assert_identical(sweeps.load(tmp_path / "sweep.zarr"), sweeps.load(str(tmp_path)))


def test_a_folder_without_a_result_is_refused(tmp_path):
    with pytest.raises(InputError, match="there is no sweep.zarr"):
        sweeps.load(tmp_path)
    (tmp_path / "sweep.zarr").mkdir()
    with pytest.raises(InputError, match="not a result"):
        sweeps.load(tmp_path)
