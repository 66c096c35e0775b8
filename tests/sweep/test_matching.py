import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps import model
from sweeps.cells import blank_outcome
from sweeps.grid import read_grid
from sweeps.labels import Label, Reason
from sweeps.store.writing import DiskStore
from sweeps.sweep.matching import Catalogue
from tests.sweep.painting import Stop, stop_after_writes


@model(states={"x": 1.0, "y": 1.0}, params={"a": 0.0, "b": 0.0, "c": 0.0}, signed=("x",))
def half_signed(t, u, p):
    return -u.x, -u.y


def identify(kind, means, *, width=0.0, unit=1.0, **others):
    """The numbers of attractors of one kind with these means of (x, y)."""
    means = np.array(means, float).T
    outcome = blank_outcome(2, means.shape[1])
    outcome |= {"state_mean": means * unit}
    outcome |= {"state_min": (means - width / 2) * unit, "state_max": (means + width / 2) * unit}
    for name, value in ({"attractor": kind, "survives": True} | others).items():
        outcome[name][:] = value
    grid = read_grid({"model": half_signed, "initial": {"x": unit, "y": unit}})
    return Catalogue(grid).identify(outcome).tolist()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_equilibria_match_in_any_units(unit):
    means = [(1e-17, 1), (-3e-16, 1 + 1e-9), (1e-3, 1), (0, 1.01), (0, 1e-12), (0, 1e-14)]
    assert identify(Label.EQUILIBRIUM, means, unit=unit) == [0, 0, 1, 2, 3, 4]


def test_cycles_differ_by_period_or_amplitude():
    means, width = [(0, 9)] * 4, np.array([2, 2.001, 2, 3])
    assert identify(Label.LIMIT_CYCLE, means, width=width, period=[5, 5.001, 10, 5]) == [0, 0, 1, 2]


def test_chaos_allows_for_sampling_error_but_not_for_a_mirror_image():
    means = [(5, 20), (5.8, 19.5), (-5, 20)]
    assert identify(Label.CHAOS, means, width=np.array([10, 12, 10])) == [0, 0, 1]


def test_kind_and_survivors_count_but_the_remains_of_a_lost_population_do_not():
    means, survives = [(1, 1e-30), (1, 1e-90), (1, 1e-30)], [[1, 1, 1], [0, 0, 1]]
    assert identify(Label.EQUILIBRIUM, means, survives=survives) == [0, 0, 1]
    kinds = [Label.TORUS, Label.UNDECIDED, Label.DIVERGED, Label.CHAOS]
    assert identify(kinds, [(1, 1)] * 4) == [0, -1, -1, 1]


def test_a_neutral_family_counts_once():
    assert identify(Label.EQUILIBRIUM, [(1, 1), (2, 3)], reason=Reason.NEUTRAL) == [0, 0]


@pytest.mark.parametrize("refine", [False, True])
def test_attractors_are_numbered_alike_in_every_block_and_after_resuming(
    painter, tmp_path, monkeypatch, refine
):
    axes = {"initial.x": np.linspace(1, -2, 401), "initial.y": np.linspace(1, 2, 300)}
    given = {"model": half_signed, "grid": axes, "refine": refine}
    whole = sweeps.run(given)
    assert (whole.attractor_id == (whole.initial_x < 0)).all()
    stop_after_writes(monkeypatch, DiskStore, "write", 1)
    with pytest.raises(Stop):
        sweeps.run(given, tmp_path)
    xr.testing.assert_identical(sweeps.run(given, tmp_path).load(), whole)


def test_a_parameter_axis_has_no_attractor_id(painter):
    assert "attractor_id" not in sweeps.run(
        {"model": half_signed, "grid": {"initial.x": [1, 2], "a": [0, 1]}}
    )
