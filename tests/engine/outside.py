"""Models from other tools' manuals and bug reports."""

import jax.numpy as jnp

from sweeps import model
from sweeps.grid import catalog

_SHOWN = catalog.models_in_file(catalog.BUNDLED_ROOT / "grids" / "multistable" / "models.py")
harvested, lorenz84 = _SHOWN["harvested"], _SHOWN["lorenz84"]


@model(
    states={"N": 0.03, "P": 0.5},
    params={"r": 0.8, "K": 15, "a": 2.5, "b": 1, "e": 1.25, "d": 0.4, "crowding": 1},
)
def rosenzweig(t, u, p):
    """With other values it is Bazykin's model, or Lotka and Volterra's."""
    met = u.N * u.P / (1 + p.b * u.N)
    return p.r * u.N * (1 - p.crowding * u.N / p.K) - p.a * met, p.e * met - p.d * u.P


@model(states={"x": 0.73, "y": 0.18, "z": 9.9}, params={"b": 3})
def hastings_powell(t, u, p):
    x, y, z = u
    f, g = 5 * x / (1 + p.b * x), 0.1 * y / (1 + 2 * y)
    return x * (1 - x) - f * y, f * y - g * z - 0.4 * y, g * z - 0.01 * z


@model(states={"x": 0.01, "y": 0.4, "s": 0.4}, params={"q": 1.0})
def co_oxidation(t, u, p):
    x, y, s = u
    z = 1 - x - y - s
    return 5 * z**2 - 2 * x**2 - 10 * x * y, p.q * z - 0.1 * y - 10 * x * y, 0.0675 * (z - 0.4 * s)


@model(states={"x": 1, "y": 1, "z": 1}, params={"r": 28, "pace": 1, "unit": 1}, signed=True)
def lorenz(t, u, p):
    x, y, z = (value / p.unit for value in u)
    rates = 10 * (y - x), x * (p.r - z) - y, x * y - 8 / 3 * z
    return [p.pace * p.unit * rate for rate in rates]


@model(states={"x": 0.5}, params={"tau": 2, "a": 2, "c": 0, "n": 10}, delays=("tau",))
def mackey_glass(t, u, p, past):
    """With a = 0 and c > 0 it is a gene that represses itself."""
    return (p.a * past.tau.x + p.c) / (1 + past.tau.x**p.n) - u.x


@model(states={"N1": 0.6, "N2": 0.6, "N3": 0.1}, params={"a": 0.8, "b": 1.3, "r2": 1})
def may_leonard(t, u, p):
    x, y, z = u
    return (
        x * (1 - x - p.a * y - p.b * z),
        y * (p.r2 - y - p.a * z - p.b * x),
        z * (1 - z - p.a * x - p.b * y),
    )


@model(states={"x": 1}, params={"p": 0})
def quadratic(t, u, p):
    return p.p * u.x**2 - u.x


@model(states={"x": 0.1, "y": 0}, params={"mu": 1, "a": -1, "b": 0}, signed=True)
def hopf(t, u, p):
    """The normal form with period 1; with b it is Bautin's."""
    square = u.x**2 + u.y**2
    growth = p.mu + p.a * square + p.b * square**2
    return growth * u.x - 2 * jnp.pi * u.y, 2 * jnp.pi * u.x + growth * u.y


@model(states={"a": 1, "b": 0, "c": 0})
def robertson(t, u, p):
    slow, fast, back = 0.04 * u.a, 3e7 * u.b**2, 1e4 * u.b * u.c
    return back - slow, slow - back - fast, fast


@model(states={"x": 2, "v": 0}, params={"mu": 1000}, signed=True)
def van_der_pol(t, u, p):
    return u.v, p.mu * (1 - u.x**2) * u.v - u.x


@model(states={"S": 0.9, "I": 0.1}, params={"b": 2})
def sis(t, u, p):
    return u.I - p.b * u.S * u.I, p.b * u.S * u.I - u.I
