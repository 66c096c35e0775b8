"""An orbit stays on an invariant set that it starts on, even if the set repels."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import sweeps
from sweeps.cells import Settings
from sweeps.engine.trajectory import trajectory
from tests.engine.support import cells, verdicts

slow = pytest.mark.slow
CYCLIC = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]])


@sweeps.model(states={"x": 0.1, "y": 0.9}, params={"shift": 0})
def two_strategies(t, u, p):
    first, second = -u.x - 3 * u.y + p.shift, -2 * u.y + p.shift
    mean = u.x * first + u.y * second
    return u.x * (first - mean), u.y * (second - mean)


def replicator(payoffs, start):
    @sweeps.model(states={"x": start}, params={"shift": 0})
    def game(t, u, p):
        fitness = (payoffs + p.shift) @ u.x
        return u.x * (fitness - u.x @ fitness)

    return game


def test_a_strategy_is_lost_alike_whatever_is_added_to_all_payoffs():
    *held, off = verdicts(two_strategies, shift=[0, -50, 2.1, 50, 0], y=[0.9] * 4 + [0.901])
    for cell in held:
        assert (cell.regime, cell.reason, cell.survivors) == ("extinction", "stable_root", ["y"])
        assert cell.state_mean == approx([0, 1]) and cell.growth_rate[0] == approx(-1)
        assert cell.lyapunov == approx(-1)
    assert off.regime == "diverged"


def test_rock_paper_scissors_spirals_out_to_a_heteroclinic_cycle():
    found = verdicts(replicator(CYCLIC, [0.4, 0.3, 0.3]), shift=[0, -3])
    assert [(cell.regime, cell.reason) for cell in found] == [("undecided", "heteroclinic")] * 2


@slow
def test_a_simulated_orbit_keeps_its_total():
    states = trajectory(two_strategies, cells(two_strategies), Settings(), np.arange(100.0))
    assert states.sum(axis=1) == approx(1, 1e-5) and states[-1, 1] == approx(1)


@slow
@pytest.mark.parametrize("method", [None, "rodas4"])
def test_rock_paper_scissors_spirals_in_at_the_rate_within_the_simplex(method):
    (cell,) = verdicts(replicator(-CYCLIC, [0.5, 0.3, 0.2]), Settings(method=method), shift=-3)
    assert (cell.regime, cell.reason) == ("equilibrium", "stable_root")
    assert cell.state_mean == approx([1 / 3] * 3) and cell.lyapunov == approx(-1 / 6)


@slow
def test_a_hypercycle_of_five_has_one_cycle_whether_its_simplex_attracts_or_repels():
    model = replicator(np.roll(np.eye(5), 1, axis=0), [0.3, 0.25, 0.2, 0.15, 0.1])
    attracts, repels = verdicts(model, shift=[0, -2])
    assert attracts.regime == repels.regime == "limit_cycle"
    assert repels.period == approx(attracts.period, 1e-4)
    assert repels.state_mean == approx([0.2] * 5, 1e-4)


@slow
def test_a_delayed_game_of_hawks_and_doves_oscillates_beyond_its_hopf_point():
    @sweeps.model(states={"x": [0.4, 0.6]}, params={"tau": 1}, delays=("tau",))
    def hawks(t, u, p, past):
        fitness = -3 - 2 * past.tau.x
        return u.x * (fitness - u.x @ fitness)

    rest, cycle = verdicts(hawks, tau=[1.4, 1.8])  # the Hopf point is at pi / 2
    assert rest.regime == "equilibrium" and rest.state_mean == approx([0.5, 0.5])
    assert cycle.regime == "limit_cycle" and cycle.state_min + cycle.state_max == approx(1, 1e-4)


@slow
def test_a_flow_on_the_unit_sphere_finds_the_leading_eigenvector():
    matrix = np.array([[-2, 1, 0], [1, -3, 1], [0, 1, -4.0]])

    @sweeps.model(states={"w": [0.6, 0, 0.8]}, signed=True)
    def oja(t, u, p):
        return matrix @ u.w - (u.w @ matrix @ u.w) * u.w

    (cell,), (values, vectors) = verdicts(oja), np.linalg.eigh(matrix)
    assert cell.regime == "equilibrium" and cell.state_mean == approx(np.abs(vectors[:, -1]))
    assert cell.lyapunov == approx(values[1] - values[2])


@slow
def test_a_circle_that_repels_is_the_cycle_of_a_start_on_it():
    @sweeps.model(states={"x": 0.6, "y": 0.8}, signed=True)
    def ring(t, u, p):
        growth = u.x**2 + u.y**2 - 1
        return growth * u.x - u.y, growth * u.y + u.x

    (cell,) = verdicts(ring)
    assert cell.regime == "limit_cycle" and cell.period == approx(2 * np.pi, 1e-5)


@slow
def test_rounding_picks_no_winner_among_equal_competitors():
    @sweeps.model(states={"x": 0.1, "y": 0.1}, params={"a": 3})
    def competitors(t, u, p):
        return u.x * (1 - u.x - p.a * u.y), u.y - p.a * u.y * u.x - u.y**2

    saddle, node = verdicts(competitors, a=[30, 0.5])
    assert saddle.reason == "unstable_root" and node.state_mean == approx([2 / 3] * 2)


@slow
def test_oscillators_that_start_in_step_stay_so_though_their_coupling_repels():
    @sweeps.model(states={"x": 2, "v": 0, "y": 2, "w": 0}, signed=True)
    def pair(t, u, p):
        first = (1 - u.x**2) * u.v - u.x + 2 * (u.v - u.w)
        return u.v, first, u.w, 3 * u.w - u.y * (1 + u.y * u.w) - 2 * u.v

    (cell,) = verdicts(pair)
    assert cell.regime == "limit_cycle" and cell.period == approx(6.663287, 1e-5)
    assert cell.state_max[[0, 2]] == approx([2.00862] * 2, 1e-4)


@slow
def test_a_discrete_replicator_keeps_its_total():
    @sweeps.model(states={"x": 0.1, "y": 0.9}, params={"shift": 0}, discrete=True)
    def stepped(t, u, p):
        rates = two_strategies(t, u, p)
        return u.x + 0.3 * rates[0], u.y + 0.3 * rates[1]

    (cell,) = verdicts(stepped)
    assert cell.regime == "extinction" and cell.state_mean == approx([0, 1])
    assert cell.growth_rate[0] == approx(np.log(0.7))


@slow
def test_coupled_maps_that_start_alike_stay_alike():
    @sweeps.model(states={"x": 0.3, "y": 0.3}, params={"r": 3.9}, discrete=True)
    def coupled(t, u, p):
        push = 0.2 * (u.x - u.y)
        return p.r * u.x * (1 - u.x) + push, p.r * u.y - p.r * u.y**2 - push

    rest, saddle, chaos = verdicts(coupled, r=[2, 1.2, 3.9])
    assert saddle.reason == "unstable_root"
    assert rest.state_mean == approx([0.5, 0.5]) and rest.lyapunov == approx(np.log(0.4))
    assert chaos.regime == "chaos" and chaos.state_mean[0] == chaos.state_mean[1]
    assert chaos.lyapunov == approx(0.496, abs=0.01)  # that of one logistic map


@slow
def test_twins_on_a_torus_are_not_chaotic_for_being_unstable():
    declared = {"states": {"x": 0.1, "y": 0.1, "a": 0, "b": 1}, "angles": ("a", "b")}

    @sweeps.model(**declared, signed=("x", "y"))
    def driven(t, u, p):
        drive = jnp.sin(u.a) + jnp.sin(u.b)
        return drive + u.x - 2 * u.y, drive - 2 * u.x + u.y, 1, 2**0.5

    assert verdicts(driven)[0].regime == "torus"


@slow
def test_a_pure_strategy_is_at_rest_though_its_total_is_rounded():
    payoffs = -np.array([[1.0, 1, 1], [2, 2.3, 2], [3, 3, 3.7]])
    (cell,) = verdicts(replicator(payoffs, [0.7, 0.2, 0.1]))
    assert cell.reason == "stable_root" and cell.growth_rate[1:] == approx([-1, -2])
