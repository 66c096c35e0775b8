"""Maps for the tests, and a plain loop to check them by."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import sweeps
from sweeps.model.definition import derivatives

discrete = partial(sweeps.model, discrete=True)


@discrete(states={"x": 0.3}, params={"r": 3.2})
def logistic(t, u, p):
    return p.r * u.x * (1 - u.x)


@discrete(states={"x": 0.1, "y": 0.1}, params={"a": 1.4, "b": 0.3, "unit": 1}, signed=True)
def henon(t, u, p):
    return 1 - p.a * u.x**2 + p.unit * u.y, p.b * u.x


@discrete(states={"x": 0.3, "y": 0.2}, params={"a": 2.5, "b": 3, "c": 1, "d": 0})
def predator(t, u, p):
    """With b = c = 0 and d = 1 it is the delayed logistic map."""
    return p.a * u.x * (1 - p.c * u.x - u.y), u.x * (p.b * u.y + p.d)


@discrete(states={"theta": 0.3}, params={"omega": 0.5, "K": 0.9}, angles=("theta",))
def circle(t, u, p):
    return (u.theta + 2 * np.pi * p.omega - p.K * jnp.sin(u.theta)) % (2 * np.pi)


@discrete(states={"theta": 0.3}, params={"omega": 0.5, "K": 0.9}, signed=True)
def undeclared(t, u, p):
    return u.theta + 2 * np.pi * p.omega - p.K * jnp.sin(u.theta)


@discrete(states={"N": 0.7, "P": 0.5}, params={"r": 1, "a": 2, "K": 1})
def parasitoid(t, u, p):
    """Without parasitoids it is Ricker's map. When rare, their equation loses digits."""
    escape = jnp.exp(-p.a * u.P)
    return u.N * jnp.exp(p.r * (1 - u.N / p.K)) * escape, u.N - u.N * escape


@discrete(states={"x": 0.3}, params={"r": 2, "h": 0})
def tent(t, u, p):
    return jnp.maximum(p.r * jnp.minimum(u.x, 1 - u.x) - p.h, 0)


@discrete(states={"n": [1, 1, 1]}, params={"f": 2, "g": 0})
def leslie(t, u, p):
    born = jnp.array([[0, p.g, p.f], [0.5, 0, 0], [0, 0.5, 0]]) @ u.n
    return born.at[0].set(born[0] * jnp.exp(-u.n.sum()))


@discrete(states={"J": 1, "A": 0.5}, params={"f": 8, "c": 2})
def biennial(t, u, p):
    """Juveniles that crowd out the adults' seed leave a single year class."""
    return p.f * u.A / (1 + u.A + p.c * u.J), 0.5 * u.J


@discrete(states={"S": 0.99, "I": 0.01, "cases": 0}, params={"beta": 0.5, "back": 0})
def epidemic(t, u, p):
    """The recovered are susceptible again if `back` is 1."""
    new = p.beta * u.S * u.I
    return u.S - new + p.back * 0.25 * u.I, 0.75 * u.I + new, u.cases + new


@discrete(states={"x": 0.3, "total": 0}, params={"r": 3.2, "level": 0}, signed=("total",))
def summed(t, u, p):
    return p.r * u.x * (1 - u.x), u.total + (u.x - p.level)


def plainly(model, count, **values):
    """The start and so many iterates, as (iterates, states)."""
    u, p = ([values.get(k, v) for k, v in table.items()] for table in (model.states, model.params))
    orbit = [u]
    for _ in range(count):
        orbit.append(derivatives(model, 0, orbit[-1], p))
    return np.array(orbit)
