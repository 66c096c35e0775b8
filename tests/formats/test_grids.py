"""Model files in grids and in commands."""

import json
import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import sweeps
from sweeps import InputError
from sweeps.cli import app
from sweeps.grid import freeze, read_grid
from sweeps.grid.read import with_inputs_until
from sweeps.model.definition import derivatives
from sweeps.model.snapshot import portable
from tests.formats.writing import model_of, sbml

# A <-> B, where B is what the total leaves, and the total is taken from A's start.
CELL = sbml(
    species={"A": {"InitialConcentration": 0, "Name": "active form"}, "C": 1},
    params={"k": 1, "a": 2, "back": None, "total": None},
    initial={"A": "2 * a", "back": "3 * k", "total": "A + 1"},
    reactions=[("A", "", "k * A"), ("", "A", "back * (total - A)"), ("C", "", "k * C")],
)


@pytest.fixture
def cell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cell.xml").write_text(CELL)
    return "cell.xml"


def rates_of_a(grid):
    """At the start of each cell, and the same by way of the stored grid."""
    found = []
    for own in (grid, read_grid(json.loads(json.dumps(grid.spec)))):
        cells = own.cells(np.arange(own.size))
        found.append(derivatives(own.model, 0.0, cells.initial, cells.params)[0].tolist())
    assert found[0] == found[1]
    return found[0]


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ({"grid": {"a": [1, 2]}}, [3 - 2, 3 - 4]),
        ({"grid": {"k": [1, 2]}}, [3 - 4, 6 - 8]),
        ({"grid": {"k": [1, 2]}, "params": {"back": 3}}, [3 - 4, 3 - 8]),
        ({"grid": {"back": [5, 6]}}, [5 - 4, 6 - 4]),
        ({"grid": {"a": [1, 2]}, "initial": {"A": 4}}, [3 - 4, 3 - 4]),
        ({"grid": {"initial.A": [1, 7]}}, [3 - 1, 3 - 7]),
        ({"grid": {"initial.A": [1, 7]}, "params": {"total": 7}}, [18 - 1, -7]),
    ],
)
def test_initial_assignments_follow_unless_the_grid_gives_a_value(cell, given, wanted):
    assert rates_of_a(read_grid({"model": cell, **given})) == wanted


def test_a_snapshot_is_kept_while_it_fits(cell):
    frozen = freeze(read_grid({"model": cell, "grid": {"a": [1, 2]}}))
    held = read_grid(frozen, set={"a": 5})
    assert held.model is frozen.model and held.initial["A"] == 10
    assert read_grid(frozen, set={"back": 5}).params["back"] == 5


def test_signs_follow_the_grid(cell):
    assert read_grid({"model": cell}).model.signed == ()
    assert read_grid({"model": cell, "initial": {"C": -1}}).model.signed == ("C",)
    grid = read_grid({"model": cell, "grid": {"a": [-1, 1]}})
    assert grid.model.signed == read_grid(grid, set={"a": 1}).model.signed == ("A",)


def test_a_grid_overrides_what_was_worked_out(cell):
    given = {"signed": ["C"], "angles": ["A"], "forcing_period": "k", "inputs_end": 5.0}
    spec = read_grid({"model": cell, **given}).spec
    assert spec.items() >= given.items()
    model = read_grid(spec).model
    assert [getattr(model, key) for key in given] == [("C",), ("A",), "k", 5]
    assert read_grid({"model": cell, "inputs_end": "back"}).model.inputs_end({"k": 2}) == 6
    assert read_grid({"model": "fear", "signed": True}).model.signed == ("x", "y", "z")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"signed": ["a"]}, 'signed has "a", which is no state'),
        ({"angles": 3}, "angles is 3. Write true"),
        ({"forcing_period": 0}, "forcing_period is 0.0. Give a number above 0"),
        ({"inputs_end": "kk"}, 'no parameter of cell.*Did you mean "k"'),
        ({"params": {"inputs_end": 3}}, "Move it above every table"),
        ({"signed": False, "initial": {"C": -1}}, 'add "C" to signed'),
    ],
)
def test_a_bad_override_is_refused(cell, given, words):
    with pytest.raises(InputError, match=words):
        read_grid({"model": cell, **given})


def test_inputs_without_an_end_get_one_from_a_run_or_a_grid():
    model = model_of(params={"x": 0}, rates={"x": "time"})
    grid = read_grid({"model": model})
    assert "inputs_end = 100" in grid.unending
    with pytest.raises(InputError, match="depends on t"):
        freeze(grid)
    for ended in (with_inputs_until(grid, 7.0), read_grid({"model": model, "inputs_end": 7})):
        assert not ended.unending and freeze(ended).model.inputs_end == 7
        assert [derivatives(ended.model, t, [0], [])[0] for t in (6, 8)] == [6, 7]


def test_a_model_is_the_same_in_another_process(cell, tmp_path):
    grid = read_grid({"model": cell})
    for model in (grid.model, portable(freeze(grid).model)):
        again = read_grid({"model": pickle.loads(pickle.dumps(model))})
        assert freeze(again).trace_hash == freeze(grid).trace_hash
    code = (
        "import sys; from sweeps.grid import read_grid;"
        "print(read_grid({'model': 'cell.xml'}).source_hash, 'jax' in sys.modules)"
    )
    env = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert run.stdout.split() == [grid.source_hash, "False"]
    (tmp_path / cell).write_text(CELL.replace("<minus/>", "<plus/>"))
    assert read_grid({"model": cell}).source_hash != grid.source_hash


def command(*words):
    result = CliRunner().invoke(app, list(words))
    assert result.exit_code == 0, result.output
    return result.stdout


def test_models_shows_what_was_read(cell):
    assert "derived: back=3 total=5 A=4" in command("models", cell)
    (facts,) = json.loads(command("models", cell, "--json"))
    assert facts["name"] == "cell" and facts["labels"] == {"A": "active form"}


PYTHON = """
from sweeps import model, every
@model(states={"x": [1, 2]}, params={"T": 1, "A": [[1, 2], [3, 4]]},
       events=[every("T", lambda t, u, p: {"x": u.x / 2})])
def arrays(t, u, p): return -p.A @ u.x
@model(states={"x": 0.5}, params={"period": 2, "r": 3}, discrete=True)
def steps(t, u, p): return p.r * u.x * (1 - u.x)
"""


@pytest.mark.parametrize(
    ("name", "file", "axes"),
    [
        ("cell.xml", "cell.toml", ["k", "a"]),
        ("mine.py:arrays", "arrays.toml", ["A[0,0]", "A[0,1]"]),
        ("mine.py:steps", "steps.toml", ["r"]),
    ],
)
def test_init_writes_a_grid_whose_comments_are_valid_lines(cell, tmp_path, name, file, axes):
    (tmp_path / "mine.py").write_text(PYTHON)
    command("init", "--model", name)
    assert command("models", name)
    grid = read_grid(file)
    assert [axis.dim for axis in grid.axes] == axes
    lines = (tmp_path / file).read_text().split("\n")
    for i, line in enumerate(lines):
        if line.startswith("# ") and line.split()[2:3] == ["="]:
            (tmp_path / file).write_text("\n".join([*lines[:i], line[2:], *lines[i + 1 :]]))
            assert read_grid(file).initial.items() >= grid.initial.items()


def test_a_sweep_of_a_file_follows_its_initial_assignments(cell):
    result = sweeps.run({"model": cell, "grid": {"a": [1, 2, 3]}})
    assert result.state_mean.sel(state="A").values == pytest.approx([2.25, 3.75, 5.25], rel=1e-5)
    assert not result.survives.sel(state="C").any()


@pytest.mark.slow
def test_a_file_with_doses_is_simulated():
    events = [("time % 2 >= 1", {"S": "S + 1"}), ("S > 1.1", {"n": "n + 1"})]
    model = model_of(species={"S": 0}, params={"n": 0}, reactions=[("S", "", "S")], events=events)
    end = sweeps.simulate({"model": model}, until=4).trajectory.values[-1]
    assert end == pytest.approx([math.exp(-3) + math.exp(-1), 1], rel=1e-4)
