"""The reference map and the entries of papers.json that have no noise, with default settings."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from sweeps.cells import Settings
from sweeps.engine.classify import classify
from sweeps.engine.trajectory import trajectory
from tests.engine.support import DATA, PAPERS, builtin, cells_of, kinds, named, verdicts

KINDS = {"equilibrium": "equilibrium", "cycle": "limit_cycle", "chaos": "chaos"}


def entries(check):
    chosen = [entry for entry in PAPERS if entry["check"] == check]
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry["id"])


@cache
def batch(name):
    model = builtin(name)
    wanted = ("attractor", "largest_lyapunov")
    chosen = [entry for entry in PAPERS if entry["model"] == name and entry["check"] in wanted]
    found = named(model, classify(model, cells_of(model, chosen), Settings()))
    return {entry["id"]: cell for entry, cell in zip(chosen, found, strict=True)}


@pytest.mark.parametrize("name", ["fear", "two_predators"])
def test_every_cell_of_the_fear_map(name):
    true = pd.read_csv(DATA / "fear_map.csv")
    found = verdicts(builtin(name), k=true.k.values, l=true.l.values)
    assert kinds(found) == true.attractor.tolist()
    assert [" ".join(cell.survivors) for cell in found] == true.survivors.tolist()
    np.testing.assert_allclose([cell.period for cell in found], true.period, rtol=1e-3)
    highest = true[["max_x", "max_y", "max_z"]]
    np.testing.assert_allclose([cell.state_max for cell in found], highest, rtol=1e-3)


@entries("attractor")
def test_attractors(entry):
    cell, true = batch(entry["model"])[entry["id"]], entry["true"]
    assert (cell.attractor, cell.survivors) == (KINDS[true["kind"]], true["survivors"])
    lost = len(true["survivors"]) < len(true["min"])
    assert cell.regime == ("extinction" if lost else cell.attractor)
    rtol = {"equilibrium": 1e-9, "cycle": 1e-3, "chaos": 2 * entry["tolerance"]["rel"]}
    np.testing.assert_allclose(cell.state_max, true["max"], rtol=rtol[true["kind"]])
    if true["kind"] == "cycle":
        assert cell.period == pytest.approx(true["period"], rel=1e-3)
        np.testing.assert_allclose(cell.state_min, true["min"], rtol=1e-2)
        if peaks := entry["info"].get("maxima_per_period"):
            assert cell.peaks.tolist() == peaks
    for name, rate in (entry["info"].get("invasion_rates") or {}).items():
        row = list(builtin(entry["model"]).states).index(name)
        assert cell.growth_rate[row] == pytest.approx(rate, abs=1e-6)


@entries("largest_lyapunov")
def test_exponents(entry):
    cell = batch(entry["model"])[entry["id"]]
    allowed = entry["tolerance"]["abs"] + 3 * np.nan_to_num(cell.lyapunov_error)
    assert abs(cell.lyapunov - entry["true"]["value"]) <= allowed


@entries("period_doubling")
def test_the_least_period_doubles_where_it_should(entry):
    true = entry["true"]
    params = entry["params"] | {entry["vary"]: true["value"] * np.array([0.99, 1.01])}
    short, long = sorted(cell.period for cell in verdicts(builtin(entry["model"]), **params))
    assert (short, long) == pytest.approx([true["period"], 2 * true["period"]], rel=1e-2)


@entries("interval")
def test_intervals_of_the_refuge_tables(entry):
    model, true = builtin(entry["model"]), entry["true"]
    inside = np.linspace(true["lower"], true["upper"], 7)[1:-1]
    for cell in verdicts(model, **entry["params"] | {entry["vary"]: inside}):
        assert (cell.attractor, cell.survivors) == (KINDS[true["kind"]], true["survivors"])


@entries("state_at_time")
def test_trajectories(entry):
    model, true = builtin(entry["model"]), entry["true"]
    states = trajectory(model, cells_of(model, [entry]), Settings(rtol=1e-11), [true["t"]])
    np.testing.assert_allclose(states.ravel(), true["state"], rtol=1e-5)


@pytest.mark.slow
def test_fear_is_the_refuge_model_under_other_names():
    refuge, crowding = builtin("refuge"), np.array([1e-4, 9e-4, 9e-4, 1e-2])
    own = refuge.params | {"s": crowding, "m1": np.array([0.3, 0.603, 0.7, 0.3])}
    names = {
        "r": "b", "alpha": "d", "k": "e1", "l": "e2", "p": "b1", "q": "b2", "m": "alpha1",
        "n": "alpha2", "b": "lambda3", "c": "lambda4", "d": "c1", "h": "c2",
        "s": "s", "m1": "m1", "m2": "m2", "gamma": "gamma",
    }  # fmt: skip
    renamed = {ours: own[theirs] for ours, theirs in names.items()}
    renamed |= dict.fromkeys(("delta", "rho", "sigma", "mu"), 0) | dict.fromkeys("xyz", 70)
    pairs = list(zip(verdicts(builtin("fear"), **renamed), verdicts(refuge, **own), strict=True))
    assert len({tuple(cell.survives) for cell, _ in pairs}) == 4
    for ours, theirs in pairs:
        assert (ours.attractor, list(ours.survives)) == (theirs.attractor, list(theirs.survives))
        np.testing.assert_allclose(ours.state_mean, theirs.state_mean, rtol=1e-4)


def test_a_predator_is_not_lost_because_its_troughs_deepen_at_first():
    params = {
        "b": 0.493, "d": 0.186, "s": 0.000105, "b1": 0.0649, "alpha1": 0.00111, "b2": 0.0661,
        "alpha2": 0.00129, "gamma": 0.00236, "c1": 0.0935, "c2": 0.104, "e1": 0.00359,
        "e2": 0.00398, "lambda3": 0.198, "lambda4": 0.0517, "m1": 0.301, "m2": 0.512,
    }  # fmt: skip
    (cell,) = verdicts(builtin("refuge"), **params)
    assert (cell.attractor, cell.survivors) == ("limit_cycle", ["N", "P1"])


def test_cells_very_near_a_transcritical_point_are_decided_without_waiting():
    (entry,) = (entry for entry in PAPERS if entry["id"] == "two_predators.z_lost_k")
    k = entry["true"]["value"] * (1 + np.array([-1e-5, 1e-5]))
    kept, lost = verdicts(builtin("two_predators"), **entry["params"] | {"k": k})
    assert (kept.regime, lost.regime) == ("equilibrium", "extinction")
    assert max(kept.steps, lost.steps) < 10_000
