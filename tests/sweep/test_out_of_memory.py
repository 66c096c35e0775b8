"""Running out of memory, by injected errors."""

import jax
import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps.backend.batched import Batched, BatchedProgram
from sweeps.backend.compiling import MIN_LANES, Compiled
from sweeps.engine import classify
from tests.sweep.painting import Painter, disc, grid

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8589934592 bytes."


def limit(monkeypatch, stage, most, message=EXHAUSTED, kind=BatchedProgram):
    """Make wider pools fail, as they are compiled or as they run. Returns the widths tried."""
    plain, tried = getattr(kind, stage), []

    def limited(program, *args):
        result = plain(program, *args)
        tried.append(program.lanes)
        if program.lanes > most:
            raise jax.errors.JaxRuntimeError(message)
        return result

    monkeypatch.setattr(kind, stage, limited)
    return tried


@pytest.mark.parametrize("stage", ["__init__", "__call__"])
def test_a_pool_is_halved_until_it_fits(stage, monkeypatch):
    values, tried = np.linspace(0, 1, 101), limit(monkeypatch, stage, 16)
    double = Batched(lambda x: 2 * x)
    for _ in range(2):
        np.testing.assert_array_equal(double(values), 2 * values)
    assert tried[:3] == [64, 32, 16] and set(tried[3:]) <= {16}


@pytest.mark.parametrize("stage", ["__init__", "__call__"])
def test_the_narrowest_pool_fails_clearly_and_not_for_good(stage, monkeypatch):
    tried, double = limit(monkeypatch, stage, 0), Batched(lambda x: 2 * x, lanes=16)
    with pytest.raises(sweeps.AnalysisError, match="CPU is out of memory, even for 8 traj"):
        double(np.ones(3))
    assert tried == [16, MIN_LANES]
    monkeypatch.undo()
    assert double(np.ones(3)).tolist() == [2, 2, 2]


def test_other_errors_are_not_tried_again(monkeypatch):
    tried = limit(monkeypatch, "__call__", 0, "INTERNAL: something else")
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        Batched(lambda x: 2 * x)(np.ones(3))
    assert tried == [64]


def test_a_narrowed_sweep_has_the_same_result(monkeypatch):
    @sweeps.model(states={"N": 1.0, "P": 0.5}, params={"K": 3.0})
    def rosenzweig(t, u, p):
        eaten = 2.5 * u.N * u.P / (1 + u.N)
        return u.N * (1 - u.N / p.K) - eaten, 0.5 * eaten - 0.4 * u.P

    line = {"model": rosenzweig, "grid": {"K": {"start": 0.3, "stop": 3, "num": 100}}}
    wide = sweeps.run(line, device="cpu")
    tried = limit(monkeypatch, "__call__", 8, kind=Compiled)
    narrow = sweeps.run(line, device="cpu")
    assert {16, 8} <= set(tried) and len(np.unique(wide["regime"])) == 3
    # XLA compiles each width to code of its own, which can round the last bit differently.
    xr.testing.assert_allclose(narrow, wide, rtol=1e-12, atol=0)


def test_a_batch_that_the_host_cannot_hold_is_split(monkeypatch):
    painter, most = Painter(monkeypatch, disc), 7
    whole = sweeps.run(grid(12, 12))

    def limited(model, cells, *args, **options):
        if cells.initial.shape[-1] > most:
            raise MemoryError
        return painter(model, cells, *args, **options)

    monkeypatch.setattr(classify, "classify", limited)
    xr.testing.assert_identical(sweeps.run(grid(12, 12)), whole)
    most = 0
    with pytest.raises(sweeps.AnalysisError, match="out of memory, even for one cell"):
        sweeps.run(grid(12, 12))
