import numpy as np
import pytest
import xarray as xr

from sweeps.cli import summary
from sweeps.labels import ADVICE, Label, Reason


def result(shape, chunks=None):
    random = np.random.default_rng(0)
    dims = list("abc"[: len(shape)])
    regime = random.choice([Label.UNDECIDED, Label.CHAOS], shape)
    reason = np.where(regime == Label.UNDECIDED, Reason.STEP_LIMIT, Reason.POSITIVE_EXPONENT)
    data = {"regime": regime, "reason": reason, "attractor_count": random.integers(3, size=shape)}
    made = xr.Dataset({name: (dims, values) for name, values in data.items()}, attrs={"model": "m"})
    made["regime"].encoding["chunks"] = chunks
    return made


@pytest.mark.parametrize(("shape", "chunks"), [((), None), ((50,), None), ((5, 7, 9), (2, 2, 4))])
def test_slabs_count_every_cell_once(monkeypatch, shape, chunks):
    monkeypatch.setattr(summary, "SLAB_CELLS", 40)
    made = result(shape, chunks)
    found = summary.summarise(made)
    assert sum(found["regimes"].values()) == made.regime.size
    assert found["regimes"].get("chaos", 0) == (made.regime == Label.CHAOS).sum()
    assert found["multistable"] == (made.attractor_count > 1).sum()
    assert max(made.regime.isel(slab).size for slab in summary._slabs(made.regime)) <= 40


def test_undecided_cells_come_with_advice():
    made = result((50,))
    text = summary.describe(summary.summarise(made) | {"seconds": 1, "result": "r", "figure": "f"})
    count = int((made.regime == Label.UNDECIDED).sum())
    assert f"Undecided, {count} cells: {ADVICE[Reason.STEP_LIMIT]}" in text
