"""Points of codimension two, and closed curves that lie between the searched lines."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import model
from sweeps.analysis.continuation.equilibria.curves import follow_curves
from sweeps.analysis.grids import open_grid
from sweeps.steady.building import system_of
from tests.analysis import examples


def curves(system, params=None, **axes):
    traced = sweeps.bifurcations({"model": system, "grid": axes, "params": params or {}})
    json.dumps(traced, allow_nan=False)
    return traced


def special(traced, on, kind):
    points = [p for curve in traced if curve["kind"] == on for p in curve["special"]]
    return np.array(sorted(list(p["at"].values()) for p in points if p["kind"] == kind))


def assert_at(traced, on, kind, expected, atol=1e-8):
    np.testing.assert_allclose(special(traced, on, kind), sorted(expected), atol=atol, rtol=0)


def test_co_oxidation():
    traced = curves(examples.co_oxidation, q=[0.5, 2], k=[0.1, 1.2])
    assert [curve["kind"] for curve in traced] == ["fold", "hopf"] and not traced.notes
    takens = [[1.4176276376, 0.9713975735], [1.1611987088, 0.7223390725]]
    assert_at(traced, "fold", "bogdanov_takens", takens)
    assert_at(traced, "hopf", "bogdanov_takens", takens)
    assert_at(traced, "fold", "cusp", [[1.0064083297, 0.3559912732]])
    assert_at(
        traced, "hopf", "bautin", [[0.9242550152, 0.3058792675], [0.8913189808, 0.2324873542]]
    )
    assert [len(curve["special"]) for curve in traced] == [3, 4]
    (cusp,) = [point for point in traced[0]["special"] if point["kind"] == "cusp"]
    assert cusp["state"] == pytest.approx({"x": 0.03594, "y": 0.35201, "s": 0.45137}, abs=1e-5)


@pytest.mark.slow
def test_the_zero_hopf_point_and_the_cusp_of_lorenz_84():
    @model(states={"x": 1, "y": 0.1, "z": 0.1}, params={"F": 2, "G": 1}, signed=True)
    def lorenz84(t, u, p):
        x, y, z = u
        return (p.F - x) / 4 - y**2 - z**2, x * y - 4 * x * z - y + p.G, 4 * x * y + x * z - z

    # Equilibria solve G^2 = (F - x) q(x) / 4, with q = 17 x^2 - 2 x + 1. The trace is 2 x - 9 / 4.
    q = np.polynomial.Polynomial([1, -2, 17])

    def fold(x):
        f = x + q(x) / q.deriv()(x)
        return [f, np.sqrt((f - x) * q(x) / 4)]

    traced = curves(lorenz84, F=[0, 3], G=[0.05, 3])
    assert_at(traced, "fold", "zero_hopf", [fold(9 / 8)])
    assert_at(traced, "hopf", "zero_hopf", [fold(9 / 8)])
    assert_at(traced, "fold", "cusp", [fold((2 * q.deriv() ** 2 - 34 * q).roots().max())])


@pytest.mark.slow
def test_bogdanov_takens_and_hopf_hopf_points_under_delay():
    @model(states={"x": 0.1}, params={"a": 0, "tau": 0.5}, delays=("tau",), signed=True)
    def takens(t, u, p, past):
        """Its roots solve z = 1 + 2 x - exp(-z tau), where x^2 = -a."""
        return p.a + u.x + u.x**2 - past.tau.x

    traced = curves(takens, a=[-0.5, 0.5], tau=[0.2, 2])
    assert_at(traced, "fold", "bogdanov_takens", [[0, 1]])
    assert_at(traced, "hopf", "bogdanov_takens", [[0, 1]])

    @model(states={"x": 0.1, "v": 0}, params={"b": 0, "tau": 1}, delays=("tau",), signed=True)
    def spring(t, u, p, past):
        """Roots i w need w tau = k pi and w^2 = 1 - b cos(k pi)."""
        return u.v, p.b * past.tau.x - u.x - u.x**3

    traced = curves(spring, b=[-0.8, -0.4], tau=[4, 5.5])
    assert_at(traced, "hopf", "hopf_hopf", [[-0.6, np.pi / 0.4**0.5]] * 2)


@pytest.mark.slow
def test_hopf_hopf_and_bautin_points_of_coupled_normal_forms():
    @model(states=dict.fromkeys("xyvw", 0.1), params={"a": 0, "b": 0}, signed=True)
    def coupled(t, u, p):
        r, s = u.x**2 + u.y**2, u.v**2 + u.w**2
        one, other = p.a - p.b**2 + (p.b - 0.6) * r - s, p.b - 0.3 + 2 * r - s
        return one * u.x - u.y, one * u.y + u.x, other * u.v - 1.7 * u.w, other * u.w + 1.7 * u.v

    traced = curves(coupled, a=[-1, 1], b=[-0.5, 0.9])
    assert_at(traced, "hopf", "hopf_hopf", [[0.09, 0.3]] * 2)
    assert_at(traced, "hopf", "bautin", [[0.36, 0.6]])
    assert sum(len(curve["special"]) for curve in traced) == 3


@pytest.mark.slow
def test_three_curves_meet_where_a_population_invades_at_a_hopf_point():
    @model(states={"x": 0.1, "y": 0.1, "z": 1}, params={"a": 0, "b": 0}, signed=("x", "y"))
    def invaded(t, u, p):
        growth = p.a - 0.2 - u.x**2 - u.y**2 - u.z
        return growth * u.x - u.y, growth * u.y + u.x, u.z * (p.b - 0.1 - u.z)

    traced = curves(invaded, a=[-1, 1], b=[-1, 1])
    assert_at(traced, "hopf", "zero_hopf", [[0.2, 0.1]] * 2)
    assert_at(traced, "transcritical", "zero_hopf", [[0.2, 0.1]])


@pytest.mark.slow
def test_a_curve_of_pitchforks():
    @model(states={"x": 1, "y": 0.5}, params={"g": 1, "d": 0.1}, signed=True)
    def switch(t, u, p):
        return tuple(p.g / (1 + b**2) - a + p.d * (b - a) for a, b in (u, u[::-1]))

    (curve,) = [one for one in curves(switch, g=[1, 6], d=[0, 0.3]) if one["kind"] == "branch"]
    (g, d), (x, y) = (map(np.array, curve[key].values()) for key in ("points", "state"))
    np.testing.assert_allclose([x, x + x**3, 2 * x**2 / (1 + x**2)], [y, g, 1 + 2 * d], atol=1e-7)
    assert d.min() == pytest.approx(0, abs=1e-9) and g.max() == pytest.approx(6)


def _circle(p):
    return p.r**2 - (p.a - 0.37) ** 2 - (p.b - 0.64) ** 2 - 1.2 * (p.a - 0.37) * (p.b - 0.64)


@model(states={"x": 0.1, "y": 0.1}, params={"a": 0, "b": 0, "r": 0.004}, signed=True)
def bubble(t, u, p):
    growth = _circle(p) - u.x**2 - u.y**2
    return jnp.array([growth * u.x - u.y, growth * u.y + u.x])


@model(states={"x": 0.1}, params={"a": 0, "b": 0, "r": 0.03}, signed=True)
def island(t, u, p):
    """It has equilibria only within the closed curve."""
    return _circle(p) - u.x**2


def assert_closed(curve, r):
    a, b = (np.array(v) - c for v, c in zip(curve["points"].values(), (0.37, 0.64), strict=True))
    np.testing.assert_allclose(a**2 + b**2 + 1.2 * a * b, r**2, rtol=1e-6)
    assert (a[0], b[0]) == (a[-1], b[-1]) and np.ptp(a) > 2 * r


@pytest.mark.parametrize(
    ("system", "kind"), [(bubble, "hopf"), pytest.param(island, "fold", marks=pytest.mark.slow)]
)
def test_a_small_closed_curve_is_found(system, kind):
    (curve,) = curves(system, a=[0, 1], b=[0, 1])
    assert curve["kind"] == kind and not curve["special"]
    assert_closed(curve, system.params["r"])


@pytest.mark.slow
def test_a_border_of_a_map_leads_to_a_curve_that_nothing_else_shows():
    spec = {"model": island, "grid": {"a": [0, 1], "b": [0, 1]}, "params": {"r": 0.003}}
    grid = open_grid(spec, None, "bifurcations")
    with np.errstate(all="ignore"):
        borders = np.array([[[0.37, 0.64], [0.375, 0.64]]])
        (curve,) = follow_curves(system_of(grid), grid.axes, borders)
    assert_closed(curve, 0.003)
