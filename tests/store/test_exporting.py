import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweeps
from sweeps.errors import InputError
from sweeps.store import exporting
from tests.sweep.painting import grid

STARTS = {"count": 2, "x": [1, 2]}


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(exporting, "VALUES_IN_MEMORY", 200)


def test_csv_has_a_row_per_cell_with_labels_by_name(painter, tmp_path):
    result = sweeps.run(grid(5, 4, 3, starts=STARTS), tmp_path)
    sweeps.export(tmp_path, tmp_path / "new" / "cells.CSV")
    table = pd.read_csv(tmp_path / "new" / "cells.CSV")
    assert list(table.columns[:3]) == ["a", "b", "c"] and len(table) == 60
    np.testing.assert_allclose(table.state_mean_y, table.a + 10 * table.b + 100 * table.c)
    np.testing.assert_allclose(table.period, result.period.values.ravel())
    assert set(table.regime) == {"equilibrium", "limit_cycle", "extinction"}
    assert ((table.regime == "extinction") == ~table.survives_y).all()
    assert (table.basin_kind_0 == table.attractor).all() and (table.basin_mean_0_x == 1).all()


def test_csv_of_one_cell_or_a_selection(painter, tmp_path):
    sweeps.export(sweeps.run(grid()), tmp_path / "one.csv")
    assert pd.read_csv(tmp_path / "one.csv").regime.tolist() == ["equilibrium"]
    sweeps.export(sweeps.run(grid(3, 2)).sel(a=1)[["regime"]], tmp_path / "part.csv")
    assert (tmp_path / "part.csv").read_text().split() == [
        "b,a,regime", "0.0,1.0,extinction", "1.0,1.0,extinction",
    ]  # fmt: skip


@pytest.mark.parametrize("lengths", [(), (15, 14, 3)])
def test_netcdf_reads_back_equal(painter, tmp_path, lengths):
    pytest.importorskip("h5netcdf")
    result = sweeps.run(grid(*lengths, starts=STARTS), tmp_path)
    sweeps.export(tmp_path, tmp_path / "cells.nc")
    with xr.open_dataset(tmp_path / "cells.nc") as back:
        xr.testing.assert_identical(back, result)
        assert back.regime.dtype == back.regime.flag_values.dtype == np.int8
        assert back.survives.dtype == bool


def test_bad_targets_are_refused(painter, tmp_path):
    result = sweeps.run(grid(3))
    with pytest.raises(InputError, match=r'"\.xlsx".*\.csv or \.nc'):
        sweeps.export(result, tmp_path / "cells.xlsx")
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(InputError, match="cannot write here"):
        sweeps.export(result, tmp_path / "folder.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["folder.csv"]
