"""Totals and faces come from the model's structure, in whatever units it is written."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import model
from sweeps.analysis.grids import open_grid
from sweeps.steady.building import system_of, with_conserved_totals


@model(states={"a": 0.1, "h": 5}, params={"m": 0.1, "unit": 1})
def runaway(t, u, p):
    burnt = u.a * jnp.exp(u.h / p.unit)
    return p.m * p.unit - 0.05 * burnt, burnt - u.h


@model(states={"x": 1, "y": 0}, params={"K": 1, "edge": 50, "trickle": 0})
def overflow(t, u, p):
    return p.K - u.x, jnp.maximum(u.x - p.edge, 0) + p.trickle - u.y


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_large_shared_term_is_no_conservation_law(unit):
    grid = {"model": runaway, "grid": {"m": {"start": 0.02, "stop": 0.3, "num": 8}}}
    bifurcations = sweeps.bifurcations(
        grid, set={"unit": unit, "initial.a": 0.1 * unit, "initial.h": 5 * unit}
    )
    assert [point["kind"] for point in bifurcations] == ["hopf", "hopf"]
    assert [point["value"] for point in bifurcations] == pytest.approx(
        [0.0579700592, 0.2069967040], 1e-8
    )
    assert not any("conserves" in note for note in bifurcations.notes)


@pytest.mark.parametrize(
    ("params", "x", "y"),
    [
        ({"K": 1}, 1, 0),
        ({"K": 60}, 60, 10),
        ({"K": 0.01, "edge": 0.1}, 0.01, 0),
        ({"K": 3e12, "edge": 1e12}, 3e12, 2e12),
        ({"trickle": 1e-12}, 1, 1e-12),
        ({"trickle": 1e-200}, 1, 1e-200),
    ],
)
def test_a_population_is_absent_just_where_its_inflow_is_off(params, x, y):
    (only,) = sweeps.equilibria({"model": overflow}, set=params)
    assert only["state"] == pytest.approx({"x": x, "y": y}, rel=1e-9, abs=0)


def test_a_branch_leaves_its_face_where_an_inflow_starts():
    bifurcations = sweeps.bifurcations(
        {"model": overflow, "grid": {"K": {"start": 1, "stop": 100, "num": 8}}}
    )
    assert len(bifurcations.branches) == 2
    for branch in bifurcations.branches:
        assert branch.states[:, 1] == pytest.approx(np.maximum(branch.values - 50, 0), abs=1e-6)
    assert any("K = 50, where an inflow to y starts" in note for note in bifurcations.notes)


@pytest.mark.parametrize("trickle", [1e-30, 1e-200])
def test_a_branch_with_a_tiny_inflow(trickle):
    grid = {"model": overflow, "grid": {"K": {"start": 1, "stop": 10, "num": 8}}}
    (branch,) = sweeps.bifurcations(grid, set={"trickle": trickle}).branches
    assert branch.values[[0, -1]] == pytest.approx([1, 10])
    assert branch.states[:, 1] == pytest.approx(trickle, abs=0, rel=1e-6)


@pytest.mark.parametrize(("supply", "present"), [(1, ["x"]), (60, ["x", "y"])])
def test_a_sensitivity_on_either_side_of_the_threshold(supply, present):
    study = sweeps.sensitivity({"model": overflow}, set={"K": supply})
    assert study["present"] == present


@model(states={"S": 0.9, "I": 0.1, "R": 0}, params={"b": 3, "V": 1, "leak": 0})
def epidemic(t, u, p):
    """It conserves S + I + V R."""
    infected = p.b * u.S * u.I / (u.S + u.I + p.V * u.R)
    return p.V * u.R - infected - p.leak * u.S, infected - u.I, u.I / p.V - u.R


@pytest.mark.parametrize("total", [1e-12, 1, 1e12])
@pytest.mark.parametrize("volume", [1e-6, 1, 1e6])
def test_a_total_in_other_units(total, volume):
    start = {"initial.S": 0.8 * total, "initial.I": 0.1 * total, "initial.R": 0.1 * total / volume}
    free, endemic = sweeps.equilibria({"model": epidemic}, set={"V": volume} | start)
    assert list(free["state"].values()) == pytest.approx([total, 0, 0], rel=1e-12, abs=0)
    shares = np.array(list(endemic["state"].values())) * [1, 1, volume] / total
    assert shares == pytest.approx(1 / 3) and endemic["stable"]


def test_a_leak_that_is_swept_from_zero_leaves_no_total():
    grid = {"model": epidemic, "grid": {"leak": {"start": 0, "stop": 1e-20, "num": 2}}}
    grid = open_grid(grid, None, "a test")
    assert with_conserved_totals(system_of(grid)).num_totals == 1
    assert with_conserved_totals(system_of(grid), grid.axes).num_totals == 0
