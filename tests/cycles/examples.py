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


@model(
    states={"x": [1, 0.5], "s": [0.1, 0.1], "q": 0.1, "z": 0.1, "A": 1, "B": 2, "count": 0},
    params={"mu": 0, "b": 1, "w": 1},
    signed=("x", "s", "q"),
)
def ring(t, u, p):
    """A circle with mu + b r2 - r2^2 = 0, on which z, q and s grow from r2 = 1.2, 1.5 and 2."""
    r2, turn = u.x @ u.x, jnp.array([[0.0, -1.0], [1.0, 0.0]])
    flux = u.A * (1 + r2 + u.x[0] ** 2) - u.B
    return (
        (p.mu + p.b * r2 - r2**2) * u.x + p.w * turn @ u.x,
        (r2 - 2 - u.s @ u.s) * u.s + 0.3 * turn @ u.s,
        u.q * (r2 - 1.5 - u.q**2),
        u.z * (r2 - 1.2 + u.x[0] - u.z),
        -flux,
        flux,
        r2,
    )


@model(
    states={"x": 1, "y": 0.5, "z": 0.1},
    params={"mu": 0, "tau": 1.5},
    signed=("x", "y"),
    delays=("tau",),
)
def delayed_invader(t, u, p, past):
    r2 = u.x**2 + u.y**2
    return (p.mu - r2) * u.x - u.y, (p.mu - r2) * u.y + u.x, r2 * past.tau.z - u.z * (0.5 + u.z)


@model(states={"x": 1, "y": 0.5, "z": 0.1}, params={"mu": 0, "b": 1}, signed=("x", "y"))
def island(t, u, p):
    """Its cycles fold at mu = -b^2 / 4, and z invades them within 0.06 of (0.5, 0)."""
    r2 = u.x**2 + u.y**2
    growth, room = p.mu + p.b * r2 - r2**2, 0.06**2 - (p.mu - 0.5) ** 2 - p.b**2
    return growth * u.x - u.y, growth * u.y + u.x, u.z * (room + u.x - u.z)


@model(states={"x": 0.4, "y": 0.1}, params={"r": 1}, forcing_period=1)
def seasons(t, u, p):
    growth = jnp.where(t % 1 < 0.3, p.r, 0) + 0.1
    return u.x * (growth - u.x - u.y), u.y * (u.x - 0.7)
