"""A model's noise on a pool of lanes, and what probing says of it near zero."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.model import Model, NamedNoise, call, param_rows
from sweeps.stepping.field import PHASES, TRACE, field, history

PROBES = 16  # states at which a cell's equations are tried
RARER = 1e-20  # the ratio of the two traces whose rates are compared
HIDDEN = 1e-40  # the factor that takes a population out of play


class Traits(NamedTuple):
    """What probing says of each state of each cell."""

    start: Any  # the state at t = 0
    growth: Any  # its drift there
    vanishes: Any  # the drift is proportional to a rare population
    fed: Any  # or else it can be positive at zero
    proportional: Any  # the noise, if there is any, is proportional to a rare population
    barrier: Any  # at zero there is no noise, and no drift that leads below


def is_centred(model: Model) -> bool:
    """Whether the noise is measured from an equilibrium."""
    return isinstance(model.noise, NamedNoise) and model.noise.kind == "around_equilibrium"


def levels(model: Model, p: Any) -> list[Any]:
    """The level of ready-made noise on each state."""
    assert isinstance(model.noise, NamedNoise)
    names = model.noise.levels
    return [p[param_rows(model, [name])[0]] if name else np.zeros(p[0].shape) for name in names]


def amplitudes(model: Model, t: Array, u: Iterable, p: Iterable) -> tuple:
    """The amplitudes in every lane. Ready-made noise takes `u` from where it vanishes."""
    noise = model.noise
    if not callable(noise):
        return tuple(level * state for level, state in zip(levels(model, p), u, strict=True))

    def one_lane(t: Array, u: tuple, p: tuple) -> tuple:
        return tuple(jnp.asarray(value, float) for value in call(model, noise, t, u, p))

    return jax.vmap(one_lane)(t, tuple(u), tuple(p))


def acts(model: Model, initial: Array, p: Array) -> Array:
    """Whether a user's own noise is anywhere other than zero."""
    states, times = _probes(model, initial, p)
    if model.forcing_period:
        states = jnp.tile(states, (PHASES // PROBES, 1, 1))
    found = jax.vmap(lambda t, u: jnp.stack(amplitudes(model, t, u, p)))(
        times[: len(states)], states
    )
    return jnp.any(jnp.abs(found) > 0, axis=(0, 1)) | jnp.any(jnp.isnan(found[0]), axis=0)


def probe(model: Model, delayed: bool, initial: Array, p: Array) -> Traits:
    """Try the drift and the noise of each state with that state at zero, and very near it."""
    n, lanes = initial.shape
    zero = jnp.zeros(lanes)
    start = history(model, zero, initial, p)
    states, times = _probes(model, start, p)

    def own(t: Array, u: Array, mask: Any, now: Array, then: Array) -> Array:
        present = jnp.where(mask, now, u)
        past = [jnp.where(mask, then, u)] * len(model.delays) if delayed else None
        drift, noise = field(model, t, present, p, past), amplitudes(model, t, present, p)
        if is_centred(model):
            noise = tuple(level + zero for level in levels(model, p))
        return jnp.sum(jnp.where(mask, jnp.array([drift, noise]), 0), axis=1)

    densities = jnp.array([[0, 0], [TRACE, TRACE], [TRACE * RARER] * 2, [0, TRACE]])
    tried = jax.vmap(own, (None, None, 0, None, None))
    tried = jax.vmap(tried, (0, 0, None, None, None))
    tried = jax.vmap(tried, (None, None, None, 0, 0))
    found = tried(times[:PROBES], states, np.eye(n, dtype=bool)[..., None], *densities.T)
    f, g = jnp.moveaxis(found, -2, 0)  # each (density, probe, state, lane)

    def is_linear(values: Array) -> Array:
        # A slope may grow like a logarithm, as Gompertz's does.
        holds = jnp.abs(values[2]) <= 2 * RARER * jnp.abs(values[1])
        undefined = jnp.isnan(values[1])
        return jnp.all(holds | undefined, axis=0) & ~jnp.all(undefined, axis=0)

    def never(mask: Array) -> Array:
        return ~jnp.any(mask, axis=0)

    populations = np.array(model.populations)[:, None]
    barrier = populations & never((f[0] < 0) | (f[3] < 0) | (jnp.abs(g[0]) > 0))
    vanishes = barrier & is_linear(f) & never(f[0] > 0)
    if delayed and model.history is not None:  # it may be zero now and have been positive before
        vanishes &= never(f[3] > 0)
    growth = jnp.stack(field(model, zero, start, p, None))
    fed = ~never(f[0] > 0)
    return Traits(start, growth, vanishes, fed, barrier & is_linear(g), barrier)


def per_capita(model: Model, t: Array, u: Array, hidden: Array, p: Array) -> Array:
    """The drift per head at these states, and with the `hidden` ones made very rare together."""

    def at(u: Array) -> Array:
        return jnp.stack(field(model, t, u, p, None)) / u

    u = jnp.where(hidden, jnp.maximum(u, TRACE**2), u)
    return jax.vmap(at)(jnp.stack([u, jnp.where(hidden, HIDDEN * u, u)]))


def _probes(model: Model, start: Array, p: Array) -> tuple[Any, Any]:
    """States around the start, and times throughout the forcing period."""
    n, lanes = start.shape
    rng = np.random.default_rng(0)
    spread = 10 ** rng.uniform(-3, 3, (PROBES, n, 1))
    signed = ~np.array(model.populations)[:, None]
    spread *= np.where(signed & (rng.uniform(size=spread.shape) < 0.5), -1, 1)
    spread[0] = 1
    largest = jnp.max(jnp.abs(start), axis=0)
    states = spread * jnp.where(start != 0, start, jnp.where(largest > 0, largest, 1))
    period = p[param_rows(model, [model.forcing_period])[0]] if model.forcing_period else 0.0
    return states, rng.permutation(PHASES)[:, None] / PHASES * period * jnp.ones(lanes)
