"""A model's right-hand side on a pool of lanes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.dynamics import filippov
from sweeps.dynamics.filippov import Sides
from sweeps.dynamics.structure import cancelling
from sweeps.dynamics.surfaces import Point, surfaces
from sweeps.model import Model, call, derivatives, param_rows

LINEAR = 1e-5  # a slope that changes by less than this, relatively, counts as constant


class Linear(NamedTuple):
    """The equations at a constant state, and their Jacobians (output, input)."""

    rate: Any
    now: Any
    lagged: Any  # one matrix per delay


@dataclass(frozen=True)
class Dynamics:
    """A model's equations on a pool of lanes. Unless `delayed`, its past is its present."""

    model: Model
    delayed: bool = False

    @property
    def n(self) -> int:
        return len(self.model.states)

    @property
    def populations(self) -> np.ndarray:
        """A column that says which states are populations."""
        return np.array(self.model.populations)[:, None]

    def delays(self, p: Array) -> Array:
        """The delays that count, as (delays, lanes)."""
        return p[np.array(param_rows(self.model, self.model.delays * self.delayed), int)]

    def rates(self, t: Array, u: Array, p: Array, past: Array | None = None) -> Array:
        """The derivatives (states, lanes). `past` is (delays, states, lanes)."""
        return jnp.stack(field(self.model, t, u, p, past))

    def linearise(self, u: Array, p: Array) -> Linear:
        """The rates and Jacobians at a constant state."""
        return linearise(self.model, self.delayed, u, p)


def field(
    model: Model,
    t: Array,
    u: Iterable,
    p: Iterable,
    past: Iterable | None,
    sides: Sides | None = None,
) -> tuple:
    """The derivatives in every lane, as one array per state; on the given `sides`, if any."""
    switches = surfaces(model, past is not None) if sides is not None else None

    def one_lane(at: Point, sides: Sides | None) -> tuple:
        def rates(at: Point) -> list[Array]:
            if switches is not None and sides is not None:
                return list(filippov.rates(switches, at, sides))
            return [jnp.asarray(value, float) for value in derivatives(model, *at)]

        values = rates(at)
        for i in cancelling(model):
            values[i] = _without_cancellation(rates, i, values[i], at)
        return tuple(values)

    return jax.vmap(one_lane, -1)(point(t, u, p, past), sides)


def point(t: Array, u: Iterable, p: Iterable, past: Iterable | None) -> Point:
    """A pool's inputs, with an array of their own for each."""
    return Point(t, tuple(u), tuple(p), None if past is None else tuple(map(tuple, past)))


def history(model: Model, t: Array, initial: Array, p: Array) -> Array:
    """The states at times `t <= 0`."""
    function = model.history
    if function is None:
        return initial

    def one_lane(t: Array, u: Array, p: Array) -> Array:
        return jnp.stack([jnp.asarray(v, float) for v in call(model, function, t, u, p)])

    return jax.vmap(one_lane, -1, -1)(t, initial, p)


def linearise(model: Model, delayed: bool, u: Array, p: Array) -> Linear:
    """Linearise about a constant state. Unless `delayed`, the past is the present."""
    t = jnp.zeros(u.shape[-1])
    slots = 1 + delayed * len(model.delays)

    def at(states: Array) -> Array:
        return jnp.stack(field(model, t, states[0], p, states[1:] if delayed else None))

    rate, push = jax.linearize(at, jnp.broadcast_to(u, (slots, *u.shape)))
    basis = jnp.eye(slots * len(u)).reshape(-1, slots, len(u), 1) * jnp.ones_like(t)
    columns = jax.vmap(push)(basis).reshape(slots, len(u), *u.shape).swapaxes(1, 2)
    return Linear(rate, columns[0], columns[1:])


def linearise_on_sides(model: Model, delayed: bool, u: Array, p: Array, share: Array) -> Linear:
    """The same on the given sides of the model's surfaces, or held to them: see `filippov`."""
    switches = surfaces(model, delayed)
    assert switches is not None
    at = point(jnp.zeros(u.shape[-1]), u, p, [u] * len(model.delays) if delayed else None)
    rate, slopes = jax.vmap(partial(filippov.linearised, switches), -1, -1)(at, share)
    return Linear(rate, slopes[0], slopes[1:])


def _without_cancellation(
    rates: Callable[[Point], list[Array]], i: int, plain: Array, at: Point
) -> Array:
    """Where derivative i is linear in a rare state i, compute it as that state times its slope."""

    def own(value: Array) -> Array:
        return rates(at._replace(u=(*at.u[:i], value, *at.u[i + 1 :])))[i]

    levels = at.u[i] * jnp.array([0, 0.5, 1])
    values, slopes = jax.vmap(lambda x: jax.jvp(own, (x,), (jnp.ones_like(x),)))(levels)
    linear = jnp.all(jnp.abs(slopes - slopes[1]) <= LINEAR * jnp.abs(slopes[1]))
    return jnp.where(linear & (values[0] == 0), at.u[i] * slopes[1], plain)
