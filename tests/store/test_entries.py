import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps.store import array_names

AXES = ["k", "K", "K_", "Period", "State", "con", "σ", "ς"]


@pytest.fixture
def grid():
    built = sweeps.model(states={"x": 1, "y": 1}, params=dict.fromkeys(AXES, 0))(lambda t, u, p: u)
    return {"model": built, "grid": {name: [i, i + 0.5] for i, name in enumerate(AXES)}}


def assert_portable(store):
    names = [path.name.casefold() for path in store.iterdir()]
    assert len(set(names)) == len(names) and "con" not in names


def test_axes_that_a_disk_would_confuse_are_kept_apart(painter, grid, tmp_path):
    result = sweeps.run(grid, tmp_path)
    assert_portable(tmp_path / "sweep.zarr")
    assert result.regime.dims == tuple(AXES) and result.K.values.tolist() == [1, 1.5]
    xr.testing.assert_identical(result.load(), sweeps.run(grid))
    assert xr.open_zarr(tmp_path / "sweep.zarr").regime.dims == tuple(AXES)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_whole_dataset_is_stored_likewise(tmp_path):
    maps = xr.Dataset({"margin": (("k", "K"), np.eye(2))}, {"k": [1, 2], "K": [3, 4]})
    array_names.for_storing(maps).to_zarr(tmp_path)
    assert_portable(tmp_path)
    xr.testing.assert_identical(array_names.restored(xr.open_zarr(tmp_path)).load(), maps)
