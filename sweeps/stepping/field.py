"""A model's right-hand side on a pool of lanes, and what can be learnt by probing it."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.model import Model, call, derivatives, param_rows

PROBES = 4  # states at which a cell's equations are tried
PHASES = 64  # times at which its forcing is tried
TRACE = 1e-100  # a density too small to matter in any units
LINEAR = 1e-5  # a slope that changes by less than this, relatively, counts as constant


class Traits(NamedTuple):
    """What probing says of each cell."""

    start: Any  # the state at t = 0
    log: Any  # per state: it can be integrated as its logarithm
    forced: Any  # the equations really depend on t


class Linear(NamedTuple):
    """The equations at a constant state, and their Jacobians (output, input)."""

    rate: Any
    now: Any
    lagged: Any  # one matrix per delay


def field(model: Model, t: Array, u: Iterable, p: Iterable, past: Iterable | None) -> tuple:
    """The derivatives in every lane, as one array per state."""

    def one_lane(t: Array, u: tuple, p: tuple, past: tuple | None) -> tuple:
        values = _evaluate(model, t, u, p, past)
        for i in _cancelling(model):
            values[i] = _without_cancellation(model, i, values[i], t, u, p, past)
        return tuple(values)

    lagged = None if past is None else tuple(tuple(state) for state in past)
    return jax.vmap(one_lane)(t, tuple(u), tuple(p), lagged)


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


def probe(model: Model, delayed: bool, initial: Array, p: Array) -> Traits:
    """Try each cell's equations at a few states, to choose its coordinates and its strategy.

    A population is integrated as its logarithm if its derivative vanishes with it, no slower than
    linearly. With a delay it must also be unable to fall while it is zero and its past is not.
    """
    n, lanes = initial.shape
    start = history(model, jnp.zeros(lanes), initial, p)
    rng = np.random.default_rng(0)
    spread = 10 ** rng.uniform(-2, 2, (PROBES, n, 1))
    spread[0] = 1
    largest = jnp.max(jnp.abs(start), axis=0)
    states = spread * jnp.where(start != 0, start, jnp.where(largest > 0, largest, 1))
    period = p[param_rows(model, [model.forcing_period])[0]] if model.forcing_period else 0.0
    times = rng.uniform(size=(PHASES, 1)) * period * jnp.ones(lanes)

    def rates(t: Array, u: Array, past: Array) -> Array:
        return jnp.stack(field(model, t, u, p, [past] * len(model.delays) if delayed else None))

    def own_rate(t: Any, u: Any, own: Any, now: Array, then: Array) -> Array:
        changed = rates(t, jnp.where(own, now, u), jnp.where(own, then, u))
        return jnp.sum(jnp.where(own, changed, 0), axis=0)

    levels = jnp.array([[0, 0], [TRACE, TRACE], [TRACE * 1e-20] * 2, [0, TRACE]][: 3 + delayed])
    tried = jax.vmap(own_rate, (None, None, 0, None, None))
    tried = jax.vmap(tried, (0, 0, None, None, None))
    tried = jax.vmap(tried, (None, None, None, 0, 0))
    found = tried(times[:PROBES], states, np.eye(n, dtype=bool)[..., None], *levels.T)
    vanishes = (found[0] == 0) & (jnp.abs(found[2]) <= 2e-20 * jnp.abs(found[1]))
    if delayed:
        # A history function may be zero now and positive before: then the past must not feed it.
        vanishes &= (found[3] >= 0) if model.history is None else (found[3] == 0)
    undefined = jnp.isnan(found[1])
    log = jnp.all(vanishes | undefined, axis=0) & ~jnp.all(undefined, axis=0)

    forced = jnp.zeros(lanes, bool)
    if model.forcing_period:
        through = jax.vmap(lambda t: jax.vmap(lambda u: rates(t, u, u))(states))(times)
        forced = jnp.any(jnp.abs(through - through[0]) > 0, axis=(0, 1, 2))
    return Traits(start, log & np.array(model.populations)[:, None], forced)


def _evaluate(model: Model, t: Any, u: Any, p: Any, past: Any) -> list[Array]:
    return [jnp.asarray(value, float) for value in derivatives(model, t, u, p, past)]


def _own_slope(model: Model, i: int, at: Any, t: Any, u: Any, p: Any, past: Any) -> tuple:
    """Derivative i and its slope by state i, with that state set to `at`."""

    def own(value: Array) -> Array:
        return _evaluate(model, t, (*u[:i], value, *u[i + 1 :]), p, past)[i]

    return jax.jvp(own, (at,), (jnp.ones_like(at),))


def _without_cancellation(
    model: Model, i: int, plain: Array, t: Any, u: Any, p: Any, past: Any
) -> Array:
    """Where derivative i is linear in a rare state i, compute it as that state times its slope."""
    at = u[i] * jnp.array([0, 0.5, 1])
    values, slopes = jax.vmap(lambda x: _own_slope(model, i, x, t, u, p, past))(at)
    linear = jnp.all(jnp.abs(slopes - slopes[1]) <= LINEAR * jnp.abs(slopes[1]))
    return jnp.where(linear & (values[0] == 0), u[i] * slopes[1], plain)


@lru_cache(maxsize=256)
def _cancelling(model: Model) -> tuple[int, ...]:
    """The populations whose derivative loses its digits when they are rare, as 1 - exp(-x) does.

    Rounding would otherwise change, or even reverse, the growth rate of a rare population.
    """

    def slopes(u: Array, p: Array) -> Array:
        t = jnp.zeros(())
        return jnp.array(
            [_own_slope(model, i, TRACE + t, t, tuple(u), p, None) for i in range(len(u))]
        )

    values, slope = _at_generic_values(model, slopes).T
    expected = TRACE * slope
    lost = (np.abs(values) < np.sqrt(TRACE)) & (np.abs(values - expected) > 1e-6 * np.abs(expected))
    return tuple(np.flatnonzero(lost & model.populations).tolist())


@lru_cache(maxsize=256)
def is_ratio_dependent(model: Model) -> bool:
    """Whether the model is 0/0 when two populations, or all, are zero."""
    one = np.diag(model.populations)
    zeros = np.concatenate([(one[:, None] | one).reshape(-1, len(one)), [model.populations]])

    def rates(u: Array, p: Array) -> Array:
        def without(zero: Any) -> Array:
            return jnp.stack(_evaluate(model, jnp.zeros(()), jnp.where(zero, 0, u), p, None))

        return jax.vmap(without)(zeros)

    return bool(np.isnan(_at_generic_values(model, rates)).any())


def _at_generic_values(model: Model, function: Callable[[Array, Array], Array]) -> np.ndarray:
    """Evaluate near the defaults, but where no term cancels or vanishes by chance."""
    rng = np.random.default_rng(0)
    u, p = (
        np.array([(value or 0.5) * rng.uniform(0.7, 1.0) for value in table.values()])
        for table in (model.states, model.params)
    )
    with jax.core.eval_context(), jax.enable_x64(True):
        return np.asarray(jax.jit(function)(u, p))
