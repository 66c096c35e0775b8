"""A user's project on disk, and running Python on it in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]

FILES = {
    "growth.py": "def logistic(x, K):\n    return x * (1 - x / K)\n",
    "mine.py": """
import growth
from sweeps import model

@model(states={"N": 1.0, "P": 0.5}, params={"K": 3.0, "d": 0.4})
def rosenzweig(t, u, p):
    eaten = 2.5 * u.N * u.P / (1 + u.N)
    return growth.logistic(u.N, p.K) - eaten, 0.5 * eaten - p.d * u.P
""",
    "map.toml": """
model = "mine.py:rosenzweig"
[grid]
K = { start = 1, stop = 4, num = 48 }
d = { start = 0.3, stop = 1.1, num = 48 }
""",
}


def write_project(folder):
    """Write a grid file with its model and a module that the model imports."""
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder / "map.toml"


def start(code, *args, **variables):
    """Start Python with these further environment variables, without JAX's or a GPU."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    path = os.pathsep.join(map(str, [ROOT, ROOT / "tests/data/without_cuda"]))
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)],
        env=inherited | {"PYTHONPATH": path} | {k: str(v) for k, v in variables.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """The output of a process that must succeed without complaint."""
    output, errors = process.communicate(timeout=600)
    assert (process.returncode, errors) == (0, "")
    return output
