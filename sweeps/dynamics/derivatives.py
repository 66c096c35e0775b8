"""Derivatives of a model's rates to third order, which can be traced or called from NumPy.

A `stack` is the present state and then one state per delay: (1 + delays, n, lanes).
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.backend.compiling import outermost_jit
from sweeps.backend.namespaces import Array, namespace, switch
from sweeps.dynamics.field import NEAR_ZERO, Dynamics
from sweeps.dynamics.linearisation import value_and_columns

_MAX_BATCH_LANES = 256
_MAX_BATCH_ENTRIES = 2**18  # of a batch's Jacobians, so a large model gets fewer lanes
_REVERSE_MODE_PARAMS = 256  # with more parameters, reverse mode is cheaper than forward mode

Arrays = tuple[Array, ...]


def call_in_batches(program: Callable[..., Arrays], arrays: Sequence[Array], width: int) -> Arrays:
    """Call a compiled function on NumPy arrays with any number of lanes, `width` at a time.

    With one width it is compiled once, and rounds a lane the same whatever the other lanes are.
    """
    lanes = arrays[0].shape[-1]
    with jax.enable_x64(True):
        batches = [
            program(*(padded(array[..., start : start + width], width) for array in arrays))
            for start in range(0, max(lanes, 1), width)
        ]
    return tuple(np.concatenate(parts, -1)[..., :lanes] for parts in zip(*batches, strict=True))


def padded(array: Array, lanes: int) -> np.ndarray:
    """The array with zeros added, up to this many lanes."""
    wider = np.zeros((*array.shape[:-1], lanes), array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider


def numpy_or_traced(
    function: Callable[..., Arrays], single_lane: bool = False, by_params: bool = False
) -> Callable[..., tuple[Arrays, Array]]:
    """Let `function(dynamics, states, params, ...)` take NumPy arrays as well as JAX's.

    The new function returns the results, and a mask of the smooth lanes: those where all results
    are finite. The others are evaluated again, with absent populations just above zero.

    `single_lane` compiles a second program for one lane, for the many steps of a continuation.
    `by_params` says that a Jacobian by the parameters is among the results, which limits a batch.
    """
    traced = jax.jit(function, static_argnums=0)

    def from_numpy(dynamics: Dynamics, *arrays: Array) -> Arrays:
        n, num_params = dynamics.n, len(dynamics.model.params)
        entries = n * n + num_params * (n if by_params else 1)
        width = min(max(_MAX_BATCH_ENTRIES // entries, 1), _MAX_BATCH_LANES)
        program = partial(outermost_jit(function), dynamics)
        if single_lane and arrays[0].shape[-1] == 1:
            with jax.enable_x64(True):
                return tuple(map(np.asarray, program(*arrays)))
        return call_in_batches(program, arrays, width)

    @wraps(function)
    def call(dynamics: Dynamics, states: Array, *rest: Array) -> tuple[Arrays, Array]:
        xp = namespace(states, rest)
        evaluate = partial(from_numpy if xp is np else traced, dynamics)
        results = evaluate(states, *rest)
        smooth = xp.isfinite(sum(a.sum(axis=tuple(range(a.ndim - 1))) for a in results))
        nudged = dynamics.populations & (states == 0) & ~smooth
        branches = [lambda: results, lambda: evaluate(xp.where(nudged, NEAR_ZERO, states), *rest)]
        return switch(nudged.any(), branches), smooth

    return np.errstate(all="ignore")(call)


@numpy_or_traced
def linearise(dynamics: Dynamics, state: jax.Array, params: jax.Array) -> Arrays:
    """The rates at a constant state, and their Jacobians by the present and the delayed states."""
    linear = dynamics.linearise(state, params)
    return linear.rate, linear.now, linear.lagged


@partial(numpy_or_traced, single_lane=True, by_params=True)
def linearise_with_params(dynamics: Dynamics, stack: jax.Array, params: jax.Array) -> Arrays:
    """The rates, and their Jacobians by the stack (1 + delays, n, n, lanes) and the parameters."""
    n, lanes = stack.shape[1:]
    inputs, split = jnp.concatenate([stack.reshape(-1, lanes), params]), len(stack) * n

    def rates(at: jax.Array) -> jax.Array:
        states = at[:split].reshape(stack.shape)
        return dynamics.rates_of_stack(jnp.zeros(lanes), states, at[split:])

    if len(params) > _REVERSE_MODE_PARAMS:
        rate, pull = jax.vjp(rates, inputs)
        (jacobian,) = jax.vmap(pull)(jnp.eye(n)[..., None] * jnp.ones(lanes))
    else:
        rate, columns = value_and_columns(rates, inputs)
        jacobian = columns.swapaxes(0, 1)
    return rate, jacobian[:, :split].reshape(n, -1, n, lanes).swapaxes(0, 1), jacobian[:, split:]


@partial(numpy_or_traced, single_lane=True)
def jacobian_gradients(
    dynamics: Dynamics, state: jax.Array, params: jax.Array, weights: jax.Array
) -> Arrays:
    """The gradients, by the state and by the parameters, of weighted sums of Jacobian entries.

    `weights` is (sums, 1 + delays, n, n, lanes).
    """

    def jacobians(state: jax.Array, params: jax.Array) -> Arrays:
        linear = dynamics.linearise(state, params)
        return linear.now, linear.lagged

    _, pull = jax.vjp(jacobians, state, params)
    return jax.vmap(lambda weight: pull((weight[0], weight[1:])))(weights)


@numpy_or_traced
def multilinear_forms(
    dynamics: Dynamics, stack: jax.Array, params: jax.Array, *directions: jax.Array
) -> Arrays:
    """Kuznetsov's multilinear forms B(x, y) and C(x, y, z) of the rates, for three directions."""
    rates = partial(dynamics.rates_of_stack, jnp.zeros(stack.shape[-1]), p=params)

    def first(at: jax.Array) -> jax.Array:
        return jax.jvp(rates, (at,), directions[:1])[1]

    return jax.jvp(lambda at: jax.jvp(first, (at,), directions[1:2])[1], (stack,), directions[2:])
