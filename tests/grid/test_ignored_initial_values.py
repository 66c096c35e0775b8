"""Initial values that a history ignores."""

import jax.numpy as jnp
import pytest
from typer.testing import CliRunner

import sweeps
from sweeps.cli import app
from sweeps.grid import freeze, read_grid
from tests.sweep.painting import Painter

CHOICES = {
    "set": {"initial": {"x": 2}},
    "swept": {"grid": {"initial.x": [1, 2]}},
    "searched by [starts]": {"starts": {"count": 4, "x": [1, 2]}},
}


def delayed(history):
    declare = sweeps.model(
        states={"x": 1, "y": 1}, params={"tau": 1}, delays="tau", history=history
    )
    return declare(lambda t, u, p, past: past.tau)


@pytest.mark.parametrize("how", CHOICES)
@pytest.mark.parametrize(
    ("history", "ignores_x"),
    [
        (lambda t, u, p: (0.5, 0.5), True),
        (lambda t, u, p: (jnp.ones_like(u.x), u.y), True),
        (lambda t, u, p: jnp.array(u).at[0].set(0.5), True),
        (lambda t, u, p: (jnp.where(t < 0, 0, u.x), 0.5), False),
        (lambda t, u, p: (0.5, u.x * -t), False),
        (None, False),
    ],
)
def test_a_warning_names_the_cause(history, ignores_x, how, recwarn):
    freeze(read_grid({"model": delayed(history)}), integrating=True)
    assert not recwarn
    freeze(read_grid({"model": delayed(history), **CHOICES[how]}), integrating=True)
    assert len(recwarn) == ignores_x
    for message in (str(warning.message) for warning in recwarn):
        assert f"initial.x is {how}" in message and "history" in message and "u.y" not in message


def test_the_command_warns_once(tmp_path, monkeypatch):
    Painter(monkeypatch)
    monkeypatch.setattr(sweeps, "plot", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(
        "from sweeps import model\n"
        "m = model(states={'x': 1, 'y': 1}, params={'a': 1, 'b': 1, 'c': 1}, delays='a',\n"
        "          history=lambda t, u, p: (1.0, 1.0))(lambda t, u, p, past: past.a)\n"
    )
    done = CliRunner().invoke(app, ["run", "--model", "m.py", "--set", "initial.x=2", "--out", "o"])
    assert done.exit_code == 0
    assert done.stderr.count("Warning: --model m.py: initial.x is set") == 1
