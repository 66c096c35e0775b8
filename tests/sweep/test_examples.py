"""The example grids on the real engine."""

import numpy as np
import xarray as xr

import sweeps
from sweeps.grid import catalog, read_grid

AXIS = {"start": 0, "stop": 3, "num": 256}
FEAR = read_grid({"model": "fear", "grid": {"k": AXIS, "l": AXIS}})


def test_the_refined_fear_map_equals_the_dense_one():
    dense, refined = sweeps.run(FEAR), sweeps.run(FEAR, refine=True)
    assert (refined.regime == dense.regime).mean() >= 0.999
    assert refined.inferred.mean() > 0.9
    computed = refined.drop_vars("inferred").where(~refined.inferred)
    xr.testing.assert_equal(computed, dense.where(~refined.inferred))


def test_the_commented_axes_of_fear_toml_work(tmp_path):
    text = catalog.example_grids()["fear"].read_text().replace("num = 256", "num = 2")
    for name in ("s", "m1", "m2", "tau"):
        text = text.replace(f"# {name} = ", f"{name} = ")
    (tmp_path / "six.toml").write_text(text)
    grid = read_grid(tmp_path / "six.toml")
    assert [axis.name for axis in grid.axes] == ["k", "l", "s", "m1", "m2", "tau"]
    np.testing.assert_allclose(grid.axes[2].values, [0.1, 1, 10])
