import io
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

import sweeps
from tests.service.harness import rosenzweig_grid, rosenzweig_regime, wait_for


def download(server, job_id, folder):
    zipfile.ZipFile(io.BytesIO(server.get(f"/api/jobs/{job_id}/result").content)).extractall(folder)
    return sweeps.load(folder)


def children(server):
    return {child.pid for child in psutil.Process(server.process.pid).children()}


def test_a_job_gives_the_right_map_and_its_figure(server, finished, tmp_path):
    job = server.job(finished)
    assert (job["progress"], job["cells"], job["name"]) == (1, 144, "rosenzweig: K × d")
    assert job["grid"]["model"] == "rosenzweig"
    result = download(server, finished, tmp_path)
    expected = rosenzweig_regime(result["K"].values[:, None], result["d"].values)
    np.testing.assert_array_equal(result["regime"], expected)
    assert server.get(f"/api/jobs/{finished}/figure").content.startswith(b"\x89PNG")


def test_toml_as_people_save_it(server, tmp_path):
    text = 'model = "rosenzweig"\r\n[grid]\r\ninitial.N = [1, 2]\r\nK = [1.5, 3]  # für\r\n'
    answer = server.http.post("/api/jobs", content=text.encode("utf-16"))
    assert answer.json().keys() == {"id", "status"}
    assert answer.json()["status"] == "queued"
    job = server.wait(answer.json()["id"])
    assert download(server, job["id"], tmp_path)["regime"].dims == ("initial_N", "K")


def test_twenty_concurrent_submissions_all_run_in_one_warm_worker(server, finished):
    workers = children(server)
    values = [1.5 + i / 100 for i in range(20)]
    with ThreadPoolExecutor(20) as pool:
        grids = [{"model": "rosenzweig", "params": {"K": K}} for K in values]
        ids = list(pool.map(server.submit, grids))
    assert len(set(ids)) == 20

    def all_done():
        statuses = [job["status"] for job in server.jobs() if job["id"] in ids]
        assert statuses.count("running") <= 1
        assert "failed" not in statuses
        return statuses == ["done"] * 20

    wait_for(all_done)
    for job_id, K in zip(ids, values, strict=True):
        result = sweeps.load(server.root / "jobs" / job_id)
        predator = 0.8 * (1 - 8 / 17 / K) * (1 + 8 / 17) / 2.5
        np.testing.assert_allclose(result["state_mean"], [8 / 17, predator], rtol=1e-6)
    assert children(server) == workers


def test_cancelling_keeps_the_finished_cells_and_the_worker(server, finished, tmp_path):
    workers = children(server)
    long, waiting = (server.submit(rosenzweig_grid(num)) for num in (1500, 2))
    assert server.cancel(waiting).json()["status"] == "cancelled"
    wait_for(lambda: list((server.root / "jobs" / long).glob("sweep.zarr/regime/c.*")))
    assert server.http.get(f"/api/jobs/{long}/result").status_code == 409
    assert server.cancel(long).json()["status"] == "cancelled"
    server.wait(server.submit(rosenzweig_grid(2)))
    assert server.job(long)["status"] == "cancelled"
    assert 0 < server.job(long)["progress"] < 1
    assert 0 < (download(server, long, tmp_path)["regime"] >= 0).mean() < 1
    assert server.http.get(f"/api/jobs/{waiting}/result").status_code == 409
    assert children(server) == workers


def test_a_job_that_is_done_cannot_be_cancelled(server, finished):
    assert server.cancel(finished).status_code == 409
    assert server.job(finished)["status"] == "done"


def test_a_faulty_model_fails_its_job_with_the_reason(server):
    job = server.wait(server.submit({"model": "too_short"}), "failed")
    assert job["bad_input"]
    assert "too_short" in job["error"]


def test_openapi_describes_the_routes_and_limits(server):
    schema = server.get("/openapi.json").json()
    job = "/api/jobs/{id}"
    assert set(schema["paths"]) == {
        "/api/models", "/api/jobs", job, f"{job}/cancel", f"{job}/figure", f"{job}/result",
    }  # fmt: skip
    body = schema["paths"]["/api/jobs"]["post"]["requestBody"]["content"]
    assert set(body) == {"application/json", "application/toml"}
    assert "queue 100" in schema["info"]["description"]
