import json
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import InputError, model
from tests.analysis import examples
from tests.analysis.examples import assert_matches, by_id, papers, span, states

RANGES = {
    "k": (0, 12), "l": (0, 6), "beta": (0.1, 60), "k1": (0, 2.5), "k2": (0, 0.5), "h": (0, 0.4),
    "alpha": (0, 12), "tau": (0, 0.5), "s": (1e-5, 0.005), "m1": (0, 1), "m2": (0, 1),
}  # fmt: skip


def along(system, name, start, stop, **params):
    return sweeps.bifurcations(
        {"model": system, "grid": {name: span(start, stop)}, "params": params}
    )


@cache
def _diagram(system, name, fixed):
    return along(system, name, *RANGES[name], **dict(fixed))


def nearest(entry, kind, value):
    fixed = tuple(item for item in entry["params"].items() if item[0] != entry["vary"])
    points = [p for p in _diagram(entry["model"], entry["vary"], fixed) if p["kind"] == kind]
    return [point for point in points if point["value"] == pytest.approx(value, rel=1e-6)]


def values(points, kind):
    return [point["value"] for point in points if point["kind"] == kind]


@pytest.mark.parametrize("entry", papers("hopf"), ids=by_id)
def test_hopf_points_of_the_papers(entry):
    true = entry["true"]
    (got,) = nearest(entry, "hopf", true["value"])
    assert_matches(entry, [got["value"], got["omega"]], [true["value"], true["omega"]])
    assert_matches(entry, states(got), true["state"])
    assert got["stable_side"] == true["stable_side"]


@pytest.mark.parametrize("entry", papers("first_lyapunov"), ids=by_id)
def test_first_lyapunov_coefficients_of_the_papers(entry):
    (got,) = nearest(entry, "hopf", entry["params"][entry["vary"]])
    assert_matches(entry, got["l1"], entry["true"]["l1"])
    assert got["criticality"] == entry["true"]["criticality"]


@pytest.mark.parametrize("entry", papers("transcritical"), ids=by_id)
def test_transcritical_points_of_the_papers(entry):
    true = entry["true"]
    (got,) = [
        point
        for point in nearest(entry, "transcritical", true["value"])
        if point["invader"] == true["species"] and np.allclose(states(point), true["state"])
    ]
    assert_matches(entry, [got["value"], *states(got)], [true["value"], *true["state"]])
    assert got["invades"] == true["invades"]


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-4, 1e-9, 1e9), (1e3, 1e9, 1e5)])
def test_harvested_prey_in_any_units(units):
    points = along(examples.harvested, "q", 0, 1, **dict(zip(("pace", "ux", "uy"), units)))  # noqa: B905
    assert [point["kind"] for point in points] == ["transcritical", "hopf", "transcritical", "fold"]
    expected = [0.6, 0.671594, 0.821904, 0.832929]
    assert [point["value"] for point in points] == pytest.approx(expected, abs=1e-6)
    assert not points.notes
    assert all((branch.states >= 0).all() for branch in points.branches)
    json.dumps(points, allow_nan=False)


def test_bazykin():
    points = along(examples.bazykin, "a", 0, 1.2)
    assert values(points, "hopf") == pytest.approx([0.01020625, 0.9797938], abs=1e-7)
    assert values(points, "transcritical") == pytest.approx([0.99], abs=1e-10)


@pytest.mark.slow
def test_hastings_powell():
    points = along(examples.hastings_powell, "b", 1.5, 3)
    (hopf,) = [p for p in points if p["kind"] == "hopf" and p["changes_stability"]]
    assert hopf["value"] == pytest.approx(2.1137865, abs=1e-7)


def test_co_oxidation():
    points = along(examples.co_oxidation, "q", 0.5, 2)
    assert values(points, "hopf") == pytest.approx([1.040991, 1.051558], abs=1e-6)
    assert values(points, "fold") == pytest.approx([1.042049, 1.052200], abs=1e-6)
    scaled = sorted(p["l1"] * p["omega"] for p in points if p["kind"] == "hopf")
    assert scaled == pytest.approx([4.33, 10.70], abs=0.01)


def test_lorenz():
    pitchfork, *hopfs = along(examples.lorenz, "r", 0, 30)
    assert (pitchfork["kind"], pitchfork["value"]) == ("branch", pytest.approx(1, abs=1e-9))
    assert [hopf["value"] for hopf in hopfs] == pytest.approx([470 / 19] * 2, abs=1e-9)
    assert [hopf["criticality"] for hopf in hopfs] == ["subcritical"] * 2


def test_mackey_glass():
    points = along(examples.mackey_glass, "tau", 0, 4)
    omega = np.sqrt(15)
    expected = (np.arccos(-1 / 4) + 2 * np.pi * np.arange(3)) / omega
    assert values(points, "hopf") == pytest.approx(expected, abs=1e-10)
    assert [point["changes_stability"] for point in points] == [True, False, False]
    assert (points[0]["omega"], points[0]["criticality"]) == (pytest.approx(omega), "supercritical")


def test_a_branch_is_followed_round_both_folds():
    points = along(examples.cubic, "a", -1, 1)
    assert values(points, "fold") == pytest.approx(np.array([-2, 2]) / 27**0.5, abs=1e-10)
    (branch,) = points.branches
    middle = (branch.states[1:, 0] + branch.states[:-1, 0]) / 2
    np.testing.assert_array_equal(branch.stable, np.abs(middle) > 3**-0.5)


def test_a_closed_branch():
    points = along(examples.cubic, "a", -3, 3, e=-1, b=0, c=-1, d=0)
    assert values(points, "fold") == pytest.approx([0, 1], abs=1e-10)
    assert len(points.branches) == 1


def test_invasion_under_a_conserved_total_and_by_stages():
    (epidemic,) = along(examples.sis, "b", 0.2, 3)
    assert (epidemic["invader"], epidemic["value"]) == ("I", pytest.approx(1, abs=1e-10))
    (species,) = along(examples.stages, "b", 0, 3)
    assert (species["invader"], species["value"]) == ("J, A", pytest.approx(0.75, abs=1e-10))


def test_two_hopf_points_closer_than_a_step():
    @model(states={"x": 0.1, "y": 0.1}, params={"a": 0}, signed=True)
    def bubble(t, u, p):
        growth = 1e-6 - (p.a - 0.3) ** 2 - u.x**2 - u.y**2
        return jnp.array([growth * u.x - u.y, growth * u.y + u.x])

    points = along(bubble, "a", -5, 5)
    assert values(points, "hopf") == pytest.approx([0.299, 0.301], abs=1e-10)
    assert [point["l1"] for point in points] == pytest.approx([-2, -2])


def test_only_the_range_of_the_axis_matters():
    def invasions(axis):
        return values(
            sweeps.bifurcations({"model": "refuge", "grid": {"m1": axis}}), "transcritical"
        )

    assert invasions([0.9, 0.1, 0.5]) == invasions(span(0.1, 0.9, 500))
    assert invasions([0.1, 0.9])[:2] == pytest.approx([0.6, 0.60571379814791], abs=1e-10)


def test_the_wrong_number_of_axes_is_refused_with_the_fix():
    with pytest.raises(InputError, match=r"\[grid\]"):
        sweeps.bifurcations({"model": "fear"})
    with pytest.raises(InputError, match="--set s=VALUE"):
        sweeps.bifurcations({"model": "fear", "grid": dict.fromkeys("kls", [1, 2])})
