import errno
import json
import shutil

import pytest
import xarray as xr

import sweeps
from sweeps.errors import InputError
from sweeps.store.writing import DiskStore
from tests.sweep.painting import Stop, grid, stop_after_writes

MODEL = """
from sweeps import model

@model(states={{"x": 1, "y": 1}}, params={{"a": 0, "b": 0, "c": 0}})
def mine(t, u, p):
    return -{rate} * u.x, -u.y
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def finished(painter, tmp_path):
    sweeps.run(grid(6, 5), tmp_path)
    painter.calls.clear()
    return contents(tmp_path)


def test_a_finished_grid_is_returned_without_computing(painter, finished, tmp_path):
    seen = []
    result = sweeps.run(grid(6, 5), tmp_path, progress=lambda *now: seen.append(now))
    assert result.attrs["complete"] == 1 and seen == [(30, 30)]
    assert painter.calls == [] and contents(tmp_path) == finished


@pytest.mark.parametrize(
    ("changed", "difference"),
    [
        (grid(6, 7), "grid.b.num was 5 and is now 7"),
        (grid(6, 5, params={"c": 2}), "params.c was 0.0 and is now 2.0"),
        (grid(6, 5, solver={"rtol": 1e-7}), "solver.rtol"),
        (grid(6, 5, refine=True), "refine was not set and is now true"),
        (grid(grid=dict(reversed(grid(6, 5)["grid"].items()))), "another order"),
        ({"model": "fear"}, 'was "canvas" and is now "fear"'),
    ],
)
def test_a_different_grid_is_refused_by_name(finished, tmp_path, changed, difference):
    with pytest.raises(InputError, match=f"{difference}.*--overwrite"):
        sweeps.run(changed, tmp_path)
    assert contents(tmp_path) == finished


def test_a_changed_source_is_refused_but_a_moved_one_is_not(painter, tmp_path):
    def run(file, rate):
        (tmp_path / file).write_text(MODEL.format(rate=rate))
        return sweeps.run(grid(3, model=f"{tmp_path / file}:mine"), tmp_path / "out")

    run("one.py", 1)
    run("moved.py", 1)
    assert painter.cells == 3
    with pytest.raises(InputError, match='source of the model "mine" has changed'):
        run("one.py", 2)


def test_overwrite_replaces_the_result_and_nothing_else(finished, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert sweeps.run(grid(3), tmp_path, overwrite=True).regime.shape == (3,)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["sweep.zarr"]


def test_overwrite_loses_nothing_to_bad_input_or_a_failing_model(finished, tmp_path, monkeypatch):
    with pytest.raises(InputError):
        sweeps.run(grid(3, params={"nope": 1}), tmp_path, overwrite=True)
    monkeypatch.setattr("sweeps.engine.classify.classify", lambda *a, **k: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sweeps.run(grid(3), tmp_path, overwrite=True)
    assert contents(tmp_path) == finished


def test_overwrite_spares_a_file_put_inside_the_result(finished, tmp_path):
    (tmp_path / "sweep.zarr" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="notes.txt is not part of the result"):
        sweeps.run(grid(3), tmp_path, overwrite=True)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("file", ["sweep.zarr", "sweep.zarr/zarr.json", "sweep.zarr/data.csv"])
def test_what_is_not_a_result_is_never_replaced(tmp_path, file, overwrite):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text('{"attributes": {}}')
    before = contents(tmp_path)
    with pytest.raises(InputError, match="not a result of sweeps"):
        sweeps.run(grid(3), tmp_path, overwrite=overwrite)
    assert contents(tmp_path) == before


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="cannot write a result"):
        sweeps.run(grid(3), tmp_path / "out")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_run_is_kept_out(painter, tmp_path, overwrite):
    refusals = []

    def intrude(done, total):
        if not done:
            with pytest.raises(InputError, match="another run is writing") as refusal:
                sweeps.run(grid(6, 5), tmp_path, overwrite=overwrite)
            refusals.append(refusal)

    assert (sweeps.run(grid(6, 5), tmp_path, progress=intrude).regime > 0).all() and refusals


@pytest.mark.parametrize("error", [Stop(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_stopped_run_loads_and_resumes(painter, tmp_path, monkeypatch, error):
    undisturbed = sweeps.run(grid(300, 300))
    stop_after_writes(monkeypatch, DiskStore, "write", 3, error)
    with pytest.raises(type(error), match="resume" if isinstance(error, OSError) else None):
        sweeps.run(grid(300, 300), tmp_path)

    partial = sweeps.load(tmp_path).load()
    missing = partial.regime == -1
    assert partial.attrs["complete"] == 0 and missing.mean() == 5 / 8
    assert (partial.state_mean.isnull() == missing).all()
    assert ((partial.reason == -1) == missing).all()

    again, seen = type(painter)(monkeypatch), []
    resumed = sweeps.run(grid(300, 300), tmp_path, progress=lambda done, _: seen.append(done))
    xr.testing.assert_identical(resumed.load(), undisturbed)
    assert again.cells == missing.sum() == 90_000 - seen[0]


def test_a_lost_or_emptied_chunk_is_computed_again(painter, tmp_path):
    undisturbed = sweeps.run(grid(300, 300), tmp_path).load()
    (tmp_path / "sweep.zarr" / "period" / "c.0.1").unlink()
    (tmp_path / "sweep.zarr" / "survives" / "c.2.0.0").write_bytes(b"")
    painter.calls.clear()
    xr.testing.assert_identical(sweeps.run(grid(300, 300), tmp_path).load(), undisturbed)
    assert painter.cells == 90_000 / 4


def test_what_a_crash_left_during_start_up_is_cleared(finished, tmp_path):
    shutil.copytree(tmp_path / "sweep.zarr", tmp_path / ".sweep.zarr.new")
    (tmp_path / "sweep.zarr").rename(tmp_path / ".sweep.zarr.old")
    assert sweeps.run(grid(3), tmp_path).attrs["complete"] == 1
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["sweep.zarr"]


def test_a_newer_format_is_refused(finished, tmp_path):
    file = tmp_path / "sweep.zarr" / "zarr.json"
    root = json.loads(file.read_text())
    root["attributes"]["format_version"] = 99
    file.write_text(json.dumps(root))
    for use in (sweeps.load, lambda folder: sweeps.run(grid(6, 5), folder)):
        with pytest.raises(InputError, match="format version is 99.*Upgrade"):
            use(tmp_path)
