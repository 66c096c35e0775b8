"""A real `sweeps serve`, started on a free port of loopback."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np

from sweeps.labels import Label

MODELS = Path(__file__).with_name("lab_models.py")
TOKEN = "a-token-for-these-tests"
PREY_ODE = """\
# The model of rosenzweig_regime
par K=3  # capacity
par delta=.4
eaten=2.5*N*P/(1+N)
N'=.8*N*(1-N/K)-eaten
P'=.5*eaten-delta*P
init N=1, P=.5
"""


def wait_for(condition, seconds=180):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} seconds"
        time.sleep(0.03)
    return value


def environment(token=None):
    return os.environ | {"SWEEPS_TOKEN": token or ""}


def command(*args, token=None):
    return subprocess.run(
        [sys.executable, "-m", "sweeps", *map(str, args)],
        env=environment(token),
        capture_output=True,
        text=True,
        timeout=180,
    )


def rosenzweig_grid(num, **more):
    axes = {"K": {"start": 0.2, "stop": 4, "num": num}, "d": {"start": 0.3, "stop": 1, "num": num}}
    return {"model": "rosenzweig", "grid": axes, **more}


def rosenzweig_regime(K, d):
    """In closed form: the predator needs K above N*, and the cycle K above 1 + 2 N*."""
    prey = d / (1.25 - d) * (1 + 1e-12)  # exactly on its threshold, the predator dwindles away
    return np.select(
        [prey > K, 1 + 2 * prey > K], [Label.EXTINCTION, Label.EQUILIBRIUM], Label.LIMIT_CYCLE
    )


class Server:
    def __init__(self, root, *options, token=None, port=0):
        self.root = root
        args = ["serve", "--root", root, "--port", port, "--models", MODELS, *options]
        handle, log = tempfile.mkstemp(dir=root.parent, suffix=".log")
        self.log = Path(log)
        self.process = subprocess.Popen(
            [sys.executable, "-m", "sweeps", *map(str, args)],
            env=environment(token),
            stdout=handle,
            stderr=handle,
        )
        os.close(handle)
        self.url = wait_for(self._announced)[0]
        self.port = int(self.url.rpartition(":")[2])
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=180, trust_env=False)

    def _announced(self):
        assert self.process.poll() is None, self.log.read_text()
        return re.search(r"http://127\.0\.0\.1:\d+(?=\n)", self.log.read_text())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()

    def get(self, path, **params):
        answer = self.http.get(path, params=params)
        assert answer.status_code == 200, answer.text
        return answer

    def submit(self, grid, **params):
        answer = self.http.post("/api/jobs", json=grid, params=params)
        assert answer.status_code == 202, answer.text
        return answer.json()["id"]

    def jobs(self):
        return self.get("/api/jobs").json()

    def job(self, job_id):
        return self.get(f"/api/jobs/{job_id}").json()

    def named(self, name):
        return next(job for job in self.jobs() if job["name"] == name)

    def cancel(self, job_id):
        return self.http.post(f"/api/jobs/{job_id}/cancel")

    def wait(self, job_id, status="done"):
        wait_for(lambda: self.job(job_id)["status"] in (status, "done", "failed", "cancelled"))
        job = self.job(job_id)
        assert job["status"] == status, job
        return job
