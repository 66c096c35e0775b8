"""A path that cannot be used is bad input, wherever it is given."""

import errno
import os
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import sweeps
from sweeps import InputError
from sweeps.cli import app
from tests.plots.conftest import synthetic

GRID = {"model": "fear", "grid": {"k": [0, 1]}}
RESULT = synthetic({"k": [0, 1]})
FAULTS = {
    "a\0b": "NUL",
    "a\ud800b": "character",
    "n" * 300: "too long",
    "new/" + "n" * 300: "too long",
    "deep/" * 900 + "n": "too long",
    "loop/n": "links",
}
READERS = {
    "grid": lambda path: sweeps.run(f"{path}.toml"),
    "python": lambda path: sweeps.equilibria({"model": f"{path}.py:name"}),
    "other model": lambda path: sweeps.equilibria({"model": f"{path}.txt"}),
    "read_model": lambda path: sweeps.read_model(f"{path}.ode"),
    "load": sweeps.load,
    "plotted": sweeps.plot,
    "exported": lambda path: sweeps.export(path, "a.csv"),
}
WRITERS = {
    "run": lambda path: sweeps.run(GRID, path),
    "plot": lambda path: sweeps.plot(RESULT, f"{path}.png"),
    "export": lambda path: sweeps.export(RESULT, f"{path}.csv"),
    "sensitivity": lambda path: sweeps.sensitivity(GRID, path),
    "reproduce": lambda path: sweeps.reproduce("refuge", path),
}
COMMANDS = [
    "run --grid {}.toml",
    "run --model {}.py:name",
    "run --model fear --out {}",
    "plot {}",
    "simulate --model fear --out {}.csv",
    "simulate --model fear --out {}",
    "bifurcations --model fear --out {}",
    "sensitivity --model fear --out {}",
    "export {} a.csv",
    "models {}.py",
    "init --model {}.txt",
    "reproduce refuge --out {}",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("loop").symlink_to("loop")
    Path("file").write_text("kept")


@pytest.mark.parametrize("use", [*READERS, *WRITERS])
def test_a_function_names_what_is_wrong_with_a_path(use):
    for path, words in FAULTS.items():
        with pytest.raises(InputError, match=words) as caught:
            (READERS | WRITERS)[use](path)
        assert str(caught.value).isprintable() and len(str(caught.value)) < 300
    assert sorted(os.listdir()) == ["file", "loop"]


@pytest.mark.parametrize("use", WRITERS)
def test_a_place_that_cannot_be_written_is_bad_input(use):
    with pytest.raises(InputError, match="file"):
        WRITERS[use]("file/out")
    assert Path("file").read_text() == "kept"


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_ends_with_status_2(command):
    for path in ("a\0b", "n" * 300, "loop/n", "file/out"):
        run = CliRunner().invoke(app, command.format(path).split(), catch_exceptions=False)
        assert run.exit_code == 2 and "Error" in run.stderr, path


@pytest.mark.parametrize(("code", "status"), [(errno.EROFS, 2), (errno.ENOSPC, 1)])
def test_a_refusal_by_the_system_is_bad_input_but_a_full_disk_is_not(monkeypatch, code, status):
    def refuse(path, *args, **kwargs):
        raise OSError(code, os.strerror(code), str(path))

    monkeypatch.setattr("sweeps.cli.files.starter_grid", lambda name: (Path("a.toml"), ""))
    monkeypatch.setattr(Path, "open", refuse)
    run = CliRunner().invoke(app, ["init"], catch_exceptions=False)
    assert run.exit_code == status and "a.toml" in run.stderr and os.strerror(code) in run.stderr


@pytest.mark.parametrize("use", [sweeps.load, sweeps.read_model, WRITERS["run"]])
def test_what_is_no_path_is_refused(use):
    with pytest.raises(InputError, match="is int. Give its path"):
        use(3)


def test_the_longest_name_can_be_exported_to():
    sweeps.export(RESULT, file := Path("n" * 251 + ".csv"))
    assert file.read_text().startswith("k,")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_file_whose_name_is_not_utf8_is_read_but_gets_no_grid_file():
    Path(name := os.fsdecode(b"caf\xe9.ode")).write_text("x'=-x")
    assert sweeps.read_model(name).name == "caf\ufffd"
    run = CliRunner().invoke(app, ["init", "--model", name], catch_exceptions=False)
    assert run.exit_code == 2 and "Rename" in run.stderr and not list(Path().glob("*.toml"))
