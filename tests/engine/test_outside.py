"""Published values, and failures that users of other tools have reported. Default settings."""

import numpy as np
import pytest

from tests.engine import outside
from tests.engine.support import kinds, verdicts


@pytest.mark.slow
def test_harvested_prey():
    rests, cycles, collapses = verdicts(outside.harvested, q=[0.65, 0.694676, 0.75], x=0.35, y=0.35)
    assert (rests.regime, cycles.regime) == ("equilibrium", "limit_cycle")
    assert cycles.period == pytest.approx(14.7958, rel=1e-4)
    assert (collapses.regime, collapses.survivors) == ("extinction", [])
    np.testing.assert_allclose(collapses.growth_rate, [3 - 5 * 0.75, -1])


@pytest.mark.slow
def test_bazykin_either_side_of_each_bifurcation():
    a = [0.0101, 0.0103, 0.9797, 0.9799, 0.9899, 0.9901]
    found = verdicts(outside.rosenzweig, r=1, K=100, a=1, b=a, e=1, d=1, N=1, P=1)
    regimes = ["equilibrium", "limit_cycle", "limit_cycle", "equilibrium", "equilibrium"]
    assert [cell.regime for cell in found] == [*regimes, "extinction"]


@pytest.mark.slow
def test_hastings_powell():
    rests, cycles, chaos = found = verdicts(outside.hastings_powell, b=[2.11, 2.12, 3])
    assert kinds(found) == ["equilibrium", "limit_cycle", "chaos"]
    assert rests.lyapunov < 0 and cycles.lyapunov == 0
    assert 0.005 < chaos.lyapunov < 0.02 and chaos.lyapunov_error < chaos.lyapunov / 4


def test_co_oxidation_rests_outside_its_bifurcations():
    found = verdicts(outside.co_oxidation, q=[1.0, 1.1])
    assert kinds(found) == ["equilibrium"] * 2
    for cell, q in zip(found, [1.0, 1.1], strict=True):
        x, y, s = cell.state_mean
        assert (1 - x - y - s, 0.1 * y + 10 * x * y) == pytest.approx((0.4 * s, q * 0.4 * s))


def test_lorenz():
    origin, wing, chaos = found = verdicts(outside.lorenz, r=[0.5, 10, 28])
    assert kinds(found) == ["equilibrium", "equilibrium", "chaos"]
    assert origin.survivors == ["x", "y", "z"] and np.abs(origin.state_mean).max() < 1e-9
    np.testing.assert_allclose(np.abs(wing.state_mean), [24**0.5, 24**0.5, 9])
    assert chaos.lyapunov == pytest.approx(0.906, abs=4 * chaos.lyapunov_error)
    assert chaos.lyapunov_error < 0.01


@pytest.mark.slow
def test_lorenz_84():
    found = verdicts(outside.lorenz84, x=[2, -2, 0], y=[1, 1, 1.5], z=[0, 0, 1])
    assert kinds(found) == ["limit_cycle", "chaos", "equilibrium"]


def test_a_slow_cycle_is_not_taken_for_its_saddles():
    (cell,) = verdicts(outside.rosenzweig)
    assert cell.regime == "limit_cycle" and cell.period == pytest.approx(83.5827, rel=1e-5)


def test_a_neutral_orbit_says_so():
    (cell,) = verdicts(outside.rosenzweig, crowding=0, b=0, N=0.4, P=0.4)
    assert (cell.regime, cell.reason) == ("limit_cycle", "neutral")
    np.testing.assert_allclose(cell.state_mean, [0.4 / 1.25, 0.8 / 2.5], rtol=1e-5)


@pytest.mark.slow
def test_a_heteroclinic_cycle_is_undecided():
    (cell,) = verdicts(outside.may_leonard)
    assert (cell.regime, cell.reason) == ("undecided", "heteroclinic")


def test_slow_exclusion_and_a_population_that_was_never_there():
    settings = {"a": 1, "b": 1, "r2": 0.999, "N1": 0.5, "N3": 0}
    excluded, absent = verdicts(outside.may_leonard, N2=[0.5, 0], **settings)
    assert (excluded.regime, excluded.survivors) == ("extinction", ["N1"])
    assert excluded.growth_rate[1] == pytest.approx(-0.001)
    assert (absent.regime, absent.survivors, absent.state_max[1]) == ("equilibrium", ["N1"], 0)


def test_a_diverging_cell_spoils_no_other():
    values = [0.5, 2, 0.9]
    together = verdicts(outside.quadratic, p=values)
    assert [cell.regime for cell in together] == ["extinction", "diverged", "extinction"]
    for cell, p in zip(together, values, strict=True):
        np.testing.assert_equal(vars(cell), vars(verdicts(outside.quadratic, p=p)[0]))


def test_the_exponent_of_plain_decay():
    assert verdicts(outside.quadratic)[0].lyapunov == pytest.approx(-1)


def test_a_start_on_an_unstable_equilibrium_is_undecided():
    (cell,) = verdicts(outside.quadratic, p=1)
    assert (cell.regime, cell.reason) == ("undecided", "unstable_root")


def test_the_hopf_normal_form_very_near_its_bifurcation():
    mu = np.array([1, 1e-2, 1e-5, 1e-8, -1e-8, -1])
    found = verdicts(outside.hopf, mu=mu)
    assert kinds(found) == ["limit_cycle"] * 4 + ["equilibrium"] * 2
    assert max(cell.steps for cell in found) < 10_000
    np.testing.assert_allclose([cell.period for cell in found[:4]], 1, rtol=1e-5)
    np.testing.assert_allclose([cell.state_max[0] for cell in found[:4]], mu[:4] ** 0.5, rtol=1e-3)


def test_a_tiny_basin_beside_a_subcritical_hopf_point():
    inside, beyond = verdicts(outside.hopf, mu=-1e-4, a=1, b=-1, x=[0.009, 0.011])
    assert (inside.regime, beyond.regime) == ("equilibrium", "limit_cycle")
    assert beyond.state_max[0] == pytest.approx(1, rel=1e-3) and beyond.steps < 10_000


@pytest.mark.slow
def test_robertson_kinetics_end():
    (cell,) = verdicts(outside.robertson)
    assert (cell.attractor, cell.survivors) == ("equilibrium", ["c"])
    assert cell.state_mean[2] == pytest.approx(1, rel=1e-3)


def test_a_stiff_cell_does_not_slow_its_neighbour():
    stiff, mild = verdicts(outside.van_der_pol, mu=[1000, 1])
    assert stiff.regime == "limit_cycle" and stiff.period == pytest.approx(1614.4, rel=1e-4)
    assert mild.period == pytest.approx(6.6632869, rel=1e-5) and mild.steps < 1000


def test_a_conservation_law():
    endemic, clear = verdicts(outside.sis, b=[2.5, 0.5])
    assert (endemic.regime, endemic.reason) == ("equilibrium", "neutral")
    np.testing.assert_allclose(endemic.state_mean, [0.4, 0.6], rtol=1e-5)
    assert (clear.regime, clear.survivors) == ("extinction", ["S"])
    assert clear.growth_rate[1] == pytest.approx(-0.5, rel=1e-4)
