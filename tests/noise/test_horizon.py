"""Each share of paths comes with the time that it covers."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import sweeps
from sweeps.cli import app, shares

MODEL = """from sweeps import model, proportional

@model(states={"x": 3, "y": 1}, params={"sx": 0.04, "sy": 0.02}, noise=proportional("sx", "sy"))
def allee(t, u, p):
    eaten = 0.8 * u.x * u.y / (1 + 0.4 * u.x)
    births = 2 * u.x * (1 - u.x / 5) * (u.x - 0.5) / (1 + 0.3 * u.y)
    return births - eaten - 0.05 * u.x, 0.6 * eaten - 0.4 * u.y - 0.1 * u.y**2
"""
GRID = 'model = "allee.py"\n[grid]\nsx = [0.03, 0.04, 0.05]\n'


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("allee")
    (folder / "allee.py").write_text(MODEL)
    (folder / "allee.toml").write_text(GRID)
    return folder, command("run", "--grid", folder / "allee.toml", "--out", folder / "out")


def share_lost(noise, until, paths=400, step=0.1):
    """By Heun's method in the logarithms, where the noise is additive."""
    levels, random = np.array([[noise], [0.02]]), np.random.default_rng(0)

    def growth(logs):
        x, y = np.exp(logs)
        prey = 2 * (1 - x / 5) * (x - 0.5) / (1 + 0.3 * y) - 0.8 * y / (1 + 0.4 * x) - 0.05
        return np.array([prey, 0.48 * x / (1 + 0.4 * x) - 0.4 - 0.1 * y]) - levels**2 / 2

    logs = np.log([[3.0], [1.0]]).repeat(paths, axis=1)
    for _ in range(round(until / step)):
        kick, first = levels * step**0.5 * random.standard_normal(logs.shape), growth(logs)
        logs = logs + kick + step * (first + growth(logs + kick + step * first)) / 2
        logs = np.maximum(logs, -50)
    return (logs[0] < np.log(0.1)).mean()


def test_the_result_the_summary_and_the_methods_give_each_share_with_its_time(project):
    folder, printed = project
    result = sweeps.load(folder / "out")
    lost, horizon = result.extinction_probability.sel(state="x").values, result.horizon.values
    assert lost[0] == 0 < lost[1] < lost[2] == 1 and horizon.max() > 10 * horizon.min()
    listed = json.loads(
        command("run", "--grid", folder / "allee.toml", "--out", folder / "out", "--json")
    )
    groups = listed["shares"]["extinction_probability"]
    assert groups == [
        {"cells": 1, "share": [share] * 2, "horizon": [time] * 2}
        for share, time in zip(lost, horizon, strict=True)
    ]
    (crossed,) = listed["shares"]["exit_probability"]
    assert crossed == {"cells": 3, "share": [0, 0], "horizon": [horizon.min(), horizon.max()]}
    for text in (printed, Path(listed["methods"]).read_text("utf-8")):
        assert all(shares.describe_group(group) in text for group in [*groups, crossed])


def test_simulate_gives_the_times_of_its_verdict_and_of_its_paths(project):
    folder, _ = project
    words = ["--set", "sx=0.03", "--until", 7, "--out", folder / "paths.csv"]
    printed = command("simulate", "--grid", folder / "allee.toml", *words)
    time = float(f"{float(sweeps.load(folder / 'out').horizon[0]):.3g}")
    assert f"a population was lost on no path by t = {time:g}." in printed
    assert "Crossed zero: 0 of 64 paths, by t = 7" in printed


def test_an_independent_run_to_the_horizon_loses_the_same_share(project):
    """The run is cut short while paths are still being lost."""
    grid = {"model": str(project[0] / "allee.py"), "solver": {"max_steps": 200_000}}
    cell = sweeps.run(grid | {"params": {"sx": 0.05}}).sel(state="x")
    true = share_lost(0.05, float(cell.horizon))
    assert 0.5 < true < 0.9
    error = np.sqrt(true * (1 - true) * (1 / 64 + 1 / 400))
    assert float(cell.extinction_probability) == pytest.approx(true, abs=3 * error)


def test_a_share_in_words():
    group = {"cells": 1200, "share": [1 / 1024, 0.78125], "horizon": [949.6, 123456]}
    words = "on 0.0977% to 78.1% of the paths by t = 950 to 123000 (1,200 cells)"
    assert shares.describe_group(group) == words
