"""A cell is held on a set only if it starts there, cannot leave it, and rounding might make it."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps.dynamics.invariant_sets import InvariantSet, Total, find_sets
from sweeps.grid import freeze_model
from tests.engine.support import builtin, cells

FREE = InvariantSet()


def sets_of(model, **values):
    model = freeze_model(model)
    given = cells(model, **values)
    sets, numbers = find_sets(model, given, np.zeros(given.initial.shape, bool))
    return [sets[number] for number in numbers]


def simplex(n):
    return InvariantSet((Total(0, n, 1),))


def game(leak=lambda t, u, p: 0, **declared):
    @sweeps.model(states={"x": 0.1, "y": 0.9}, params={"a": -1, "N": 1}, **declared)
    def replicator(t, u, p):
        first, second = p.a * u.x - 3 * u.y, -2 * u.y
        mean = (u.x * first + u.y * second) / p.N
        return u.x * (first - mean) + leak(t, u, p), u.y * (second - mean)

    return replicator


def patches(leak=lambda t, u, p: 0, **declared):
    @sweeps.model(states={"x": 0.5, "y": 0.5}, params={"a": 2, "b": 2}, **declared)
    def competitors(t, u, p):
        return u.x * (1 - u.x - p.a * u.y) + leak(t, u, p), u.y - u.y**2 - p.b * u.x * u.y

    return competitors


def test_a_total_is_held_in_the_cells_that_start_on_its_level():
    sets = sets_of(game(), x=[0.1, 0.1 + 1e-10, 0, 2.1, 2.1], N=[1, 1, 0.9, 3, 1], a=range(5))
    assert sets == [simplex(2), FREE, simplex(2), simplex(2), FREE]


def test_a_total_is_held_in_any_units():
    @sweeps.model(states={"x": 30.0, "y": 9e-7})
    def in_units(t, u, p):
        x, y = u.x / 300, u.y / 1e-6
        first, second = -x - 3 * y, -2 * y
        return u.x * (first - x * first - y * second), u.y * (second - x * first - y * second)

    assert sets_of(in_units, x=[30, 31]) == [InvariantSet((Total(0, 2, 1, (1, 3e8)),)), FREE]


def test_states_are_twins_in_the_cells_whose_start_and_parameters_are_symmetric():
    twins = InvariantSet(twins=(0, 0))
    sets = sets_of(patches(), a=[2, 3, 2, 2], b=[2, 3, 3, 2], x=[0.5, 0.5, 0.5, 0.6])
    assert sets == [twins, twins, FREE, FREE]


@pytest.mark.parametrize(
    "leak",
    [
        lambda t, u, p: 1e-200 * u.x,
        lambda t, u, p: jnp.where(u.x < 1e-9, 1.0, 0),
        lambda t, u, p: u.x**20 / (1e20 + u.x**20),
        lambda t, u, p: jnp.exp(-((t - 50) ** 2)),
    ],
)
def test_no_set_is_held_that_a_hidden_term_breaks(leak):
    assert sets_of(game(leak, inputs_end=100)) == sets_of(patches(leak, inputs_end=100)) == [FREE]


def test_an_event_must_keep_the_set_too():
    def with_event(make, change):
        return sets_of(make(events=[sweeps.every(1.0, change)]))[0]

    assert with_event(game, lambda t, u, p: {"x": u.x / 2, "y": u.y + u.x / 2}) == simplex(2)
    assert with_event(patches, lambda t, u, p: {"x": u.x / 2, "y": u.y / 2}).twins == (0, 0)
    for make in (game, patches):
        assert with_event(make, lambda t, u, p: {"x": u.x / 2}) == FREE


def test_a_total_that_is_conserved_or_returns_at_one_rate_is_left_alone():
    @sweeps.model(states={"S": 0.9, "I": 0.1}, params={"mu": 0})
    def epidemic(t, u, p):
        net = 2 * u.S * u.I - u.I
        return p.mu * (1 - u.S) - net, net - p.mu * u.I

    assert sets_of(epidemic, mu=[0, 0.1, -0.1]) == [FREE, FREE, simplex(2)]
    assert sets_of(builtin("fear")) == [FREE]


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.parametrize("discrete", [False, True])
def test_a_game_in_arrays_with_mutation(n, discrete):
    rng = np.random.default_rng(n)
    payoffs, mutation = rng.normal(size=(n, n)), rng.dirichlet(np.ones(n), n).T

    @sweeps.model(states={"x": rng.dirichlet(np.ones(n))}, params={"A": payoffs}, discrete=discrete)
    def replicator(t, u, p):
        births = u.x * (p.A @ u.x)
        return discrete * u.x + 0.1 * (mutation @ births - u.x * births.sum())

    assert sets_of(replicator) == [simplex(n)]


def test_each_of_two_populations_has_its_own_total():
    @sweeps.model(states={"x": [0.2, 0.8], "y": [0.7, 0.2, 0.1]}, params={"tau": 1}, delays=["tau"])
    def bimatrix(t, u, p, past):
        payoffs = -np.arange(6.0).reshape(2, 3)
        first, second = payoffs @ past.tau.y, jnp.exp(u.x @ payoffs)
        return u.x * (first - u.x @ first), u.y * (second - u.y @ second)

    assert sets_of(bimatrix) == [InvariantSet((Total(0, 2, 1), Total(2, 5, 1)))]


@pytest.mark.parametrize("radial", [lambda square: square - 1, lambda square: square**0.5 - 1])
def test_a_circle_is_held_where_it_repels(radial):
    @sweeps.model(states={"x": 0.6, "y": -0.8}, params={"a": 1}, signed=True)
    def ring(t, u, p):
        growth = p.a * radial(u.x**2 + u.y**2)
        return growth * u.x - u.y, growth * u.y + u.x

    assert sets_of(ring, a=[1, -1]) == [InvariantSet((Total(0, 2, 2),)), FREE]
