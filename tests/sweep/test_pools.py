import json

import pytest
import xarray as xr

import sweeps
from tests.sweep.processes import finish, start

THREE_DEVICES = """
import json, threading, pytest, sweeps
from tests.sweep.painting import Painter, disc, grid

everyone = threading.Barrier(3, timeout=60)

def together(a, b, c):
    everyone.wait()
    return disc(a, b, c)

painter = Painter(pytest.MonkeyPatch(), together)
sweeps.run(grid(60, 60), device="cpu")
print(json.dumps([sorted(device.id for device in painter.devices), len(painter.calls)]))
"""

REAL = """
import sys, sweeps
from sweeps.sweep import compile_cache

compile_cache.enable()
sweeps.run(sys.argv[1], sys.argv[2], device="cpu")
"""


def test_each_device_gets_a_pool_and_all_work_at_once():
    assert json.loads(finish(start(THREE_DEVICES, JAX_NUM_CPU_DEVICES=3))) == [[0, 1, 2], 3]


@pytest.mark.slow
def test_several_devices_give_the_result_of_one(project, tmp_path):
    finish(start(REAL, project.grid, tmp_path, JAX_NUM_CPU_DEVICES=2))
    xr.testing.assert_identical(sweeps.load(tmp_path).load(), project.result)
