"""Textbook systems with an event, in discrete time, and on a circle."""

import jax.numpy as jnp

from sweeps import model, when


@model(
    states={"v": -65.0, "w": -13.0},
    params={"a": 0.02, "b": 0.2, "c": -65.0, "d": 2.0, "I": 10.0},
    signed=True,
    events=[when(lambda t, u, p: u.v - 30, lambda t, u, p: {"v": p.c, "w": u.w + p.d})],
    labels={"v": "mV", "w": "recovery", "c": "reset potential, mV", "I": "current", "t": "ms"},
)
def neuron(t, u, p):
    """Izhikevich's neuron of 2003. At the top of a spike, v is reset to c and w grows by d."""
    return 0.04 * u.v**2 + 5 * u.v + 140 - u.w + p.I, p.a * (p.b * u.v - u.w)


@model(
    states={"x": 0.1, "y": 0.1},
    params={"a": 1.4, "b": 0.3},
    signed=True,
    discrete=True,
    labels={"a": "folding", "b": "contraction"},
)
def henon(t, u, p):
    """Hénon's map of 1976."""
    return 1 - p.a * u.x**2 + u.y, p.b * u.x


@model(
    states={"theta": 0.1},
    params={"Omega": 0.3, "K": 0.8},
    angles=("theta",),
    discrete=True,
    labels={"Omega": "turns per iterate without coupling", "K": "coupling"},
)
def circle(t, u, p):
    """Arnold's circle map: an oscillator's phase, seen once in each period of its drive."""
    return u.theta + 2 * jnp.pi * p.Omega - p.K * jnp.sin(u.theta)
