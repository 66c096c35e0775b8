"""Textbook models, in their own units."""

import jax.numpy as jnp

from sweeps import model


@model(states={"x": 1, "y": 1}, params={"a": 1, "b": 3})
def brusselator(t, u, p):
    return p.a - (p.b + 1) * u.x + u.x**2 * u.y, p.b * u.x - u.x**2 * u.y


@model(states={"x": 1, "y": 1, "z": 1}, params={"c": 5.7}, signed=("x", "y"))
def rossler(t, u, p):
    return -u.y - u.z, u.x + 0.2 * u.y, 0.2 + u.z * (u.x - p.c)


@model(states={"x": 1, "y": 2, "z": 3}, params={"f": 1})
def oregonator(t, u, p):
    x, y, z = u
    return (
        77.27 * (y + x * (1 - 8.375e-6 * x - y)),
        (p.f * z - (1 + x) * y) / 77.27,
        0.161 * (x - z),
    )


@model(
    states={"S": 0.06, "I": 1e-3},
    params={"beta": 1250, "season": 0.1, "births": 0.02, "year": 1},
    forcing_period="year",
)
def measles(t, u, p):
    infected = p.beta * (1 + p.season * jnp.cos(2 * jnp.pi * t / p.year)) * u.S * u.I
    return p.births * (1 - u.S) - infected, infected - (73 + p.births) * u.I


@model(
    states={"x": 1, "v": 0},
    params={"drive": 0.3, "damping": 0.3, "mu": 0, "k": -1, "k3": 1, "T": 5.235987755982989},
    signed=True,
    forcing_period="T",
)
def driven(t, u, p):
    """Duffing's oscillator, or with mu Van der Pol's."""
    friction = p.damping + p.mu * (u.x**2 - 1)
    push = p.drive * jnp.cos(2 * jnp.pi * t / p.T)
    return u.v, push - friction * u.v - p.k * u.x - p.k3 * u.x**3


@model(states={"x": 0.5, "y": 0.3}, params={"a": 1.3, "d": 0.4})
def arditi_ginzburg(t, u, p):
    met = u.x * u.y / (u.x + u.y)
    return u.x * (1 - u.x) - p.a * met, 0.8 * met - p.d * u.y


@model(states={"food": 2e5, "young": 0, "adults": 40}, params={"death": 0.1, "K": 2e5})
def stages(t, u, p):
    """A consumer with two stages: neither derivative is proportional to its own state."""
    fed = u.food / (5e4 + u.food) * u.adults
    return (
        u.food * (1 - u.food / p.K) - 300 * fed,
        0.9 * fed - 0.55 * u.young,
        0.5 * u.young - p.death * u.adults,
    )


@model(states={"V": -60, "w": 0}, params={"I": 100}, signed=("V",))
def morris_lecar(t, u, p):
    calcium = (1 + jnp.tanh((u.V + 1.2) / 18)) / 2
    potassium = (1 + jnp.tanh((u.V - 2) / 30)) / 2
    current = p.I - 2 * (u.V + 60) - 4.4 * calcium * (u.V - 120) - 8 * u.w * (u.V + 84)
    return current / 20, 0.04 * jnp.cosh((u.V - 2) / 60) * (potassium - u.w)


@model(states={"x": -1, "y": -5, "z": 2}, params={"I": 2, "r": 0.006}, signed=True)
def hindmarsh_rose(t, u, p):
    x, y, z = u
    return y - x**3 + 3 * x**2 - z + p.I, 1 - 5 * x**2 - y, p.r * (4 * (x + 1.6) - z)


@model(states={"x": 0, "y": 0.1, "px": 0.3, "py": 0}, signed=True)
def henon_heiles(t, u, p):
    return u.px, u.py, -u.x - 2 * u.x * u.y, -u.y - u.x**2 + u.y**2


@model(states={"S": 999_990, "I": 10, "R": 0}, params={"R0": 2.5})
def epidemic(t, u, p):
    infected = 0.2 * p.R0 * u.S * u.I / (u.S + u.I + u.R)
    return -infected, infected - 0.2 * u.I, 0.2 * u.I


@model(states={"x": 0.5, "y": 0.3}, params={"d": 0.7, "quota": 0})
def herd(t, u, p):
    """Only the edge of a herd is hunted, so the prey can reach zero in finite time."""
    met = jnp.sqrt(u.x) * u.y
    return u.x * (1 - u.x) - met, met - p.d * u.y - p.quota


@model(states={"N": 100}, params={"P": 8, "tau": 15}, delays=("tau",))
def blowflies(t, u, p, past):
    return p.P * past.tau.N * jnp.exp(-past.tau.N / 600) - 0.175 * u.N
