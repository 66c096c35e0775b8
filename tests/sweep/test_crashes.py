"""Real signals, sent to real processes."""

import signal
import sys
import time

import numpy as np
import pytest
import xarray as xr

import sweeps
from tests.sweep.painting import grid
from tests.sweep.processes import finish, start

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# With the stand-in engine a run is all start-up and writing, which is where a kill can do harm.
PAINTED = """
import sys, time, pytest, sweeps, xarray, zarr
from tests.sweep.painting import Painter, grid

Painter(pytest.MonkeyPatch())
sweeps.run(grid(2))
if sys.argv[3:]:
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
print("ready", flush=True)
began = time.monotonic()
sweeps.run(grid(700, 600), sys.argv[1], refine=sys.argv[2] == "True")
print(time.monotonic() - began)
"""

# Small batches make a small grid take many blocks. Ctrl-C works even if the tests ignore it.
REAL = """
import signal, sys, sweeps
from sweeps.sweep import compile_cache, executors, sizes

signal.signal(signal.SIGINT, signal.default_int_handler)
compile_cache.enable()
sizes.ODE_BATCH, executors.usable_cores = 18, lambda: 2
sweeps.run(sys.argv[1], sys.argv[2], progress=lambda done, total: print(done, flush=True))
"""


def assert_part_of(folder, whole):
    """Every cell that is not marked as missing has all its values. Gives how many there are."""
    partial = sweeps.load(folder).load()
    present = partial.regime.values != -1
    for name, variable in whole.items():
        np.testing.assert_array_equal(partial[name].values[present], variable.values[present])
    return present.sum()


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.slow
def test_kills_during_start_up_and_writing_do_no_harm(painter, tmp_path, refine):
    seconds = float(finish(start(PAINTED, tmp_path / "whole", refine)).split()[-1])
    whole, out = sweeps.load(tmp_path / "whole").load(), tmp_path / "killed"
    shares = np.random.default_rng(int(refine)).uniform([0, 0.05, 0.2, 0.4], [0.05, 0.2, 0.5, 0.7])
    for share in shares:
        with start(PAINTED, out, refine) as process:
            assert process.stdout.readline() == "ready\n"
            time.sleep(share * seconds)
            process.kill()
        if (out / "sweep.zarr").exists():
            assert_part_of(out, whole)
    xr.testing.assert_identical(sweeps.run(grid(700, 600), out, refine=refine).load(), whole)


def test_a_write_that_the_system_cuts_short_is_resumed(painter, tmp_path):
    process = start(PAINTED, tmp_path, False, 30_000)
    assert "run again without --overwrite to resume" in process.communicate()[1]
    whole = sweeps.run(grid(700, 600))
    assert assert_part_of(tmp_path, whole) < whole.regime.size
    assert not list(tmp_path.rglob("*.draft"))
    xr.testing.assert_identical(sweeps.run(grid(700, 600), tmp_path).load(), whole)


@pytest.mark.slow
def test_the_engine_resumes_after_ctrl_c_and_kill(project, tmp_path):
    stored, out = 0, tmp_path / "out"
    for stop in (signal.SIGINT, signal.SIGKILL):
        with start(REAL, project.grid, out) as process:
            assert int(process.stdout.readline()) == stored
            while int(process.stdout.readline()) < stored + 600:
                pass
            process.send_signal(stop)
            process.communicate(timeout=60)
        assert process.returncode == -stop
        before, stored = stored, assert_part_of(out, project.result)
        assert before < stored < project.result.regime.size
    xr.testing.assert_identical(sweeps.run(project.grid, out).load(), project.result)
