import json
import signal
import subprocess
import sys
import time

import pytest

import sweeps
from sweeps.errors import InputError
from sweeps.labels import Label
from sweeps.service.client import run_remote
from tests.service.harness import MODELS, TOKEN, command, environment, rosenzweig_grid, wait_for


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("SWEEPS_TOKEN", raising=False)


def test_the_command_submits_and_fetches_a_model_that_only_the_server_has(server, tmp_path):
    grid, out = tmp_path / "remote.toml", tmp_path / "out"
    grid.write_text('model = "rosenzweig"\n[grid]\nK = [0.3, 1.5, 3]\nd = [0.1, 0.2]\n')
    done = command("run", "--grid", grid, "--set", "d=0.4", "--out", out, "--server", server.url)
    assert done.returncode == 0, done.stderr
    expected = [Label.EXTINCTION, Label.EQUILIBRIUM, Label.LIMIT_CYCLE]
    assert sweeps.load(out)["regime"].values.tolist() == expected
    assert (out / "regimes.png").is_file()
    assert server.named("remote")["status"] == "done"


def test_a_result_is_replaced_only_when_asked(server, tmp_path):
    reports = []
    run_remote(rosenzweig_grid(2), server.url, tmp_path, progress=lambda *now: reports.append(now))
    assert reports[-1] == (4, 4)
    jobs = len(server.jobs())
    assert run_remote(rosenzweig_grid(2), server.url, tmp_path)["regime"].shape == (2, 2)
    with pytest.raises(InputError, match="different sweep"):
        run_remote(rosenzweig_grid(3), server.url, tmp_path)
    assert len(server.jobs()) == jobs
    replaced = run_remote(rosenzweig_grid(3), server.url, tmp_path, overwrite=True)
    assert replaced["regime"].shape == (3, 3)


def test_a_result_of_what_the_model_once_computed_is_not_returned(server, tmp_path):
    made = run_remote(rosenzweig_grid(2), server.url, tmp_path).trace_hash
    index = tmp_path / "sweep.zarr" / "zarr.json"
    index.write_text(index.read_text().replace(made, "with other data"))
    with pytest.raises(InputError, match="has changed"):
        run_remote(rosenzweig_grid(2), server.url, tmp_path)


def test_a_model_file_stands_for_the_same_source_on_the_server(server, tmp_path):
    copy = tmp_path / "copy.py"
    copy.write_text(MODELS.read_text())
    grid = {"model": f"{copy}:rosenzweig"}
    result = run_remote(grid, server.url, tmp_path / "same")
    assert json.loads(result.attrs["grid"])["model"] == f"{MODELS}:rosenzweig"
    copy.write_text(MODELS.read_text().replace("2.5", "2.6"))
    with pytest.raises(InputError, match="--models FILE"):
        run_remote(grid, server.url, tmp_path / "edited")


def test_refusals_and_failures_are_explained(server, strict, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="is not a URL"):
        run_remote(rosenzweig_grid(2), tmp_path.as_uri(), tmp_path)
    with pytest.raises(InputError, match='Did you mean "rosenzweig"'):
        run_remote({"model": "rosenzwieg"}, server.url, tmp_path)
    with pytest.raises(InputError, match="failed on the server"):
        run_remote({"model": "too_short"}, server.url, tmp_path)
    with pytest.raises(InputError, match="SWEEPS_TOKEN"):
        run_remote(rosenzweig_grid(11), strict.url, tmp_path)
    monkeypatch.setenv("SWEEPS_TOKEN", TOKEN)
    with pytest.raises(InputError, match="cells limit is 100"):
        run_remote(rosenzweig_grid(11), strict.url, tmp_path)
    assert not (tmp_path / "sweep.zarr").exists()


def test_ctrl_c_cancels_the_job(strict, tmp_path):
    (tmp_path / "stopped.toml").write_text('model = "stall"')
    # Tests that run in the background would pass on their deafness to Ctrl-C.
    code = "import signal, sweeps.cli; signal.signal(signal.SIGINT, signal.default_int_handler)"
    args = [sys.executable, "-c", f"{code}; sweeps.cli.main()"]
    args += ["run", "--grid", tmp_path / "stopped.toml"]
    args += ["--out", tmp_path / "out", "--server", strict.url]
    with subprocess.Popen(args, env=environment(TOKEN), stderr=subprocess.DEVNULL) as client:
        try:
            wait_for(lambda: any(job["name"] == "stopped" for job in strict.jobs()))
            time.sleep(0.5)  # for the answer with the job's id to reach the client
            client.send_signal(signal.SIGINT)
            assert client.wait(30) == 1
        finally:
            client.kill()
    assert strict.named("stopped")["status"] == "cancelled"
