"""A model's derivatives by autodiff, as NumPy functions. Rows come first in every array.

The model is differentiated as a function of a stack: the present state, then one state per delay.
Each function is compiled on first use, once per model, for a small batch and for a large one.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.analysis.limits import TINY
from sweeps.model import Model, derivatives, param_rows

LARGE_BATCH = 4096
"""Fewer rows than this all go through one compiled function, so they round the same way."""
_BATCH = 256


class Linear(NamedTuple):
    """The time derivatives at some states, and their slopes by the present and the past."""

    value: np.ndarray  # (..., n)
    now: np.ndarray  # (..., n, n)
    lagged: np.ndarray  # (..., delays, n, n)
    delays: np.ndarray  # (..., delays)
    smooth: np.ndarray  # (...): false where the slopes exist only just off the boundary

    @property
    def jacobian(self) -> np.ndarray:
        """The slope when the past moves with the present, as it does along equilibria."""
        return self.now + self.lagged.sum(axis=-3)

    def block(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`now`, `lagged` and `delays` of the states in this mask, as `spectrum` takes them."""
        return (
            self.now[..., states, :][..., states],
            self.lagged[..., states, :][..., states],
            self.delays,
        )

    def take(self, rows: Any) -> "Linear":
        return Linear(*(np.asarray(part)[rows] for part in self))


class Field:
    """The compiled derivatives of one model. Get it from `field_of`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.populations = np.array(model.populations)
        self.delay_rows = np.array(param_rows(model, model.delays), int)
        self._linear = jax.jit(jax.vmap(self._value_and_slopes))
        self._by_params = jax.jit(jax.vmap(lambda *at: (jax.jacfwd(self._value, 1)(*at),)))
        self._pullback = jax.jit(jax.vmap(jax.grad(self._weighted_slopes, (0, 1))))
        self._forms = jax.jit(jax.vmap(self._second_and_third))
        self._packed = jax.jit(self._everything)

    def stack(self, states: np.ndarray) -> np.ndarray:
        """States (..., n) whose past equals their present, as (..., 1 + delays, n)."""
        return np.repeat(states[..., None, :], 1 + len(self.delay_rows), axis=-2)

    def linear(self, states: np.ndarray, params: np.ndarray) -> Linear:
        """The linearisation at each row of `states`, which may also be a stack."""
        (value, slopes), smooth = self._run(self._linear, states, params)
        return Linear(value, slopes[:, 0], slopes[:, 1:], params[:, self.delay_rows], smooth)

    def by_params(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The slopes by the parameters: (rows, n, parameters)."""
        return self._run(self._by_params, states, params)[0][0]

    def at(self, state: np.ndarray, params: np.ndarray) -> tuple[Linear, np.ndarray]:
        """`linear` and `by_params` of a single state, with little overhead."""
        n, lags = len(state), 1 + len(self.delay_rows)
        with jax.enable_x64(True):
            packed = np.asarray(self._packed(state, params))
            smooth = np.isfinite(packed).all()
            if not smooth:
                packed = np.asarray(self._packed(self._off_boundary(state), params))
        slopes = packed[n : n + lags * n * n].reshape(lags, n, n)
        linear = Linear(packed[:n], slopes[0], slopes[1:], params[self.delay_rows], smooth)
        return linear, packed[n + slopes.size :].reshape(n, -1)

    def pullback(
        self, states: np.ndarray, params: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by state and by parameter of the slopes' sum with complex `weights`.

        `weights` is (rows, 1 + delays, n, n), like `now` and `lagged` joined.
        """
        parts = np.concatenate([weights.real, weights.imag])
        twice = (np.concatenate([array, array]) for array in (states, params))
        gradients, _ = self._run(self._pullback, *twice, parts)
        by_stack, by_params = (g[: len(states)] + 1j * g[len(states) :] for g in gradients)
        return by_stack.sum(axis=1), by_params

    def forms(
        self, state: np.ndarray, params: np.ndarray, *directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The second derivative along the first two of three complex stacks, and the third."""
        picks = np.array(list(product((0, 1), repeat=3)))
        parts = [np.stack([d.real, d.imag])[picks[:, i]] for i, d in enumerate(directions)]
        repeated = (np.tile(array, (len(picks), 1)) for array in (state, params))
        (second, third), _ = self._run(self._forms, *repeated, *parts)
        phase = 1j ** picks.sum(axis=1)
        return (phase * (picks[:, 2] == 0)) @ second, phase @ third

    def _run(
        self, function: Callable[..., Any], states: np.ndarray, *rest: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """A batched function's results, and for each row whether they were finite as asked."""
        stack = states if states.ndim == 3 else self.stack(states)
        results = _in_batches(function, stack, *rest)
        smooth = np.ones(len(stack), bool)
        if not all(np.isfinite(result).all() for result in results):
            for result in results:
                smooth &= np.isfinite(result).all(axis=tuple(range(1, result.ndim)))
            moved = self._off_boundary(stack[~smooth])
            again = _in_batches(function, moved, *(array[~smooth] for array in rest))
            for result, mended in zip(results, again, strict=True):
                result[~smooth] = mended
        return results, smooth

    def _off_boundary(self, states: np.ndarray) -> np.ndarray:
        return np.where(self.populations & (states == 0), TINY, states)

    def _value(self, stack: jax.Array, params: jax.Array) -> jax.Array:
        now, *past = (list(state) for state in stack)
        values = derivatives(self.model, jnp.zeros(()), now, list(params), past)
        return jnp.stack([jnp.asarray(value, stack.dtype).reshape(()) for value in values])

    def _value_and_slopes(self, stack: jax.Array, params: jax.Array) -> tuple[jax.Array, ...]:
        return self._value(stack, params), jax.jacfwd(self._value)(stack, params).swapaxes(0, 1)

    def _everything(self, state: jax.Array, params: jax.Array) -> jax.Array:
        stack = jnp.tile(state, (1 + len(self.delay_rows), 1))
        parts = (*self._value_and_slopes(stack, params), jax.jacfwd(self._value, 1)(stack, params))
        return jnp.concatenate([part.ravel() for part in parts])

    def _weighted_slopes(self, stack: jax.Array, params: jax.Array, weights: jax.Array) -> Any:
        return jnp.sum(weights * self._value_and_slopes(stack, params)[1])

    def _second_and_third(
        self, stack: jax.Array, params: jax.Array, a: jax.Array, b: jax.Array, c: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def along(function: Callable[..., Any], direction: jax.Array) -> Callable[..., Any]:
            return lambda at: jax.jvp(function, (at,), (direction,))[1]

        return jax.jvp(along(along(lambda at: self._value(at, params), a), b), (stack,), (c,))


@lru_cache(maxsize=64)
def field_of(model: Model) -> Field:
    """The one `Field` of this model, so that new values never recompile."""
    return Field(model)


def _in_batches(function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
    rows = len(arrays[0])
    padded, size = [], LARGE_BATCH if rows >= LARGE_BATCH else _BATCH
    for array in arrays:
        padded.append(np.empty((max(-(-rows // size), 1) * size, *array.shape[1:])))
        padded[-1][:rows], padded[-1][rows:] = array, 1.0
    with jax.enable_x64(True):
        batches = [
            function(*(array[start : start + size] for array in padded))
            for start in range(0, len(padded[0]), size)
        ]
    columns = zip(*batches, strict=True)
    return [np.concatenate([np.asarray(part) for part in parts])[:rows] for parts in columns]
