"""Greek names on a console that has no Greek."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sweeps.cli import app
from tests.sweep.processes import start

MODEL = '''from sweeps import model

@model(states={"ξ": 0.5}, params={"α": 1, "κ": 2})
def λογιστική(t, u, p):
    """Growth at the rate α."""
    return u.ξ * (p.α - u.ξ / p.κ)
'''
GRID = 'model = "mine.py:λογιστική"\n[grid]\n"α" = [-1, 1, 2]\n'


@pytest.fixture(scope="module", autouse=True)
def project(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("greek"))
        Path("mine.py").write_text(MODEL, "utf-8")
        Path("map.toml").write_text(GRID, "utf-8")
        yield


def command(words):
    return CliRunner(charset="cp1252").invoke(app, words.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("words", "status", "shown"),
    [
        ("run", 0, r"3 \u03b1"),
        ("simulate --until 1 --out ξ.csv", 0, r"\u03be.csv"),
        ("equilibria --set α=1", 0, r"\u03be"),
        ("models mine.py", 0, r"\u03ba"),
        ("run --set ω=1", 2, r"\u03c9"),
    ],
)
def test_a_name_that_the_console_lacks_is_escaped(words, status, shown):
    done = command(words)
    assert done.exit_code == status
    assert shown in (done.stderr if status else done.stdout)


def test_json_keeps_the_name():
    assert json.loads(command("run --json").stdout)["axes"] == {"α": 3}


def test_a_real_process_escapes_its_output_and_writes_utf_8():
    code = """
from sweeps.cli import app
for words in ("run", "export results/map map.csv"):
    app(words.split(), standalone_mode=False)
"""
    command("run")
    process = start(code, PYTHONIOENCODING="cp1252:surrogateescape")
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0 and r"3 \u03b1" in output, errors
    assert Path("map.csv").read_text("utf-8").startswith("α,")
