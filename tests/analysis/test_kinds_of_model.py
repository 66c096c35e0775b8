"""Maps, angles, arrays, tallies, events and derived values."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import InputError, at, every, model, when
from tests.analysis.examples import plankton, states


def along(system, params=None, **axes):
    bifurcations = sweeps.bifurcations({"model": system, "grid": axes, "params": params or {}})
    json.dumps(bifurcations, allow_nan=False)
    return bifurcations


def kinds(points):
    return [(point["kind"], pytest.approx(point["value"], abs=1e-8)) for point in points]


def stable(system, **values):
    equilibria = sweeps.equilibria({"model": system}, set=values)
    json.dumps(equilibria, allow_nan=False)
    (entry,) = [entry for entry in equilibria if entry["stable"]]
    return entry


@model(states={"x": 0.3}, params={"r": 2.8}, discrete=True)
def logistic(t, u, p):
    return p.r * u.x * (1 - u.x)


@model(states={"x": 0.3, "y": 0.2}, params={"a": 2.5, "b": 2.2}, discrete=True)
def hunted(t, u, p):
    return p.a * u.x * (1 - u.x - u.y), p.b * u.x * u.y


@model(states={"x": 0.1, "y": 0.1}, params={"a": 0.2, "b": 0.3}, signed=True, discrete=True)
def henon(t, u, p):
    return 1 - p.a * u.x**2 + u.y, p.b * u.x


def test_the_logistic_map():
    assert stable(logistic, r=0.8)["invasion_rates"] == {"x": pytest.approx(np.log(0.8))}
    point = stable(logistic)
    assert (states(point), point["multipliers"]) == (
        [pytest.approx(9 / 14)],
        [[pytest.approx(-0.8), 0]],
    )
    assert stable(logistic, r=2)["multipliers"] == [[pytest.approx(0), 0]]
    assert sweeps.equilibria({"model": logistic}, set={"r": 3})[1]["stability"] == "non-hyperbolic"
    points = along(logistic, r=[0.5, 4])
    assert kinds(points) == [("transcritical", 1), ("period_doubling", 3)]
    # The second iterate is x - 18 x^3 there.
    assert (points[1]["l1"], points[1]["criticality"]) == (pytest.approx(-9), "supercritical")
    margin = sweeps.sensitivity({"model": logistic}, of="margin")
    assert margin["margin"] == pytest.approx(-np.log(0.8))
    assert margin["derivative"]["margin"]["r"] == pytest.approx(-1 / 0.8)
    maps = sweeps.sensitivity({"model": logistic, "grid": {"r": [1.5, 2, 3.5]}})
    np.testing.assert_allclose(maps["derivative"].squeeze(), maps["r"] ** -2)
    assert (maps["margin"] > 0).values.tolist() == [True, True, False]
    derivative = jax.grad(lambda r: sweeps.equilibrium(logistic, {"r": r}).x)(2.8)
    assert derivative == pytest.approx(2.8**-2)


def test_a_predator_and_its_prey_in_generations():
    assert stable(hunted, a=0.8, b=3)["present"] == []
    alone = stable(hunted, b=1.5)
    assert alone["invasion_rates"] == {"y": pytest.approx(np.log(0.9))}
    assert states(alone) + states(stable(hunted)) == pytest.approx([0.6, 0, 1 / 2.2, 0.6 - 1 / 2.2])
    assert kinds(along(hunted, b=[1, 4])) == [("transcritical", 5 / 3), ("neimark_sacker", 10 / 3)]
    moved = sweeps.sensitivity({"model": hunted, "grid": {"b": [1, 4]}}, of="bifurcation")
    # The thresholds are a / (a - 1) and twice that.
    derivatives = [point["derivative"]["b"]["a"] for point in moved["points"]]
    assert derivatives == pytest.approx([-1 / 2.25, -2 / 2.25])
    margin = sweeps.sensitivity({"model": hunted}, of="margin", set={"b": 3})
    # The squared modulus of the pair is a - 2 a / b.
    assert margin["derivative"]["margin"] == pytest.approx({"a": -0.2, "b": -1 / 3})


@pytest.mark.slow
def test_the_delayed_logistic_map():
    @model(states={"x": 0.3, "y": 0.3}, params={"r": 1.9}, discrete=True)
    def delayed(t, u, p):
        return p.r * u.x * (1 - u.y), u.x

    assert states(stable(delayed)) == pytest.approx([9 / 19] * 2)
    points = along(delayed, r=[0.5, 2.5])
    assert kinds(points) == [("transcritical", 1), ("neimark_sacker", 2)]
    assert (points[1]["omega"], points[1]["l1"]) == pytest.approx((np.pi / 3, -1))


@pytest.mark.slow
def test_the_curves_of_the_henon_map():
    assert stable(henon)["state"]["x"] == pytest.approx(1.089454)
    curves = along(henon, a=[-1.7, 4], b=[-1.3, 0.5])
    assert not curves.notes
    misses = {
        "fold": lambda a, b: a + (1 - b) ** 2 / 4,
        "period_doubling": lambda a, b: a - 3 * (1 - b) ** 2 / 4,
        "neimark_sacker": lambda a, b: b + 1,
    }
    assert sorted(curve["kind"] for curve in curves) == sorted(misses)
    for curve in curves:
        np.testing.assert_allclose(
            misses[curve["kind"]](*map(np.array, curve["points"].values())), 0, atol=1e-8
        )
    fold, circle, _ = curves
    assert sorted(circle["points"]["a"][end] for end in (0, -1)) == pytest.approx([-1, 3])
    for curve in (fold, circle):
        (point,) = curve["special"]
        assert (point["kind"], point["at"]) == (
            "bogdanov_takens",
            pytest.approx({"a": -1, "b": -1}),
        )


@model(states={"theta": 0}, params={"w": 0.5, "k": 1}, angles=("theta",))
def adler(t, u, p):
    return p.w - p.k * jnp.sin(u.theta)


def test_an_angle_has_each_root_once():
    for w, roots in ((0.5, [1 / 6, 5 / 6]), (0, [0, 1]), (1.25, [])):
        equilibria = sweeps.equilibria({"model": adler, "initial": {"theta": 40}}, set={"w": w})
        assert [entry["state"]["theta"] / np.pi for entry in equilibria] == pytest.approx(roots)
    points = along(adler, w=[-2, 2])
    assert kinds(points) == [("fold", -1), ("fold", 1)] and not points.notes
    assert sum(np.abs(np.diff(b.states[:, 0])).sum() for b in points.branches) == pytest.approx(
        2 * np.pi
    )
    derivatives = sweeps.sensitivity({"model": adler})["derivative"]["theta"]
    assert derivatives["w"] == pytest.approx(0.75**-0.5)


@pytest.mark.slow
def test_the_tongue_of_the_circle_map_repeats_after_a_turn():
    @model(states={"theta": 0}, params={"w": 0, "k": 1}, angles=("theta",), discrete=True)
    def circle(t, u, p):
        return u.theta + p.w - p.k * jnp.sin(u.theta)

    points = along(circle, w=[5, 8])
    assert kinds(points) == [("fold", 2 * np.pi - 1), ("fold", 2 * np.pi + 1)]
    for curve in (curves := along(circle, w=[-1, 1], k=[0.1, 0.9])):
        np.testing.assert_allclose(*np.abs(list(curve["points"].values())))
    assert len(curves) == 2


def community(size):
    """A Lotka-Volterra community, and the one stable equilibrium that it is built to have."""
    rng = np.random.default_rng(size)
    competition = np.eye(size) + rng.uniform(0, 2 / size, (size, size))
    rest = rng.uniform(0.5, 2, size) * (np.arange(size) % 3 > 0)

    @model(
        states={"x": np.ones(size)},
        params={"r": competition @ rest - 0.2 * (rest == 0), "A": competition},
    )
    def competitors(t, u, p):
        return u.x * (p.r - p.A @ u.x)

    return competitors, competition, rest


def test_arrays_are_given_whole_or_by_entry():
    system, competition, rest = community(3)
    root = sweeps.equilibrium(system, {"r": competition @ [1, 2, 3]}, {"x": [2, 2, 2], "x[0]": 1})
    np.testing.assert_allclose(root.x, [1, 2, 3])
    with pytest.raises(InputError, match=r"shape \(3, 3\)"):
        sweeps.equilibrium(system, {"A": [1, 2, 3]})
    derivatives = sweeps.sensitivity({"model": system}, by="A[1,2], r")["derivative"]["x[1]"]
    inverse = np.linalg.inv(competition[1:, 1:])[0]
    expected = {"A[1,2]": -inverse[0] * rest[2], "r[0]": 0, "r[1]": inverse[0], "r[2]": inverse[1]}
    assert derivatives == pytest.approx(expected)


@pytest.mark.slow
def test_a_hundred_species_are_searched_in_part():
    system, competition, rest = community(100)
    equilibria = sweeps.equilibria({"model": system})
    np.testing.assert_allclose([states(entry) for entry in equilibria if entry["stable"]], [rest])
    assert "only 32 faces" in equilibria.notes[-1]
    threshold = system.params["r[0]"] + 0.2
    points = along(system, **{"r[0]": [threshold - 0.3, threshold + 0.3]})
    assert kinds(points) == [("transcritical", threshold)]
    assert "most stable branches" in " ".join(points.notes)
    derivatives = sweeps.sensitivity({"model": system})["derivative"]["x[1]"]
    inverse = np.linalg.inv(competition[rest > 0][:, rest > 0])
    assert derivatives["A[1,2]"] == pytest.approx(-inverse[0, 0] * rest[2])
    with pytest.raises(InputError, match="two axes are not supported"):
        along(system, **{"r[0]": [0, 1], "r[1]": [0, 1]})


@model(states={"S": 0.9, "I": 0.1, "cases": 0}, params={"b": 2, "T": 10}, inputs_end="T")
def counted(t, u, p):
    new = jnp.where(t < p.T, 0.1 * t, p.b) * u.S * u.I
    return u.I - new, new - u.I, new


def test_a_tally_and_an_input_that_ends_leave_the_others_at_rest():
    equilibria = sweeps.equilibria({"model": counted})
    assert sum(map(states, equilibria), []) == pytest.approx([1, 0, None, 0.5, 0.5, None])
    assert equilibria[1]["stable"] and equilibria[1]["present"] == ["S", "I"]
    assert "cases" in equilibria.notes[-2] and "ended" in equilibria.notes[-1]
    assert kinds(along(counted, b=[0.2, 3])) == [("transcritical", 1)]
    derivatives = sweeps.sensitivity({"model": counted})["derivative"]
    assert list(derivatives) == ["S", "I"] and derivatives["S"] == pytest.approx(
        {"b": -0.25, "T": 0}
    )


@pytest.mark.slow
def test_tallies_of_a_map_in_jax_and_in_a_total():
    @model(states={"x": 0.3, "sum": 0}, params={"r": 2.5}, discrete=True)
    def summed(t, u, p):
        return p.r * u.x * (1 - u.x), u.sum + u.x

    assert states(stable(summed)) == [pytest.approx(0.6), None]
    np.testing.assert_allclose(sweeps.equilibrium(summed), [0.6, np.nan])
    assert jax.grad(lambda r: sweeps.equilibrium(summed, {"r": r}).x)(2.5) == pytest.approx(0.16)
    decay = model(states={"a": 2, "b": 1})(lambda t, u, p: (-u.a, u.a))
    assert states(stable(decay)) == pytest.approx([0, 3])


def exchange(**more):
    return model(states={"a": 1, "b": 0}, params={"k": 3}, **more)(
        lambda t, u, p: (u.b - p.k * u.a, p.k * u.a - u.b)
    )


def test_what_changes_a_conserved_total_is_refused_by_name():
    moved = exchange(events=[at(5, lambda t, u, p: {"a": u.a + u.b / 2, "b": u.b / 2})])
    assert states(stable(moved)) == pytest.approx([0.25, 0.75])
    with pytest.raises(InputError, match="event 1 changes the total of a, b"):
        stable(exchange(events=[at(5, lambda t, u, p: {"a": u.a + 1})]))
    with pytest.raises(InputError, match="`every` event"):
        stable(exchange(events=[every(5, lambda t, u, p: {"a": u.a + 1})]))
    fed = model(states={"x": 1}, inputs_end=3)(lambda t, u, p: jnp.where(t < 3, 1.0, 0.0))
    with pytest.raises(InputError, match="before inputs_end changes the total of x"):
        stable(fed)


def test_an_axis_that_weighs_a_total_is_refused():
    with pytest.raises(InputError, match="weights change along q"):
        along(plankton, q=[1, 3])


def test_an_equilibrium_beyond_a_threshold_is_said_to_be():
    reset = when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0})
    neuron = model(states={"v": 0}, params={"I": 0.5}, signed=True, events=[reset])(
        lambda t, u, p: (p.I - u.v) / 10
    )
    below, above = (sweeps.equilibria({"model": neuron}, set={"I": x}) for x in (0.5, 1.5))
    assert states(below[0]) == pytest.approx([0.5]) and "between events" in below.notes[-1]
    assert "At v = 1.5 the condition of event 1" in above.notes[-1]


@pytest.mark.slow
def test_a_total_and_a_delay_follow_their_formulas():
    @model(states={"S": 1, "I": 0.1}, params={"b": 2, "N": 1})
    def sis(t, u, p):
        return (u.I - p.b * u.S * u.I) * jnp.array([1, -1])

    sis = replace(sis, derived={"S": lambda t, u, p: p.N - u.I})
    assert kinds(along(sis, N=[0.2, 3])) == [("transcritical", 0.5)]
    maps = sweeps.sensitivity({"model": sis, "grid": {"N": [1, 2, 3]}}).sel(state="I")
    np.testing.assert_allclose(maps["equilibrium"], maps["N"] - 0.5)
    np.testing.assert_allclose(maps["derivative"], [[0.25, 1]] * 3)

    @model(states={"x": 0.5}, params={"a": 1, "r": 1, "tau": 2}, delays=("tau",))
    def hutchinson(t, u, p, past):
        return p.r * u.x * (p.tau - past.tau.x)

    hutchinson = replace(hutchinson, derived={"tau": lambda t, u, p: 2 * p.a})
    study = sweeps.sensitivity({"model": hutchinson, "grid": {"a": [0.1, 1]}}, of="bifurcation")
    # It is where r tau^2 = pi / 2.
    (hopf,) = study["points"]
    assert hopf["value"] == pytest.approx(np.sqrt(np.pi / 8))
    assert hopf["derivative"]["a"]["r"] == pytest.approx(-hopf["value"] / 2)
    assert sweeps.equilibrium(hutchinson, {"a": 3}).x == pytest.approx(6)
