"""Textbook systems in which the start decides the outcome."""

import jax.numpy as jnp

from sweeps import model


@model(states={"x": 1, "y": 1, "z": 1}, params={"sigma": 10, "r": 24.4, "b": 8 / 3}, signed=True)
def lorenz(t, u, p):
    """Lorenz's convection model. At r = 24.4 chaos coexists with two stable equilibria."""
    x, y, z = u
    return p.sigma * (y - x), x * (p.r - z) - y, x * y - p.b * z


@model(states={"x": 2, "y": 1, "z": 0}, params={"a": 0.255, "F": 6.886, "G": 1.347}, signed=True)
def lorenz84(t, u, p):
    """Lorenz's 1984 model of the westerlies, with an equilibrium, a cycle and chaos at once."""
    x, y, z = u
    return -(y**2) - z**2 - p.a * (x - p.F), x * y - y - 4 * x * z + p.G, 4 * x * y + x * z - z


@model(states={"x": 0.35, "y": 0.35}, params={"q": 0.65})
def harvested(t, u, p):
    """Prey x, harvested at a rate of up to q, and a predator y: AUTO-07p's demo pp2."""
    x, y = u
    return 3 * x * (1 - x) - x * y - p.q * (1 - jnp.exp(-5 * x)), y * (3 * x - 1)
