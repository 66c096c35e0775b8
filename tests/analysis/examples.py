"""Models and reference values that the analysis tests share, so that each compiles once."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from sweeps import model

PAPERS = json.loads((Path(__file__).parents[1] / "data" / "papers.json").read_text())


def papers(*checks):
    return [entry for entry in PAPERS if entry["check"] in checks]


def by_id(entry):
    return entry["id"]


def at_point(entry):
    return {"model": entry["model"], "params": entry["params"]}


def assert_matches(entry, got, expected):
    tolerance = entry["tolerance"]
    np.testing.assert_allclose(got, expected, rtol=tolerance["rel"], atol=tolerance["abs"])


def span(start, stop, num=2, **more):
    return {"start": start, "stop": stop, "num": num, **more}


def states(entry):
    return list(entry["state"].values())


@model(states={"x": 0.35, "y": 0.35}, params={"q": 0.65, "c": 3, "pace": 1, "ux": 1, "uy": 1})
def harvested(t, u, p):
    """AUTO's demo pp2. `pace`, `ux` and `uy` change the units of time and of the states."""
    x, y = u.x / p.ux, u.y / p.uy
    dx = 3 * x * (1 - x) - x * y - p.q * (1 - jnp.exp(-5 * x))
    return p.pace * p.ux * dx, p.pace * p.uy * (-y + p.c * x * y)


@model(states={"x": 1, "y": 1}, params={"a": 0.1, "e": 0.01})
def bazykin(t, u, p):
    eaten = u.x * u.y / (1 + p.a * u.x)
    return u.x - eaten - p.e * u.x**2, eaten - u.y


@model(states={"x": 0.73, "y": 0.18, "z": 9.9}, params={"b": 3})
def hastings_powell(t, u, p):
    f, g = 5 * u.x / (1 + p.b * u.x), 0.1 * u.y / (1 + 2 * u.y)
    return u.x * (1 - u.x) - f * u.y, (f - 0.4) * u.y - g * u.z, (g - 0.01) * u.z


@model(states={"x": 0.001, "y": 0.9, "s": 0.06}, params={"q": 1, "k": 0.4})
def co_oxidation(t, u, p):
    x, y, s = u
    z = 1 - x - y - s
    return 5 * z**2 - 2 * x**2 - 10 * x * y, p.q * z - 0.1 * y - 10 * x * y, 0.0675 * (z - p.k * s)


@model(states={"x": 1, "y": 1, "z": 1}, params={"r": 28, "sigma": 10, "b": 8 / 3}, signed=True)
def lorenz(t, u, p):
    x, y, z = u
    return p.sigma * (y - x), x * (p.r - z) - y, x * y - p.b * z


@model(states={"x": 0.5}, params={"tau": 0.3, "beta": 2, "n": 10}, delays=("tau",))
def mackey_glass(t, u, p, past):
    return p.beta * past.tau.x / (1 + past.tau.x**p.n) - u.x


@model(states={"S": 0.9, "I": 0.1}, params={"b": 2})
def sis(t, u, p):
    net = p.b * u.S * u.I - u.I
    return -net, net


@model(states={"x": 1}, params={"a": 0, "b": 1, "c": 0, "d": -1, "e": 0}, signed=True)
def cubic(t, u, p):
    """A cusp in (a, b) by default; `e` bends the dependence on `a`."""
    return p.a + p.e * p.a**2 + p.b * u.x + p.c * u.x**2 + p.d * u.x**3


@model(states={"J": 1, "A": 1}, params={"b": 2, "g": 1, "m": 0.5})
def stages(t, u, p):
    return p.b * u.A - (p.g + p.m) * u.J, p.g * u.J - u.A * (p.m + u.A)


@model(states={"N": 4, "P": 2.5, "Z": 0.5}, params={"g": 1.5, "m": 0.1, "d": 0.2, "q": 2})
def plankton(t, u, p):
    """It conserves N + q (P + Z), so a parameter weighs the total."""
    growth, grazed = u.N / (1 + u.N) * u.P - p.m * u.P, p.g * u.P / (3 + u.P) * u.Z
    return p.q * (p.d * u.Z + 0.7 * grazed - growth), growth - grazed, 0.3 * grazed - p.d * u.Z


@model(states={"x": 0.5, "y": 0.3}, params={"a": 0.3, "s": 0.1})
def leslie(t, u, p):
    """Leslie and Gower's predator, not differentiable at the origin, on an Allee prey."""
    x, y = u
    return x * (1 - x) * (x - 0.1) / (1 + 0.5 * y) - 0.8 * p.a * x * y, p.s * y * (1 - y / x)


def _allee_rates(u, fed, p):
    def eaten(v):
        return 0.8 * v.x * v.y / (1 + 0.4 * v.x)

    births = 2 * u.x * (1 - u.x / 5) * (u.x - 0.5) / (1 + 0.3 * u.y)
    return births - eaten(u) - 0.05 * u.x, 0.6 * eaten(fed) - p.d * u.y - p.g * u.y**2


@model(states={"x": 3, "y": 1}, params={"d": 0.4, "g": 0.1})
def allee(t, u, p):
    """A prey with a strong Allee effect, whose cycles end in a loop of two saddles."""
    return _allee_rates(u, u, p)


@model(states={"x": 3, "y": 1}, params={"d": 0.38, "g": 0.1, "tau": 1}, delays=("tau",))
def delayed_allee(t, u, p, past):
    return _allee_rates(u, past.tau, p)
