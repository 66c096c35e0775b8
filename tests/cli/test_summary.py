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
    sweep = xr.Dataset(
        {name: (dims, values) for name, values in data.items()}, attrs={"model": "m"}
    )
    sweep["regime"].encoding["chunks"] = chunks
    return sweep


@pytest.mark.parametrize(("shape", "chunks"), [((), None), ((50,), None), ((5, 7, 9), (2, 2, 4))])
def test_slabs_count_every_cell_once(monkeypatch, shape, chunks):
    monkeypatch.setattr(summary, "SLAB_CELLS", 40)
    sweep = result(shape, chunks)
    counts = summary.summarise(sweep)
    assert sum(counts["regimes"].values()) == sweep.regime.size
    assert counts["regimes"].get("chaos", 0) == (sweep.regime == Label.CHAOS).sum()
    assert counts["multistable"] == (sweep.attractor_count > 1).sum()
    assert max(sweep.regime.isel(slab).size for slab in summary._slabs(sweep.regime, 40)) <= 40


def test_undecided_cells_come_with_advice():
    sweep = result((50,))
    text = summary.describe(summary.summarise(sweep) | {"seconds": 1, "result": "r", "figure": "f"})
    count = int((sweep.regime == Label.UNDECIDED).sum())
    assert f"Undecided, {count} cells: {ADVICE[Reason.STEP_LIMIT]}" in text
