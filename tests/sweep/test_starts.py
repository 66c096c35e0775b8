import numpy as np
import pytest

import sweeps
from sweeps.cells import blank_outcome
from sweeps.grid import read_grid
from sweeps.labels import Label
from sweeps.sweep.starts import cells_of_runs, runs_of_cells
from tests.engine.outside import harvested, lorenz, lorenz84
from tests.engine.support import PAPERS
from tests.sweep.painting import grid

COUNTS = [entry for entry in PAPERS if entry["check"] == "attractor_count"]


def basins(result):
    """One cell's attractors."""
    return result.isel(basin=slice(int(result.attractor_count)))


def test_starts_fill_the_box_and_leave_the_rest_of_the_cell():
    checked = read_grid(grid(3, initial={"x": 7, "y": 9}, starts={"count": 50, "y": [2, 4]}))
    cells = cells_of_runs(checked, runs_of_cells(checked, np.array([0, 2])))
    x, y = cells.initial.reshape(2, 2, 51)
    assert (x == 7).all() and (y[:, 0] == 9).all() and (y[0] == y[1]).all()
    assert np.ptp(np.histogram(y[0, 1:], 5, (2, 4))[0]) <= 2 and y[0, 1:].min() > 2
    assert cells.params[0].tolist() == [0] * 51 + [1] * 51


def test_undecided_and_diverged_starts_are_not_attractors(monkeypatch):
    def classify(model, cells, settings, device, tick):
        x = cells.initial[0]
        outcome = blank_outcome(2, len(x))
        outcome["attractor"][:] = np.select([x < 1, x < 3], [Label.UNDECIDED, Label.DIVERGED], 1)
        outcome["survives"][:] = True
        outcome["state_mean"][:] = np.where(x < 4, 1, 2)
        return outcome

    monkeypatch.setattr("sweeps.engine.classify.classify", classify)
    result = sweeps.run(grid(initial={"x": 0.5}, starts={"count": 64, "x": [0, 8]}))
    assert result.attractor == Label.UNDECIDED and result.attractor_count == 2
    assert (result.undecided_fraction, result.diverged_fraction) == (1 / 8, 2 / 8)
    np.testing.assert_array_equal(result.basin_fraction[:3], [4 / 8, 1 / 8, np.nan])
    assert result.basin_kind[:3].values.tolist() == [1, 1, -1]
    assert result.basin_mean[:2, 0].values.tolist() == [2, 1]


@pytest.mark.slow
def test_lorenz_84_has_three_attractors_with_the_published_basins():
    box = dict.fromkeys("xyz", [-3, 3])
    found = basins(sweeps.run({"model": lorenz84, "starts": {"count": 256, **box}}))
    fractions = dict(zip(found.basin_kind.values, found.basin_fraction.values, strict=True))
    published = {Label.LIMIT_CYCLE: 0.175, Label.CHAOS: 0.18, Label.EQUILIBRIUM: 0.645}
    assert found.attractor_count == 3 and fractions == pytest.approx(published, abs=0.05)


@pytest.mark.slow
def test_lorenz_has_chaos_beside_two_equilibria():
    box = {"x": [-15, 15], "y": [-15, 15], "z": [15, 30]}
    starts = {"count": 128, **box}
    found = basins(sweeps.run({"model": lorenz, "params": {"r": 24.4}, "starts": starts}))
    assert found.basin_kind.values.tolist() == [Label.CHAOS, Label.EQUILIBRIUM, Label.EQUILIBRIUM]
    root = np.sqrt(8 / 3 * 23.4)
    np.testing.assert_allclose(sorted(found.basin_mean[1:, 0].values), [-root, root], rtol=1e-6)


def test_harvested_prey_is_bistable_only_past_the_threshold():
    box = {"x": [0.01, 1], "y": [0.01, 2]}
    result = sweeps.run({"model": harvested, "grid": {"q": [0.3, 0.65]}, "starts": box})
    assert result.attractor_count.values.tolist() == [1, 2]
    assert result.regime.values.tolist() == [Label.EQUILIBRIUM] * 2
    survivors = basins(result.isel(q=1)).basin_survives.values.tolist()
    assert sorted(survivors) == [[False, False], [True, True]]


@pytest.mark.parametrize("entry", COUNTS, ids=lambda entry: entry["id"])
def test_attractor_counts_of_the_papers(entry):
    states = read_grid({"model": entry["model"]}).model.states
    starts = {"count": 64, **dict.fromkeys(states, [1e-3, 20])}
    result = sweeps.run({"model": entry["model"], "params": entry["params"], "starts": starts})
    assert result.attractor_count == entry["true"]["count"] and result.undecided_fraction == 0


def test_a_grid_over_initial_values_tells_the_basins_apart():
    (entry,) = (entry for entry in COUNTS if entry["id"] == "two_prey.bistable.basins")
    axes = {f"initial.{name}": {"start": 0.05, "stop": 3, "num": 12} for name in ("x1", "x2")}
    result = sweeps.run({"model": "two_prey", "params": entry["params"], "grid": axes})
    assert set(np.unique(result.attractor_id)) == {0, 1}
    lost = result.regime == Label.EXTINCTION
    assert ((result.attractor_id == 0) == (lost == lost[0, 0])).all()
