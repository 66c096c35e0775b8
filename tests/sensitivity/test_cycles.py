"""Sensitivities of cycles, against formulas."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps import InputError, at, model, when
from sweeps.analysis.sensitivity.derivatives import MaskReason
from tests.analysis import examples
from tests.analysis.examples import span


def circling(t, u, p):
    """A circle of radius sqrt(a) about x = c, at the frequency w + a."""
    x, y = u.x - p.c, u.y
    r = x**2 + y**2
    return (p.a - r) * x - (p.w + r) * y, (p.a - r) * y + (p.w + r) * x, *[r] * (len(u) - 2)


_PARAMS = {"a": 1, "w": 2, "c": 3}
circle = model(states={"x": 3.5, "y": 0}, params=_PARAMS, signed=True)(circling)


@model(states={"x": 0.3}, params={"r": 3.2, "h": 1}, discrete=True)
def logistic(t, u, p):
    return p.r * p.h * u.x * (1 - u.x)


def test_maps_of_the_period_the_range_and_the_mean(tmp_path):
    grid = {"model": circle, "grid": {"a": [1, -0.5, 0.5, 1.5], "w": span(1, 2, 3)}}
    maps = sweeps.sensitivity(grid, tmp_path, of="period")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "sensitivity_period.zarr", chunks=None), maps)
    a = maps["a"].where(maps["a"] > 0)
    assert (maps["reason"] == xr.where(a > 0, MaskReason.NONE, MaskReason.NOT_FOUND)).all()
    np.testing.assert_allclose(maps["period"], 2 * np.pi / (a + maps["w"]))
    by_w = maps.sel(parameter="w")
    np.testing.assert_allclose(by_w["derivative"], -2 * np.pi / (a + maps["w"]) ** 2, rtol=1e-6)
    np.testing.assert_allclose(by_w["elasticity"], -1 / (a / maps["w"] + 1), rtol=1e-6)
    ranges = sweeps.sensitivity(grid, of="range", by="a").sel(state="x", w=1.5, parameter="a")
    np.testing.assert_allclose([ranges["range"], ranges["derivative"]], [2 * a**0.5, a**-0.5], 1e-6)
    for of, value, by_a in (("mean", 3, 0), ("min", 2, -0.5), ("max", 4, 0.5)):
        study = sweeps.sensitivity({"model": circle}, of=of)
        assert study[of]["x"] == pytest.approx(value)
        assert study["derivative"]["x"] == pytest.approx({"a": by_a, "w": 0, "c": 1}, abs=1e-6)
        json.dumps(study, allow_nan=False)


@pytest.mark.slow
def test_a_forced_cycle():
    @model(states={"x": 0}, params={"A": 2, "T": 5, "k": 1}, signed=True, forcing_period="T")
    def driven(t, u, p):
        return 1 + p.A * jnp.sin(2 * jnp.pi * t / p.T) - p.k * u.x

    maps = sweeps.sensitivity({"model": driven, "grid": {"T": [4, 5, 6]}}, of="range")
    omega = 2 * np.pi / maps["T"].values
    share = 1 / (1 + omega**2)
    np.testing.assert_allclose(maps["range"].squeeze(), 4 * share**0.5, rtol=1e-6)
    np.testing.assert_allclose(maps["elasticity"].squeeze().T, [share**0, 1 - share, -share], 1e-6)
    study = sweeps.sensitivity({"model": driven}, of="period")
    assert study["derivative"]["period"] == pytest.approx({"A": 0, "T": 1, "k": 0}, abs=1e-8)


@pytest.mark.slow
def test_the_cycles_of_a_map_and_their_doubling():
    maps = sweeps.sensitivity({"model": logistic, "grid": {"r": [2.5, 3.1, 3.3]}}, of="mean")
    r = maps["r"].where(maps["r"] > 3)
    np.testing.assert_allclose(maps["mean"].squeeze(), (r + 1) / (2 * r))
    np.testing.assert_allclose(maps["derivative"].sel(parameter="r").squeeze(), -0.5 / r**2)
    grid = {"model": logistic, "grid": {"r": [2.8, 3.5]}}
    points = sweeps.sensitivity(grid, of="bifurcation", cycles=True)["points"]
    derivatives = [point["derivative"]["r"]["h"] for point in points]
    assert derivatives == pytest.approx([-3, -1 - 6**0.5], rel=1e-6)


@pytest.mark.slow
def test_a_fold_of_cycles():
    @model(states={"x": 1, "y": 0}, params={"a": 0, "b": 2, "w": 1}, signed=True)
    def bautin(t, u, p):
        """Its cycles meet at a = -b^2 / 4, where their frequency is w + b / 2."""
        r = u.x**2 + u.y**2
        growth = p.a + p.b * r - r**2
        return growth * u.x - (p.w + r) * u.y, growth * u.y + (p.w + r) * u.x

    grid = {"model": bautin, "grid": {"a": [-1.5, 0.5]}}
    study = sweeps.sensitivity(grid, of="bifurcation", cycles=True)
    fold, hopf = study["points"]
    assert (fold["kind"], hopf["kind"]) == ("cycle_fold", "hopf")
    assert fold["derivative"]["a"] == pytest.approx({"b": -1, "w": 0}, abs=1e-6)
    assert fold["derivative"]["period"] == pytest.approx({"b": -np.pi / 4, "w": -np.pi / 2}, 1e-5)
    json.dumps(study, allow_nan=False)


@pytest.mark.slow
def test_a_delayed_cycle_against_its_neighbours():
    grid = {"model": examples.mackey_glass, "grid": {"tau": [0.999, 1, 1.001]}}
    maps = sweeps.sensitivity(grid, of="mean", by="tau").squeeze()
    derivative = (maps["mean"][2] - maps["mean"][0]) / 0.002
    assert float(maps["derivative"][1]) == pytest.approx(float(derivative), rel=1e-4)


@pytest.mark.slow
def test_a_tally_and_a_kick_leave_the_period_as_it_is():
    kick = at(3, lambda t, u, p: {"y": 1})
    states = {"x": 3, "y": 0, "sum": 0}
    kicked = model(states=states, params=_PARAMS, signed=True, events=[kick])(circling)
    study = sweeps.sensitivity({"model": kicked}, of="range", by="a")
    assert study["period"] == pytest.approx(2 * np.pi / 3) and study["range"]["sum"] is None
    assert study["derivative"] == dict.fromkeys("xy", {"a": pytest.approx(1)})


def test_a_cycle_through_events_is_refused():
    reset = when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0})
    neuron = model(states={"v": 0}, params={"I": 2}, events=[reset])(lambda t, u, p: p.I - u.v)
    with pytest.raises(InputError, match="has events"):
        sweeps.sensitivity({"model": neuron}, of="period")
