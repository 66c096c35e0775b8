"""A result is resumed only by a model that computes the same thing."""

import json
import sys
from zipfile import ZipFile

import jax
import numpy as np
import pytest

import sweeps
from sweeps.errors import InputError
from tests.engine.support import DATA
from tests.sweep.painting import grid

MODEL = """
from pathlib import Path
from sweeps import model

@model(states={"x": 1, "y": 1}, params={"a": 0, "b": 0, "c": 0})
def mine(t, u, p):
    return -float(Path("rate.txt").read_text()) * u.x, -u.y
"""
SOURCE_HASH_IN_0_1_0 = "12d1ad3160e8db5fe0eda8de6d6bd1e80869c0c875d643b3ec8f82da58257ffb"


def unfinish(folder, without=(), **changes):
    store = folder / "sweep.zarr"
    root = json.loads((store / "zarr.json").read_text())
    kept = {key: value for key, value in root["attributes"].items() if key not in without}
    root["attributes"] = kept | {"complete": 0} | changes
    (store / "zarr.json").write_text(json.dumps(root))
    next((store / "regime").glob("c*")).unlink()
    return root["attributes"]


@pytest.fixture
def run(painter, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(rate, source=MODEL, **options):
        (tmp_path / "rate.txt").write_text(str(rate))
        (tmp_path / "mine.py").write_text(source)
        return sweeps.run(grid(3, model=str(tmp_path / "mine.py")), tmp_path, **options)

    return run


def test_a_comment_resumes_and_a_changed_data_file_does_not(run, tmp_path):
    run(1)
    with pytest.raises(InputError, match="has changed, or a value, file or module"):
        run(2)
    unfinish(tmp_path)
    with pytest.raises(InputError, match="has changed"):
        run(2)
    assert run(1, MODEL + "# a comment").complete


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the hash is of 3.11's bytecode")
def test_a_result_without_a_trace_hash_resumes_by_its_source_and_gains_one(run, tmp_path):
    made = run(1).trace_hash
    unfinish(tmp_path, without=["trace_hash"], source_hash=SOURCE_HASH_IN_0_1_0)
    with pytest.raises(InputError, match="has changed"):
        run(1, MODEL.replace("-u.y", "u.y"))
    assert run(1).trace_hash == made


@pytest.mark.parametrize("changes", [{}, {"trace_hash": "as another JAX traced this built-in"}])
def test_an_unfinished_result_of_format_1_resumes(tmp_path, changes):
    with ZipFile(DATA / "format_1.zip") as archive:
        archive.extractall(tmp_path)
    labels = sweeps.load(tmp_path / "dense").regime.values
    spec = json.loads(unfinish(tmp_path / "dense", **changes)["grid"])
    result = sweeps.run(spec, tmp_path / "dense")
    assert result.complete and (result.regime == labels).all()


def test_a_model_with_a_callback_is_never_resumed(painter, tmp_path):
    @sweeps.model(states={"x": 1, "y": 1}, params={"a": 0, "b": 0, "c": 0})
    def calls(t, u, p):
        return jax.pure_callback(np.negative, u.x, u.x), -u.y

    sweeps.run(grid(3, model=calls), tmp_path)
    with pytest.raises(InputError, match="uses pure_callback.*--overwrite"):
        sweeps.run(grid(3, model=calls), tmp_path)
    assert sweeps.run(grid(3, model=calls), tmp_path, overwrite=True).complete
