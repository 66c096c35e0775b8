"""Each kind of model on each back end."""

from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from jax.scipy import special

import sweeps
from sweeps.backend import backends
from sweeps.backend.stages import Stage
from sweeps.checkup.comparing import differences
from sweeps.checkup.kinds import GRIDS
from sweeps.engine import pace
from sweeps.labels import Label
from sweeps.store.writing import DiskStore
from sweeps.sweep import sizes
from tests.backend.support import gpu_settings, needs_gpu
from tests.sweep.painting import Stop, stop_after_writes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # as of a stage that is left to XLA

REST, CYCLE, LOST, CHAOS = Label.EQUILIBRIUM, Label.LIMIT_CYCLE, Label.EXTINCTION, Label.CHAOS
REGIMES = {
    "ordinary": [LOST, REST, REST, CYCLE, CYCLE],  # invasion at K = 8/17, and Hopf at 33/17
    "stiff": [CYCLE, CYCLE, REST],  # Hopf at a bias of 1
    "delayed": [REST, REST, CYCLE, CYCLE],  # Hopf at pi/2
    "forced": [LOST, CYCLE, CYCLE],
    "switched": [REST] * 4,
    "events": [REST, CYCLE, CYCLE],
    "noisy": [Label.STATIONARY, Label.STATIONARY, LOST],  # lost where sigma^2 / 2 > 1
    "discrete": [LOST, REST, CYCLE, CYCLE, CHAOS],
}


@cache
def natively(kind):
    return sweeps.run(GRIDS[kind], backend="native")


@pytest.mark.parametrize(
    ("backend", "device"),
    [
        ("kernel", "cpu"),
        ("xla", "cpu"),
        pytest.param("kernel", "gpu", marks=needs_gpu),
        pytest.param("xla", "gpu", marks=needs_gpu),
    ],
)
@pytest.mark.parametrize("kind", GRIDS)
def test_every_back_end_gives_the_same_result(kind, backend, device):
    reference = natively(kind)
    with gpu_settings(slots=1024) if (backend, device) == ("xla", "cpu") else nullcontext():
        result = sweeps.run(GRIDS[kind], backend=backend, device=device)
    assert reference["regime"].values.tolist() == REGIMES[kind]
    assert (reference.attrs["backend"], result.attrs["backend"]) == ("native", backend)
    assert differences(result, reference) == []


def test_more_cells_than_one_launch_takes_have_the_bits_of_native_code():
    grid = GRIDS["ordinary"] | {"grid": {"K": {"start": 0.3, "stop": 3, "num": 3000}}}
    results = (sweeps.run(grid, backend=name, device="cpu") for name in ("kernel", "native"))
    xr.testing.assert_equal(*results)


def test_the_comparison_sees_a_label_a_survivor_and_a_number():
    true = natively("ordinary")
    wrong = true.copy(deep=True)
    wrong["attractor"][1], wrong["survives"][0, 1] = CYCLE, True
    wrong["period"][3] *= 1.001
    wrong["state_max"][4, 0] = np.nan
    named = [phrase.split()[0] for phrase in differences(wrong, true)]
    assert named == ["attractor", "survives", "state_max", "period"]


@pytest.mark.parametrize("order", [("native", "kernel"), ("kernel", "native")], ids=" then ".join)
def test_a_run_that_was_begun_on_one_resumes_on_another(order, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "ODE_BATCH", 1)
    stop_after_writes(monkeypatch, DiskStore, "write", 2)
    with pytest.raises(Stop):
        sweeps.run(GRIDS["ordinary"], tmp_path, backend=order[0], device="cpu")
    monkeypatch.setenv(backends.VARIABLE, order[1])
    result = sweeps.run(GRIDS["ordinary"], tmp_path, device="cpu")
    assert result.attrs["backend"] == "; ".join(order)
    xr.testing.assert_allclose(result, natively("ordinary"), rtol=1e-12)


def test_a_stage_that_a_kernel_cannot_take_goes_to_xla_and_the_result_says_so():
    @sweeps.model(states={"x": 0.5}, params={"r": 0.5}, discrete=True)
    def growth(t, u, p):
        return u.x + p.r * u.x * (1 - u.x) * special.i0e(u.x)

    with pytest.warns(UserWarning, match="`bessel_i0e`, and a kernel has no rule") as caught:
        result = sweeps.run(growth, backend="kernel", device="cpu")
    assert len(caught) == 1 and "xla" in result.attrs["backend"]
    assert result["state_mean"].item() == pytest.approx(1)


@pytest.mark.parametrize("seconds_for_a_wave", [1e-4, 0.04, 3])
def test_a_launch_gets_the_cells_that_it_can_do_in_the_target_time(seconds_for_a_wave, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(pace, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    paced, stage, counts = pace.LaunchPace(SimpleNamespace(core_count=4)), Stage(print), []
    for _ in range(3):
        counts.append(paced.begin(stage, waiting=100_000))
        clock.now += seconds_for_a_wave * -(-counts[-1] // 1024)
        paced.finish()
    expected = {1e-4: 100_000, 0.04: 6 * 1024, 3: 1024}[seconds_for_a_wave]
    assert counts == [1024, expected, expected]
