"""`bifurcations(cycles=True)` and its command, from end to end."""

import numpy as np
import pytest
from typer.testing import CliRunner

import sweeps
from sweeps.cli import app
from sweeps.plots.bifurcations import borders
from tests.analysis.examples import allee, span
from tests.cycles import examples

LOGISTIC = {"model": examples.logistic, "grid": {"r": {"start": 2.8, "stop": 3.86, "num": 64}}}


def values(diagram, kind, period):
    matching = (
        p for p in diagram if p["kind"] == kind and p.get("period") == pytest.approx(period)
    )
    return [point["value"] for point in matching]


def test_a_maps_cycles_double_and_an_isolated_one_is_found_by_the_sweep():
    result = sweeps.run(LOGISTIC)
    diagram = sweeps.bifurcations(LOGISTIC, cycles=True, result=result)
    assert values(diagram, "period_doubling", 2) == pytest.approx([1 + np.sqrt(6)], abs=1e-8)
    assert values(diagram, "cycle_fold", 3) == pytest.approx([1 + np.sqrt(8)], abs=1e-8)
    assert [p for p in diagram if "state_min" not in p] == sweeps.bifurcations(LOGISTIC)
    with pytest.raises(sweeps.InputError, match="the result sweeps nothing of logistic"):
        sweeps.bifurcations(LOGISTIC, cycles=True, result=result.isel(r=0))


def test_the_command_lists_points_and_branches(tmp_path):
    grid = tmp_path / "grid.toml"
    grid.write_text(f'model = "{examples.__file__}:logistic"\n[grid]\nr = [2.8, 3.5]\n')
    options = ["bifurcations", "--grid", str(grid), "--cycles", "--out", str(tmp_path)]
    shown = CliRunner().invoke(app, options, catch_exceptions=False).output
    assert "period_doubling  3.4494897" in shown
    assert "3.5: it leaves the range" in shown


@pytest.mark.parametrize(
    ("declared", "name"),
    [
        ({"events": [sweeps.every(1.0, lambda t, u, p: {"x": u.x / 2})]}, "events"),
        ({"inputs_end": 5.0}, "inputs_end"),
    ],
)
def test_what_is_not_continued_is_refused_by_name(declared, name):
    model = sweeps.model(states={"x": 1}, params={"r": 1}, **declared)(lambda t, u, p: p.r - u.x)
    with pytest.raises(sweeps.InputError, match=f"has {name}, and the cycles"):
        sweeps.bifurcations({"model": model, "grid": {"r": [1, 2]}}, cycles=True)


def test_a_forced_model_is_sent_to_its_cycles():
    with pytest.raises(sweeps.InputError, match="is forced.*Add --cycles"):
        sweeps.bifurcations({"model": examples.duffing, "grid": {"F": [0.1, 0.3]}})


@pytest.mark.slow
def test_rossler_needs_no_starting_orbit():
    diagram = sweeps.bifurcations(
        {"model": examples.rossler, "grid": {"c": [2, 4.15]}}, cycles=True
    )
    expected = [2.832445028, 3.837358168, 4.124214732]
    assert [point["value"] for point in diagram] == pytest.approx(expected, abs=1e-7)
    assert diagram.notes == []


@pytest.mark.slow
def test_curves_explain_the_borders_among_cycles_and_extinction():
    axes = {"s": {"start": 1e-4, "stop": 1e-2, "num": 32, "scale": "log"}}
    grid = {"model": "refuge", "grid": axes | {"m1": {"start": 0, "stop": 1, "num": 32}}}
    result = sweeps.run(grid)
    diagram = sweeps.bifurcations(grid, cycles=True, result=result)
    assert {c["invader"] for c in diagram if c["kind"] == "cycle_transcritical"} == {"P1", "P2"}
    border = borders.find_border(result, ["s", "m1"], diagram)
    assert border.explained[border.regular].mean() > 0.95


@pytest.mark.slow
def test_a_very_stiff_cycle_is_followed_from_the_sweep():
    grid = {"model": examples.van_der_pol, "grid": {"a": [0, 0.9]}, "params": {"eps": 1e-6}}
    diagram = sweeps.bifurcations(grid, cycles=True)
    (branch,) = diagram.cycles
    assert (diagram, diagram.notes, branch.stable.all()) == ([], [], True)
    assert sorted(branch.values[[0, -1]]) == [0, 0.9]
    assert branch.periods.min() == pytest.approx(1.614401126, rel=1e-7)


@pytest.mark.slow
def test_a_fold_of_cycles_that_no_line_or_border_meets_is_traced_from_its_bautin_point(monkeypatch):
    monkeypatch.setattr("sweeps.analysis.continuation.cycles.curves._SEARCH_LINES", ())
    grid = {"model": allee, "grid": {"d": span(0.01, 0.9, 32), "g": span(0, 0.3, 32)}}
    (fold,) = (c for c in sweeps.bifurcations(grid, cycles=True) if c["kind"] == "cycle_fold")
    ends = np.transpose(list(fold["points"].values()))[[0, -1]]
    assert ends[ends[:, 0].argmax()] == pytest.approx([0.343698, 0.108215], abs=1e-5)
