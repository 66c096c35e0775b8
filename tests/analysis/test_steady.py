import json

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import InputError, around_equilibrium, model
from sweeps.grid import read_grid
from sweeps.steady.search import coexistence
from tests.analysis import examples
from tests.analysis.examples import assert_matches, at_point, by_id, papers, span, states


def inside(equilibria):
    (entry,) = [entry for entry in equilibria if min(states(entry)) > 0]
    return entry


@pytest.mark.parametrize("entry", papers("equilibria"), ids=by_id)
def test_every_equilibrium_of_the_papers(entry):
    equilibria, true = sweeps.equilibria(at_point(entry)), entry["true"]
    assert len(equilibria) == true["count"]
    for got, state, eigenvalues, stability in zip(
        equilibria, true["states"], true["eigenvalues"], true["stability"], strict=True
    ):
        assert_matches(entry, states(got), state)
        assert_matches(entry, got["eigenvalues"], eigenvalues)
        assert (got["stability"], got["stable"]) == (stability, stability == "stable")
    json.dumps(equilibria, allow_nan=False)
    assert "search" in equilibria.notes[0]


@pytest.mark.parametrize("entry", papers("characteristic_roots"), ids=by_id)
def test_characteristic_roots_of_the_papers(entry):
    got = inside(sweeps.equilibria(at_point(entry)))
    assert_matches(entry, got["eigenvalues"][:3], entry["true"]["roots"])
    assert got["stability"] == entry["true"]["stability"]


@pytest.mark.parametrize("entry", papers("mean_square"), ids=by_id)
def test_mean_square_stability_of_the_papers(entry):
    equilibria = sweeps.equilibria(at_point(entry))
    assert_matches(entry, inside(equilibria)["mean_square"]["abscissa"], entry["true"]["abscissa"])
    assert inside(equilibria)["mean_square"]["stable"] is entry["true"]["stable"]
    assert sum("mean_square" in other for other in equilibria) == 1


def test_mean_square_threshold_under_delay():
    @model(
        states={"x": 1},
        params={"tau": 0.8, "sigma": 0},
        delays=("tau",),
        noise=around_equilibrium("sigma"),
    )
    def lagging(t, u, p, past):
        return 2 - past.tau.x

    def abscissa(**values):
        return sweeps.equilibria({"model": lagging}, set=values)[0]["mean_square"]["abscissa"]

    # The squared impulse response of x' = -x(t - tau) integrates to (1 + sin tau) / (2 cos tau).
    critical = np.sqrt(2 * np.cos(0.8) / (1 + np.sin(0.8)))
    assert abscissa(sigma=critical) == pytest.approx(0, abs=1e-7)
    assert abscissa(sigma=1, tau=1e-7) == pytest.approx(-1, abs=1e-6)


def test_invasion_rates():
    equilibria = sweeps.equilibria({"model": "food_chain"})
    assert equilibria[0]["invasion_rates"] == pytest.approx({"x": 1, "y": 1, "z": 0.25})
    assert inside(equilibria)["invasion_rates"] == {}
    # Under delay the rate solves z = -d + (birth rate) exp(-z tau).
    prey = sweeps.equilibria({"model": "delayed_predator"}, set={"tau": 2})[3]
    rate = prey["invasion_rates"]["z"]
    assert rate == pytest.approx(-1.5 + 21.32 * np.exp(-2 * rate))


def test_stages_of_one_species_invade_together():
    empty, full = sweeps.equilibria({"model": examples.stages})
    rate = np.linalg.eigvals([[-1.5, 2], [1, -0.5]]).max()
    assert empty["invasion_rates"] == pytest.approx({"J": rate, "A": rate})
    assert states(full) == pytest.approx([10 / 9, 5 / 6])


@pytest.mark.parametrize("units", [(1e-4, 1e-9, 1e9), (1e3, 1e9, 1e5)])
@pytest.mark.parametrize("initial_follows", [True, False])
def test_units_do_not_matter(units, initial_follows):
    pace, ux, uy = units
    grid = {"model": examples.harvested, "params": {"pace": pace, "ux": ux, "uy": uy}}
    if initial_follows:
        grid["initial"] = {"x": ux, "y": uy}
    plain, scaled = sweeps.equilibria({"model": examples.harvested}), sweeps.equilibria(grid)
    assert [entry["stable"] for entry in plain] == [True, False, False, True]
    for one, other in zip(plain, scaled, strict=True):
        np.testing.assert_allclose(np.divide(states(other), [ux, uy]), states(one), rtol=1e-10)
        assert one["stability"] == other["stability"]


def test_signed_states_may_be_negative():
    equilibria = sweeps.equilibria({"model": examples.lorenz})
    side = np.sqrt(72)
    expected = [[-side, -side, 27], [0, 0, 0], [side, side, 27]]
    np.testing.assert_allclose([states(entry) for entry in equilibria], expected, atol=1e-12)


@pytest.mark.parametrize("params", [{"b": 0}, {"a": -1, "b": 2, "c": -1, "d": 0}])
def test_a_multiple_root_is_listed_once_and_not_called_stable(params):
    (only,) = sweeps.equilibria({"model": examples.cubic, "params": params})
    assert only["stability"] == "non-hyperbolic"


def test_a_conserved_total_keeps_its_initial_value():
    equilibria = sweeps.equilibria({"model": examples.sis})
    np.testing.assert_allclose([states(entry) for entry in equilibria], [[1, 0], [0.5, 0.5]])
    assert [entry["stability"] for entry in equilibria] == ["unstable", "stable"]
    np.testing.assert_allclose(equilibria[1]["eigenvalues"], [[0, 0], [-1, 0]], atol=1e-12)
    assert "conserves" in equilibria.notes[-1]


def test_a_line_of_equilibria_is_one_entry():
    line = inside(sweeps.equilibria({"model": "refuge"}, set={"gamma": 0}))
    assert not line["isolated"] and not line["stable"]


def test_no_stability_is_claimed_where_the_model_has_no_jacobian():
    @model(states={"x": 1, "y": 1})
    def ratio_dependent(t, u, p):
        eaten = u.x * u.y / (u.x + u.y)
        return u.x * (1 - u.x) - eaten, eaten - u.y / 2

    origin, prey, both = sweeps.equilibria({"model": ratio_dependent})
    assert (origin["stability"], origin["eigenvalues"]) == ("undetermined", [])
    assert prey["invasion_rates"] == {"y": 0.5}
    assert states(both) == pytest.approx([0.5, 0.5])


def community(size):
    """A Lotka-Volterra community, and the one stable equilibrium that it is built to have."""
    rng = np.random.default_rng(size)
    competition = np.eye(size) + rng.uniform(0, 2 / size, (size, size))
    stable = rng.uniform(0.5, 2, size) * (rng.random(size) < 0.7)
    growth = competition @ stable - 0.2 * (stable == 0)

    @model(states={f"n{i}": 1 for i in range(size)})
    def competitors(t, u, p):
        return jnp.array(u) * (growth - competition @ jnp.array(u))

    return competitors, competition, growth, stable


def test_ten_species_give_every_face():
    competitors, competition, growth, stable = community(10)
    faces = (np.arange(1024)[:, None] >> np.arange(10)) % 2 == 1
    feasible = sum(np.all(np.linalg.solve(competition[f][:, f], growth[f]) > 0) for f in faces)
    equilibria = sweeps.equilibria({"model": competitors})
    assert len(equilibria) == feasible
    np.testing.assert_allclose([states(entry) for entry in equilibria if entry["stable"]], [stable])


def test_larger_communities_are_searched_in_part_and_say_so():
    competitors, _, _, stable = community(16)
    equilibria = sweeps.equilibria({"model": competitors})
    np.testing.assert_allclose([states(entry) for entry in equilibria if entry["stable"]], [stable])
    assert "only 1024 faces" in equilibria.notes[-1]


def test_coexistence_of_each_cell():
    grid = read_grid({"model": "two_predators", "grid": {"k": [0.5, 2.5, 9.9, 10]}})
    centres = coexistence(grid.model, grid.cells(np.arange(4)))
    np.testing.assert_allclose(
        centres[:, 1], [0.22916554830093, 0.61179150791402, 0.36916120036029]
    )
    assert (centres[:, :3] > 0).all() and np.isnan(centres[:, 3]).all()
    alone = coexistence(grid.model, grid.cells(np.array([1])))
    np.testing.assert_array_equal(alone[:, 0], centres[:, 1])


def test_axes_and_forcing_are_refused_with_the_fix():
    with pytest.raises(InputError, match="--set k=VALUE"):
        sweeps.equilibria({"model": "fear", "grid": {"k": span(0, 1)}})
    forced = model(states={"x": 1}, params={"T": 1}, forcing_period="T")(lambda t, u, p: t - u.x)
    with pytest.raises(InputError, match="forced"):
        sweeps.equilibria({"model": forced})


def test_a_conserved_total_whose_rate_cancels_only_to_rounding():
    @model(states={"S": 6e7, "I": 10, "R": 0}, params={"beta": 500, "mu": 0.02, "gamma": 50})
    def epidemic(t, u, p):
        infected = p.beta * u.S * u.I / sum(u)
        births = p.mu * (sum(u) - u.S)
        return births - infected, infected - (p.gamma + p.mu) * u.I, p.gamma * u.I - p.mu * u.R

    free, endemic = sweeps.equilibria({"model": epidemic})
    assert states(free) == pytest.approx([60_000_010, 0, 0])
    assert endemic["state"]["S"] == pytest.approx(60_000_010 * 50.02 / 500) and endemic["stable"]
