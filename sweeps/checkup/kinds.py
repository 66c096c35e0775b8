"""A small grid of each kind of model, with cells in more than one regime and none near a border."""

from typing import Any

import jax.numpy as jnp

from sweeps.model.declaration import model
from sweeps.model.definition import proportional
from sweeps.model.events import when


@model(states={"prey": 0.5, "predator": 0.3}, params={"K": 1.0})
def rosenzweig_macarthur(t: Any, u: Any, p: Any) -> Any:
    eaten = 2.5 * u.prey * u.predator / (1 + u.prey)
    return u.prey * (1 - u.prey / p.K) - eaten, 0.5 * eaten - 0.4 * u.predator


@model(states={"x": 2.0, "v": 0.0}, params={"bias": 0.0}, signed=True)
def van_der_pol(t: Any, u: Any, p: Any) -> Any:
    return u.v, 1000 * (1 - u.x**2) * u.v - u.x + p.bias


@model(states={"x": 0.5}, params={"tau": 1.0}, delays=["tau"])
def hutchinson(t: Any, u: Any, p: Any, past: Any) -> Any:
    return u.x * (1 - past.tau.x)


@model(states={"x": 0.5}, params={"r": 1.0}, forcing_period=1.0)
def seasonal_logistic(t: Any, u: Any, p: Any) -> Any:
    return u.x * (p.r + jnp.cos(2 * jnp.pi * t) - u.x)


@model(states={"x": 0.2}, params={"effort": 0.5})
def threshold_harvest(t: Any, u: Any, p: Any) -> Any:
    return u.x * (1 - u.x - jnp.where(u.x > 0.6, p.effort, 0.0))


@model(
    states={"v": 0.0},
    params={"current": 2.0},
    signed=True,
    events=[when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0.0})],
)
def integrate_and_fire(t: Any, u: Any, p: Any) -> Any:
    return p.current - u.v


@model(states={"x": 0.5}, params={"sigma": 0.2}, noise=proportional("sigma"))
def noisy_logistic(t: Any, u: Any, p: Any) -> Any:
    return u.x * (1 - u.x)


@model(states={"x": 0.5}, params={"r": 1.5}, discrete=True)
def ricker(t: Any, u: Any, p: Any) -> Any:
    return u.x * jnp.exp(p.r * (1 - u.x))


GRIDS: dict[str, dict[str, Any]] = {
    "ordinary": {"model": rosenzweig_macarthur, "grid": {"K": [0.3, 1, 1.5, 2.5, 3]}},
    "stiff": {"model": van_der_pol, "grid": {"bias": [0, 0.5, 1.5]}},
    "delayed": {"model": hutchinson, "grid": {"tau": [0.3, 1, 1.8, 2.2]}},
    "forced": {"model": seasonal_logistic, "grid": {"r": [-0.5, 0.5, 2]}},
    "switched": {"model": threshold_harvest, "grid": {"effort": [0.1, 0.3, 0.6, 2]}},
    "events": {"model": integrate_and_fire, "grid": {"current": [0.5, 1.5, 3]}},
    "noisy": {"model": noisy_logistic, "grid": {"sigma": [0.2, 0.6, 2.5]}},
    "discrete": {"model": ricker, "grid": {"r": [-0.5, 1.5, 2.3, 2.6, 3]}},
}
