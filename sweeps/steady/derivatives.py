"""Derivatives of a model's rates, by its parameters and to third order.

A `stack` is the present state and then one state per delay: (1 + delays, n, lanes).
"""

from collections.abc import Callable
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.backend.compiling import outermost_jit
from sweeps.backend.platforms import Array, namespace, switch
from sweeps.dynamics.field import NEAR_ZERO, Dynamics
from sweeps.model import Model
from sweeps.model.definition import scalar

_BATCH = 256  # lanes of one call from the host: one width, so one compilation and one rounding
_BATCH_NUMBERS = 2**18  # in that call's slopes: a large model gets fewer lanes
_MANY_PARAMS = 256  # with more, it is cheaper to pull each rate back than to push each of them

_Arrays = tuple[Array, ...]


def _anywhere(
    function: Callable[..., _Arrays], alone: bool = False, by_params: bool = False
) -> Callable[..., tuple[_Arrays, Array]]:
    """Let `function(dynamics, stack, params, ...)` take NumPy arrays too, and reach the boundary.

    Its results come with the lanes that are smooth. The others are evaluated just off the boundary.
    With `alone`, a single lane has a program of its own, for the many steps of a continuation.
    `by_params` says that it returns a slope for each pair of a state and a parameter.
    """
    within_trace = jax.jit(function, static_argnums=0)

    def on_host(dynamics: Dynamics, *arrays: Array) -> _Arrays:
        lanes, n, params = arrays[0].shape[-1], dynamics.n, len(dynamics.model.params)
        width = min(max(_BATCH_NUMBERS // (n * n + params * (n if by_params else 1)), 1), _BATCH)
        program = outermost_jit(function, static_argnums=0)
        with jax.enable_x64(True):
            if alone and lanes == 1:
                return tuple(map(np.asarray, program(dynamics, *arrays)))
            batches = [
                program(dynamics, *(padded(a[..., start : start + width], width) for a in arrays))
                for start in range(0, max(lanes, 1), width)
            ]
        return tuple(np.concatenate(parts, -1)[..., :lanes] for parts in zip(*batches, strict=True))

    @wraps(function)
    def call(dynamics: Dynamics, stack: Array, *rest: Array) -> tuple[_Arrays, Array]:
        xp = namespace(stack, rest)
        run = partial(on_host if xp is np else within_trace, dynamics)
        results = run(stack, *rest)
        smooth = xp.isfinite(sum(a.sum(axis=tuple(range(a.ndim - 1))) for a in results))
        edge = dynamics.populations & (stack == 0) & ~smooth
        again = [lambda: results, lambda: run(xp.where(edge, NEAR_ZERO, stack), *rest)]
        return switch(edge.any(), again), smooth

    return np.errstate(all="ignore")(call)


def padded(array: Array, lanes: int) -> np.ndarray:
    """The array with zeros added, up to this many lanes."""
    wider = np.zeros((*array.shape[:-1], lanes), array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider


@_anywhere
def by_state(dynamics: Dynamics, state: jax.Array, params: jax.Array) -> tuple[jax.Array, ...]:
    """The rates at a constant state, and their slopes by the present and by each delay's past."""
    return tuple(dynamics.linearise(state, params))


@partial(_anywhere, alone=True, by_params=True)
def by_all(dynamics: Dynamics, stack: jax.Array, params: jax.Array) -> tuple[jax.Array, ...]:
    """The rates, their slopes (1 + delays, n, n, lanes), and those by the parameters."""
    n, lanes = stack.shape[1:]
    both = jnp.concatenate([stack.reshape(-1, lanes), params])
    count = len(stack) * n

    def rates(at: jax.Array) -> jax.Array:
        return _rates(dynamics, at[:count].reshape(stack.shape), at[count:])

    if len(params) > _MANY_PARAMS:
        rate, pull = jax.vjp(rates, both)
        (slopes,) = jax.vmap(pull)(jnp.eye(n)[..., None] * jnp.ones(lanes))
    else:
        rate, push = jax.linearize(rates, both)
        slopes = jax.vmap(push, out_axes=1)(jnp.eye(len(both))[..., None] * jnp.ones(lanes))
    return rate, slopes[:, :count].reshape(n, -1, n, lanes).swapaxes(0, 1), slopes[:, count:]


@partial(_anywhere, alone=True)
def of_slopes(
    dynamics: Dynamics, state: jax.Array, params: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The gradients by state and by parameters of sums of the slopes, one for each of `weights`."""
    pull = jax.vjp(lambda u, p: dynamics.linearise(u, p)[1:], state, params)[1]
    return jax.vmap(lambda weight: pull((weight[0], weight[1:])))(weights)


@_anywhere
def along(
    dynamics: Dynamics, stack: jax.Array, params: jax.Array, *directions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The second derivative along the first two of three stacks, and the third along all."""

    def first(at: jax.Array) -> jax.Array:
        return jax.jvp(lambda at: _rates(dynamics, at, params), (at,), directions[:1])[1]

    return jax.jvp(lambda at: jax.jvp(first, (at,), directions[1:2])[1], (stack,), directions[2:])


@partial(_anywhere, alone=True, by_params=True)
def of_derived(dynamics: Dynamics, initial: jax.Array, params: jax.Array) -> tuple[jax.Array, ...]:
    """The model's derived values, and their slopes (derived, params, lanes)."""
    model = dynamics.model

    def one_lane(initial: jax.Array, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        def values(params: jax.Array) -> jax.Array:
            return jnp.concatenate(derive(model, initial, params))[derived_rows(model)]

        return values(params), jax.jacrev(values)(params)

    return jax.vmap(one_lane, -1, -1)(initial, params)


def derive(model: Model, initial: jax.Array, params: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One cell's values with the derived ones put in. Such a parameter keeps its own slope of 1."""
    n = len(initial)
    for row, function in zip(derived_rows(model), model.derived.values(), strict=True):
        value = scalar(model, function, 0.0, initial, params)
        if row < n:
            initial = initial.at[row].set(value)
        else:
            own = params[row - n]
            params = params.at[row - n].set(value + (own - jax.lax.stop_gradient(own)))
    return initial, params


def derived_rows(model: Model) -> np.ndarray:
    """Where the derived values stand among the states and then the parameters."""
    names = [*model.states, *model.params] if model.derived else []
    return np.array([names.index(name) for name in model.derived], int)


def _rates(dynamics: Dynamics, stack: jax.Array, params: jax.Array) -> jax.Array:
    past = stack[1:] if dynamics.delayed else None
    return dynamics.rates(jnp.zeros(stack.shape[-1]), stack[0], params, past)
