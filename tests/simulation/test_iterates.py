"""Simulations and orbit diagrams of maps."""

import numpy as np
import pytest

import sweeps
from sweeps.grid import read_grid
from sweeps.labels import Label
from sweeps.simulation.one_cell import preview
from sweeps.simulation.orbit_diagram import orbit_peaks
from tests.maps.examples import logistic, plainly

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def simulated(until=None, **values):
    return sweeps.simulate({"model": logistic}, until=until, set=values)


def test_time_counts_iterates_and_they_are_those_of_a_plain_loop():
    run = simulated(1500.7, r=3.9)
    assert run.time.values.tolist() == list(range(1501)) and run.attractor == Label.CHAOS
    np.testing.assert_array_equal(run.trajectory, plainly(logistic, 1500, r=3.9))


@pytest.mark.parametrize(("r", "period"), [(0.8, 1), (2.8, 1), (3.5, 4), (3.835, 3)])
def test_the_default_duration_reaches_the_attractor_and_little_more(r, period):
    run = simulated(r=r)
    last = run.trajectory[-period:, 0]
    np.testing.assert_allclose([last.min(), last.max()], [*run.state_min, *run.state_max], 0, 1e-3)
    assert 20 <= run.time[-1] <= 150
    np.testing.assert_array_equal(
        preview(read_grid({"model": logistic}, set={"r": r})), run.trajectory
    )


def test_a_population_that_goes_negative_ends_the_run():
    run = simulated(r=4.1)
    assert run.trajectory[:, 0].isnull().values.tolist() == [False] * 4 + [True]
    sweeps.plot(run).canvas.draw()


def test_chaos_that_rounding_would_end_is_shown_as_chaos():
    assert simulated(r=4, **{"initial.x": 0.5}).trajectory[-100:].std() > 0.3


@pytest.mark.parametrize("until", [0.5, 1e7])
def test_an_end_that_is_no_count_of_iterates_is_refused(until):
    with pytest.raises(sweeps.InputError, match="counts its iterates"):
        simulated(until)


def test_an_orbit_diagram_has_each_point_of_a_cycle_once():
    grid = read_grid({"model": logistic, "grid": {"r": [0.8, 2.8, 3.2, 3.5, 3.835, 3.9, 4.1]}})
    result = sweeps.run(grid)
    cell, x = orbit_peaks(logistic, grid.cells(np.arange(7)), grid.settings, result)["x"]
    assert np.bincount(cell, minlength=7).tolist() == [1, 1, 2, 4, 3, 256, 0]
    for i, period in enumerate([1, 1, 2, 4, 3]):
        true = plainly(logistic, 2000, r=result.r.values[i])[-period:, 0]
        np.testing.assert_allclose(np.sort(x[cell == i]), np.sort(true), atol=1e-9)
    assert sweeps.plot(result, orbit=True, model=logistic).axes
    assert 0.09 < x[cell == 5].min() < 0.11 and 0.97 < x[cell == 5].max() <= 0.975
