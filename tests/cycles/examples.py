"""Models whose cycles bifurcate at known values."""

import jax.numpy as jnp

from sweeps import model


@model(states={"x": 1, "y": 1, "z": 0}, params={"a": 0.2, "b": 0.2, "c": 2.5}, signed=True)
def rossler(t, u, p):
    x, y, z = u
    return -y - z, x + p.a * y, p.b + z * (x - p.c)


@model(states={"x": 0.73, "y": 0.18, "z": 9.9}, params={"b": 2.0, "d": 0.01})
def hastings_powell(t, u, p):
    x, y, z = u
    f, g = 5 * x / (1 + p.b * x), 0.1 * y / (1 + 2 * y)
    return x * (1 - x) - f * y, f * y - g * z - 0.4 * y, g * z - p.d * z


@model(states={"v": 0.047, "w": 0.326}, params={"y": 0.08, "z": 0.1}, signed=True)
def morris_lecar(t, u, p):
    v, w = u
    m, n = (1 + jnp.tanh((v + 0.01) / 0.15)) / 2, (1 + jnp.tanh((v - p.z) / 0.145)) / 2
    return (
        p.y - 0.5 * (v + 0.5) - 2 * w * (v + 0.7) - m * (v - 1),
        1.15 * (n - w) * jnp.cosh((v - 0.1) / 0.29),
    )


@model(states={"x": 1, "y": 1, "z": 1}, params={"r": 28}, signed=True)
def lorenz(t, u, p):
    x, y, z = u
    return 10 * (y - x), x * (p.r - z) - y, x * y - 8 * z / 3


@model(states={"x": 0.5}, params={"tau": 1, "beta": 2}, delays=("tau",))
def mackey_glass(t, u, p, past):
    return p.beta * past.tau.x / (1 + past.tau.x**10) - u.x


@model(states={"x": 2, "y": 0.1}, params={"a": 0, "eps": 1e-3}, signed=True)
def van_der_pol(t, u, p):
    return (u.y + u.x - u.x**3 / 3) / p.eps, p.a - u.x


@model(states={"v": 0.5, "w": 0.1}, params={"I": 0, "eps": 0.01}, signed=True)
def fitzhugh_nagumo(t, u, p):
    return u.v - u.v**3 / 3 - u.w + p.I, p.eps * (u.v + 0.7 - 0.8 * u.w)


@model(
    states={"x": 0.5, "v": 0.1},
    params={"F": 0.3, "damping": 0.3, "T": 2 * jnp.pi / 1.2},
    signed=True,
    forcing_period="T",
)
def duffing(t, u, p):
    return u.v, u.x - u.x**3 - p.damping * u.v + p.F * jnp.cos(2 * jnp.pi * t / p.T)


@model(states={"x": 0.5, "y": 0.3, "z": 0.01}, params={"K": 1.0, "d": 0.4})
def two_consumers(t, u, p):
    """Armstrong and McGehee's: z, with a linear response, lives on the cycle that y makes."""
    x, y, z = u
    eaten = x / (0.3 + x)
    return x * (1 - x / p.K) - eaten * y - x * z, y * (eaten - 0.4), z * (x - p.d)


@model(states={"theta": 0.0}, params={"w": 1.25}, angles=("theta",))
def adler(t, u, p):
    return p.w - jnp.sin(u.theta)


@model(states={"x": 0.3}, params={"r": 3.2}, discrete=True)
def logistic(t, u, p):
    return p.r * u.x * (1 - u.x)
