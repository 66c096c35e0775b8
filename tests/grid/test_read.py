import json
import tracemalloc

import numpy as np
import pytest

import sweeps
from sweeps import InputError, model
from sweeps.cells import Settings
from sweeps.grid import read_grid
from sweeps.grid.axes import RESULT_NAMES
from sweeps.store.schema import fields


@model(
    states={"θ": 1.0},
    params={"λ": 1.0, "T": 1.0, "period": 1.0, "state": 1.0, "Delta": 1.0, "delta": 1.0},
    signed=True,
    forcing_period="T",
)
def greek(t, u, p):
    return -p.λ * u.θ


def fear(**tables):
    return {"model": "fear", **tables}


def span(start=0, stop=1, num=3, **more):
    return {"start": start, "stop": stop, "num": num, **more}


FULL = {
    "model": "food_chain",
    "refine": True,
    "grid": {"k": span(num=3.0), "initial": {"x": [0.1, 2]}, "r": span(1, 100, scale="log")},
    "params": {"d": np.float32(2)},
    "initial": {"y": 4},
    "solver": {"method": "Dopri5", "rtol": 1e-8, "max_steps": 1e4},
    "noise": {"paths": 8, "seed": 3},
    "starts": {"count": 5, "z": [0.01, 5]},
}


def test_every_table_is_resolved():
    grid = read_grid(FULL)
    assert [(a.dim, a.log) for a in grid.axes] == [("k", False), ("initial_x", False), ("r", True)]
    np.testing.assert_allclose(grid.axes[2].values, [1, 10, 100])
    assert grid.settings == Settings("dopri5", 1e-8, 10_000, 8, 3)
    assert (grid.starts.count, grid.starts.box, grid.refine) == (5, {"z": (0.01, 5)}, True)
    last = grid.cells(np.array([grid.size - 1]))
    params = dict(zip(grid.params, last.params[:, 0], strict=True))
    assert (params["k"], params["r"], params["d"], params["c"]) == (1, 100, 2, 1)
    assert last.initial[:, 0].tolist() == [2, 4, 0.1]


def test_the_spec_is_json_that_reads_back_the_same():
    grid = read_grid(FULL)
    again = read_grid(json.loads(json.dumps(grid.spec)))
    assert again.spec == grid.spec
    assert (again.model, again.source_hash) == (grid.model, grid.source_hash)


def test_a_default_spelled_out_is_the_same_grid():
    assert read_grid(fear(params={"r": 12}, solver={"rtol": 1e-6})).spec == read_grid(fear()).spec


def test_arrays_ranges_and_tuples_are_axes():
    axes = {"k": np.linspace(1, 2, 3), "l": range(3), "m": (2, 1), "s": np.geomspace(1e-3, 1, 7)}
    grid = read_grid(fear(grid=axes))
    assert grid.shape == (3, 3, 2, 7)
    assert grid.axes[2].values.tolist() == [2, 1]
    assert [axis.log for axis in grid.axes] == [False, False, False, True]


def test_set_fixes_an_axis_and_overrides_values():
    given = fear(grid={"k": span(), "l": span()}, params={"r": 3})
    for source in (given, read_grid(given)):
        grid = read_grid(source, set={"k": 2, "r": 5, "τ": 0.1, "initial.x": 7})
        assert [axis.name for axis in grid.axes] == ["l"]
        assert [grid.params[name] for name in ("k", "r", "tau")] == [2, 5, 0.1]
        assert grid.initial["x"] == 7


def test_greek_letters_go_both_ways():
    given = {"model": greek, "grid": {"lambda": [1, 2]}, "params": {"Δ": 3, "δ": 4}}
    grid = read_grid(given, set={"initial.theta": -1})
    assert (grid.axes[0].dim, grid.params["Delta"], grid.params["delta"]) == ("λ", 3, 4)
    assert grid.initial == {"θ": -1}
    grid = read_grid({"model": "two_predators", "params": {"σ₁": 0.2, "µ": 0.3}})
    assert (grid.params["sigma1"], grid.params["mu"]) == (0.2, 0.3)


def test_a_billion_cells_are_allowed():
    assert read_grid(fear(grid={name: span(num=1000) for name in "kls"})).size == 10**9


@pytest.mark.parametrize("nums", [(10**12,), (5_000_000, 5_000_000), (10**9,)])
def test_too_many_cells_are_refused_before_any_axis_is_built(nums):
    read_grid(fear())
    tracemalloc.start()
    with pytest.raises(InputError, match="limit"):
        read_grid(fear(grid={name: span(num=n) for name, n in zip("kl", nums, strict=False)}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


BAD = [
    ({}, "names no model"),
    ({"model": "feer"}, 'Did you mean "fear"'),
    ({"model": greek.function}, "@model"),
    (fear(param={}), r'unknown table \[param\]. Did you mean "params"'),
    (fear(rtol=1e-3), r"belongs in \[solver\]"),
    (fear(grid={"refine": True}), "above every table"),
    (fear(refine="yes"), "true or false"),
    (fear(grid=[1]), r"\[grid\] is \[1\]"),
    (fear(grid={"kk": [1]}), r'\[grid\] has "kk", which fear does not have. Did you mean "k"'),
    (fear(grid={"x": [1]}), '"initial.x"'),
    (fear(grid={"k": 1}), "not an axis"),
    (fear(grid={"k": np.ones((2, 2))}), "not an axis"),
    (fear(grid={"k": []}), "no values"),
    (fear(grid={"k": span(num=0)}), "num is 0"),
    (fear(grid={"k": span(num=2.5)}), "whole number"),
    (fear(grid={"k": span(num=True)}), "num is true"),
    (fear(grid={"k": {"start": 0, "num": 2}}), "no stop"),
    (fear(grid={"k": span(stopp=1)}), 'Did you mean "stop"'),
    (fear(grid={"k": span(step=1)}), "Give num"),
    (fear(grid={"k": span(scale="log")}), "log axis from 0"),
    (fear(grid={"k": span(scale="ln")}), '"linear" or "log"'),
    (fear(grid={"k": span(stop=np.inf)}), "stop is inf"),
    (fear(grid={"k": [0, np.nan]}), "value 2, is nan"),
    (fear(grid={"k": [1, 2, 1]}), "value 1 more than once"),
    (fear(grid={"k": span(1, 1)}), "more than once"),
    (fear(grid={"k": [1]}, params={"k": 1}), "both swept"),
    (fear(grid={"initial.x": [1]}, initial={"x": 1}), "both swept"),
    (fear(grid={"initial.x": [1]}, starts={"x": [1, 2]}), "both swept"),
    (fear(grid={"tau": [1], "τ": [2]}), "twice"),
    (fear(grid={"tau": span(-1)}), "tau reaches -1, but a delay"),
    (fear(grid={"initial.x": [1, -1]}), "population cannot be negative"),
    (fear(params={"r": np.nan}), "r is nan"),
    (fear(params={"r": "12"}), "without quotes"),
    (fear(params={"r": 10**400}), "too large"),
    (fear(params={"r": [1, 2]}), r"sweep it in \[grid\]"),
    (fear(params={"x": 1}), r"\[initial\]"),
    (fear(initial={"k": 1}), r"\[params\]"),
    (fear(initial={"y": -1}), r"\[initial\] y is -1, but a population"),
    (fear(solver={"rtoll": 1}), 'Did you mean "rtol"'),
    (fear(solver={"rtol": 0}), "rtol is 0"),
    (fear(solver={"method": 5}), "method is 5"),
    (fear(solver={"max_steps": 0}), "max_steps is 0"),
    (fear(noise={"paths": 0}), "paths is 0"),
    (fear(noise={"seed": -1}), "seed is -1"),
    (fear(starts={"count": 8}), "no box"),
    (fear(starts={"cont": 8}), 'Did you mean "count"'),
    (fear(starts={"x": [2, 1]}), "low below high"),
    (fear(starts={"x": [-1, 1]}), r"\[starts\] x reaches -1"),
    ({"model": "food_chain", "params": {"sigma1": -1}}, "noise level cannot be negative"),
    ({"model": greek, "grid": {"T": span()}}, "forcing period must be above 0"),
    ({"model": greek, "grid": {"period": [1]}}, "Rename the parameter"),
    ({"model": greek, "grid": {"state": [1]}}, "Rename the parameter"),
]


@pytest.mark.parametrize(("given", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_the_place_and_the_fix(given, message):
    with pytest.raises(InputError, match=message):
        read_grid(given)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "fear.toml").touch()
    with pytest.raises(InputError, match="Did you mean .*fear.toml"):
        read_grid(tmp_path / "faer.toml")
    with pytest.raises(InputError, match="is a folder"):
        read_grid(tmp_path)


def test_every_name_in_a_result_is_kept_from_the_axes():
    grid = read_grid(FULL | {"grid": {"initial.x": [1]}})
    assert fields(grid).keys() <= RESULT_NAMES


def test_a_model_stands_for_its_one_cell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(
        "import sweeps\n@sweeps.model(states={'x': 1}, params={'k': 2})\n"
        "def decay(t, u, p):\n    return 1 - p.k * u.x\n"
    )
    (tmp_path / "m.ode").write_text("x'=1-k*x\npar k=2\n")
    for given in ("m.py:decay", "m.py", "m.ode", tmp_path / "m.ode", "fear", greek):
        assert read_grid(given).spec == read_grid({"model": given}).spec
    [root] = sweeps.equilibria("m.py:decay", set={"k": 4})
    assert root["state"] == pytest.approx({"x": 0.25})
    (tmp_path / "fear").write_text('model = "m.ode"')  # a grid file comes before a built-in
    assert read_grid("fear").model.name == "m"
    with pytest.raises(InputError, match='m.py has no @model named "decy". Did you mean "decay"'):
        read_grid("m.py:decy")
    with pytest.raises(InputError, match="plain function"):
        read_grid(greek.function)
