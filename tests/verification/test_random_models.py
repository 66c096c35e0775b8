"""A slice of `benchmarks/random_models.py`."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks/random_models.py"


@pytest.mark.parametrize(("first", "count"), [(1, 2), pytest.param(7, 4, marks=pytest.mark.slow)])
def test_random_models_are_decided_and_verified(first, count, tmp_path):
    options = f"--seed 0 --first {first} --models {count} --workers 1 --out".split()
    run = subprocess.run(
        [sys.executable, SCRIPT, *options, tmp_path], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert f"Outcomes: {36 * count} agree\n" in run.stdout
