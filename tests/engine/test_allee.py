"""Populations that fall for long at the rate of their deaths, and yet survive."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from tests.engine.support import verdicts


@sweeps.model(states={"A": 1.9}, params={"d": 0.13, "tau": 45}, delays=("tau",))
def delayed_allee(t, u, p, past):
    return past.tau.A**2 / (1 + past.tau.A**4) - p.d * u.A


def test_a_delayed_population_survives_the_fall_from_its_peak():
    *cycles, doomed = verdicts(delayed_allee, d=[0.125, 0.127, 0.131, 0.13, 0.6])
    assert [cell.regime for cell in cycles] == ["limit_cycle"] * 4
    cell = cycles[-1]
    assert cell.period == pytest.approx(204.867, rel=1e-5)
    assert [*cell.state_min, *cell.state_max] == pytest.approx([0.56225, 3.79909], rel=2e-5)
    assert doomed.regime == "extinction" and doomed.growth_rate == pytest.approx([-0.6])


def test_a_cycle_about_to_double_is_confirmed_though_its_history_outgrows_the_first_ring():
    (cell,) = verdicts(delayed_allee, d=0.2)
    assert cell.regime == "limit_cycle" and cell.period == pytest.approx(98.645, rel=1e-5)
    assert [*cell.state_min, *cell.state_max] == pytest.approx([0.84119, 2.43106], rel=2e-5)


def test_a_population_above_its_hump_of_births_stops_there_beside_any_attractor():
    @sweeps.model(states={"x": 1, "y": 0, "z": 30}, params={"c": 1}, signed=("x", "y"))
    def beside_hopf(t, u, p):
        growth = p.c - u.x**2 - u.y**2
        return growth * u.x - u.y, growth * u.y + u.x, u.z * (4 * u.z / (1 + u.z**4) - 1) / 100

    cycle_root_spiral = [1, -1, -1e-3]
    above = verdicts(beside_hopf, c=cycle_root_spiral)
    assert [cell.regime for cell in above] == ["limit_cycle", "equilibrium", "equilibrium"]
    upper_root = np.roots([1, 0, 0, -4, 1]).real.max()
    assert [cell.state_mean[2] for cell in above] == pytest.approx([upper_root] * 3, rel=1e-4)
    below = verdicts(beside_hopf, c=cycle_root_spiral, z=0.1)
    assert [cell.survivors for cell in below] == [["x", "y"]] * 3


@pytest.mark.slow
def test_blowflies_with_an_allee_effect():
    """The ranges are from Heun's method with 200 steps to a delay."""

    @sweeps.model(states={"x": 6}, params={"p": 20, "tau": 3}, delays=("tau",))
    def blowflies(t, u, p, past):
        return p.p * past.tau.x**2 * jnp.exp(-past.tau.x) - u.x

    cycles = verdicts(blowflies, p=[20, 12], tau=[3, 6])
    assert [cell.regime for cell in cycles] == ["limit_cycle"] * 2
    ranges = [[*cell.state_min, *cell.state_max] for cell in cycles]
    np.testing.assert_allclose(ranges, [[0.5906, 9.908], [0.8466, 6.439]], rtol=1e-3)
