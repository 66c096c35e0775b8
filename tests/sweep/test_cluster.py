"""On a real cluster of two worker processes, on loopback."""

import importlib
import os
import shutil
import signal
import socket
import sys

import pytest
import xarray as xr

import sweeps
from sweeps.errors import InputError
from sweeps.grid import read_grid
from sweeps.sweep import cluster, sizes
from tests.sweep.processes import write_project

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Workers in a folder of their own, whose default is float32."""
    home = tmp_path_factory.mktemp("workers")
    variables = {"JAX_ENABLE_X64": "0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=home,
            env=variables,
        ) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        connected.run(os.chdir, home)
        yield connected


def assert_equal_to_local(result, project):
    assert result.attrs["device"].endswith("on dask")
    xr.testing.assert_identical(result.load().assign_attrs(project.result.attrs), project.result)


def test_workers_need_neither_the_model_file_nor_the_output_folder(
    client, project, tmp_path, monkeypatch
):
    (tmp_path / "project").mkdir()
    grid = read_grid(write_project(tmp_path / "project"))
    shutil.rmtree(tmp_path / "project")
    monkeypatch.chdir(tmp_path)
    result = sweeps.run(grid, "out", scheduler=client.scheduler.address)
    assert_equal_to_local(result, project)
    assert not any(client.run(os.path.exists, "out").values())
    # Equal to the last bit, although the workers' default is float32.
    assert not any(client.run(eval, "__import__('jax').config.jax_enable_x64", {}).values())


def test_a_killed_worker_loses_no_cell(client, project, monkeypatch):
    monkeypatch.setattr(sizes, "ODE_BATCH", 36)
    victims = list(client.run(os.getpid).values())[:1]

    def kill(done, total):
        if total // 4 < done < total and victims:
            os.kill(victims.pop(), signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)

    assert_equal_to_local(sweeps.run(project.grid, scheduler=client, progress=kill), project)
    assert not victims and client.status == "running"


def test_a_worker_keeps_one_model_object_for_every_grid(project):
    grids = [read_grid(project.grid), read_grid(project.grid, set={"K": 2})]
    first, second = (cluster._unpack(cluster._pack(grid)) for grid in grids)
    assert first.model is second.model and first.shape != second.shape


def test_an_imported_model_travels_with_its_helpers(client, tmp_path, monkeypatch):
    write_project(tmp_path)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        model = importlib.import_module("mine").rosenzweig
    try:
        parcel = cluster._pack(read_grid({"model": model}))
    finally:
        del sys.modules["mine"], sys.modules["growth"]
    assert client.submit(cluster._prepare, parcel, "cpu").result() == "cpu"


def test_an_address_without_a_scheduler_is_refused(project, tmp_path):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot reach a dask scheduler"):
            sweeps.run(project.grid, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_without_dask_the_extra_is_named(project, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"bifurcation-sweeps\[dask\]"):
        sweeps.run(project.grid, scheduler="unused")
