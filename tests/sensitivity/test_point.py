import json

import numpy as np
import pytest

import sweeps
from sweeps import AnalysisError, InputError
from tests.analysis import examples
from tests.analysis.examples import assert_matches, at_point, by_id, papers, span


def assert_derivatives(study, quantity, value_at, names, rel=1e-6):
    """Compare with central differences of `value_at(name, value)`."""
    for name in names:
        at = study["params"][name]
        below, above = (value_at(name, at * (1 + step)) for step in (-1e-5, 1e-5))
        derivative = (above - below) / (2e-5 * at)
        assert study["derivative"][quantity][name] == pytest.approx(derivative, rel=rel)
        relative = derivative * at / ((above + below) / 2)
        assert study["elasticity"][quantity][name] == pytest.approx(relative, rel=rel)


@pytest.mark.parametrize("entry", papers("sensitivity"), ids=by_id)
def test_sensitivities_of_the_papers(entry):
    if entry["model"] == "delayed_predator":
        fixed = {name: value for name, value in entry["params"].items() if name != "tau"}
        grid = {"model": entry["model"], "params": fixed, "grid": {"tau": span(0, 0.09)}}
        (hopf,) = sweeps.sensitivity(grid, of="bifurcation")["points"]
        got = hopf["derivative"]["tau"]["d"]
    else:
        study = sweeps.sensitivity(at_point(entry))
        got = [derivatives[entry["vary"]] for derivatives in study["derivative"].values()]
        json.dumps(study, allow_nan=False)
    assert_matches(entry, got, entry["true"]["derivative"])


@pytest.mark.parametrize(
    ("system", "params", "state", "names"),
    [
        ("fear", {"k": 2.5, "tau": 0.01}, "y", ["k", "d", "r"]),
        (examples.plankton, {}, "N", ["g", "q"]),
        (examples.harvested, {"pace": 1e-4, "ux": 1e-9, "uy": 1e9}, "y", ["q", "c", "uy"]),
    ],
)
def test_equilibrium_and_margin_against_finite_differences(system, params, state, names):
    grid = {"model": system, "params": params}

    def moved(name, value):
        return sweeps.sensitivity(grid, set={name: value})

    assert_derivatives(
        sweeps.sensitivity(grid), state, lambda *at: moved(*at)["state"][state], names
    )
    names = [*names[:2], *params.keys() & {"tau", "pace"}]
    margin = sweeps.sensitivity(grid, of="margin")
    assert_derivatives(margin, "margin", lambda *at: moved(*at)["margin"], names)


@pytest.mark.parametrize(
    ("system", "axis", "name", "kinds"),
    [
        (examples.harvested, {"q": span(0.5, 0.9)}, "c", {"hopf", "fold", "transcritical"}),
        (examples.plankton, {"g": span(0.5, 3)}, "q", {"hopf", "transcritical"}),
        (examples.mackey_glass, {"n": span(10, 20)}, "tau", {"hopf"}),
    ],
)
def test_bifurcations_against_finite_differences(system, axis, name, kinds):
    grid, at = {"model": system, "grid": axis}, system.params[name]
    points = sweeps.sensitivity(grid, of="bifurcation")["points"]
    below, above = (sweeps.bifurcations(grid, set={name: at + step}) for step in (-1e-5, 1e-5))
    assert {point["kind"] for point in points} == kinds
    for point, low, high in zip(points, below, above, strict=True):
        for key, derivatives in zip(("value", "omega"), point["derivative"].values(), strict=False):
            derivative = (high[key] - low[key]) / 2e-5
            assert derivatives[name] == pytest.approx(derivative, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("system", "params", "names", "period"),
    [
        ("fear", {"k": 2.5, "tau": 0.03}, ["k", "tau"], 3.62304),
        ("refuge", {"s": 1e-5, "m2": 0.8}, ["s"], 1601),
    ],
)
@pytest.mark.slow
def test_period_against_finite_differences(system, params, names, period):
    def at(**values):
        return sweeps.sensitivity({"model": system, "params": params}, of="period", set=values)

    study = at()
    assert study["period"] == pytest.approx(period, rel=1e-5)
    assert_derivatives(study, "period", lambda name, value: at(**{name: value})["period"], names)


def test_no_period_without_a_cycle():
    with pytest.raises(AnalysisError, match="equilibrium, not a limit cycle"):
        sweeps.sensitivity({"model": "refuge"}, of="period", set={"m2": 0.8})


def test_the_equilibrium_that_is_meant():
    lost = sweeps.sensitivity({"model": "two_predators"}, set={"k": 12})
    assert (lost["present"], lost["stable"]) == (["x", "y"], True)
    assert "nobody can invade" in lost["notes"][0]
    assert lost["derivative"]["z"]["k"] == 0 and lost["elasticity"]["z"]["k"] is None
    alone = sweeps.sensitivity({"model": "two_predators"}, present="x", by="r, beta")
    assert alone["derivative"]["x"] == pytest.approx({"r": 1, "beta": -11})
    sides = [sweeps.sensitivity({"model": examples.cubic, "initial": {"x": x}}) for x in (-0.2, 3)]
    assert [side["state"]["x"] for side in sides] == pytest.approx([-1, 1])


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"model": "refuge"}, {}, "singular"),
        ({"model": "refuge", "params": {"gamma": 0}}, {}, "singular"),
        ({"model": "two_predators", "params": {"k": 12}}, {"present": "x,y,z"}, "no equilibrium"),
        ({"model": examples.cubic, "params": {"a": 1, "b": 0, "c": 1, "d": 0}}, {}, "no equil"),
        ({"model": "food_chain"}, {"of": "margin", "present": []}, "corner"),
    ],
)
def test_a_failure_is_never_a_number(grid, options, words):
    with pytest.raises(AnalysisError, match=words):
        sweeps.sensitivity(grid, **options)


def test_a_branch_point_has_no_derivative():
    study = sweeps.sensitivity({"model": examples.lorenz, "grid": {"r": [0, 30]}}, of="bifurcation")
    pitchfork, hopf, _ = study["points"]
    assert pitchfork["derivative"] is None and "singular" in study["notes"][0]
    sigma, b = 10, 8 / 3
    derivative = sigma * (2 * sigma + 2) / (sigma - b - 1) ** 2
    np.testing.assert_allclose(hopf["derivative"]["r"]["b"], derivative)


@pytest.mark.parametrize(
    ("axes", "options", "words"),
    [
        ({}, {"of": "peroid"}, 'Did you mean "period"'),
        ({}, {"by": "k,alpah"}, 'Did you mean "alpha"'),
        ({}, {"present": "w"}, "not a state"),
        ({}, {"sobol": True}, "needs an axis"),
        ({"k": span(0, 1, 300), "l": span(0, 1, 300)}, {"of": "period"}, "Lower num"),
        ({}, {"of": "period", "cycles": True}, "goes with --of bifurcation"),
        ({"k": [0, 1], "l": [0, 1]}, {"of": "bifurcation"}, "--set l=VALUE"),
        ({"k": [0, 1]}, {"sobol": True, "samples": 1000}, "power of two"),
        ({"k": span(0, 1, 4000), "l": span(0, 1, 4000)}, {}, "--by"),
    ],
)
def test_bad_questions_are_refused_with_the_fix(axes, options, words):
    with pytest.raises(InputError, match=words):
        sweeps.sensitivity({"model": "fear", "grid": axes}, **options)


@pytest.mark.slow
def test_the_period_of_a_cycle_with_a_total_that_a_parameter_weighs():
    @sweeps.model(states={"N": 2, "P": 1, "Z": 0.5}, params={"g": 1, "V": 2})
    def plankton(t, u, p):
        """It conserves N + P + V Z."""
        taken, grazed = u.N * u.P / (1 + u.N), p.g * u.P * u.Z / (1 + u.P)
        return 0.2 * p.V * u.Z - taken, taken - p.V * grazed, grazed - 0.2 * u.Z

    def at(**values):
        return sweeps.sensitivity({"model": plankton}, of="period", set=values)

    assert_derivatives(
        at(), "period", lambda name, value: at(**{name: value})["period"], ["g", "V"]
    )
