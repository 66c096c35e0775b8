"""Two diffrax solvers, with their own tableaux laid out so that one call steps a pool of lanes."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend.compiling import is_wide
from sweeps.backend.lanes import fence
from sweeps.numerics.linear import inverse

CHORD_STEPS = 10  # for one implicit stage, after which the step is rejected
CHORD_CONVERGED = 0.03  # the last correction, in tolerances

Rates = Callable[[Array, Array, Any], Array]


class Trial(NamedTuple):
    """A step that has been computed and not yet accepted."""

    y: Array
    f: Array  # the derivative at its end
    error: Array
    half: Array  # the change up to its midpoint


class PooledTsit5(diffrax.Tsit5):
    """diffrax's Tsit5, with a loop over its stages so that the model is traced once."""

    def advance(self, rates: Rates, t: Array, h: Array, y: Array, f: Array, args: Any) -> Trial:
        """A step of length `h`, which stays exact when `t + h` rounds to `t`."""
        lower, fractions = square(self.tableau.a_lower), jnp.asarray(self.tableau.c)

        def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            at = fence(y + h * weighted(lower[i], carry[1]))
            slope = fence(rates(t + fractions[i] * h, at, args))
            return at, lax.dynamic_update_index_in_dim(carry[1], slope, i + 1, 0)

        slopes = jnp.concatenate([f[None], jnp.zeros((len(lower), *y.shape))])
        y1, slopes = lax.fori_loop(0, len(lower), stage, (y, slopes), unroll=is_wide(len(t)))
        error, half = (h * weighted(w, slopes) for w in (self.tableau.b_error, _midpoint_weights()))
        return Trial(y1, slopes[-1], error, half)


class PooledKvaerno5(diffrax.Kvaerno5):
    """diffrax's Kvaerno5, with its linear algebra across the lanes instead of in LAPACK."""

    def advance(
        self, rates: Rates, t: Array, h: Array, y: Array, f: Array, args: Any, unit: Array
    ) -> Trial:
        """A step of length `h`. Its stages are solved in `unit`s, the error allowed in each row."""
        tableau: Any = self.tableau
        rows = len(y)
        diagonal = float(tableau.a_diagonal[-1])
        lower, predictor = (square(part) for part in (tableau.a_lower, tableau.a_predictor))

        def slope(fraction: Any, change: Array) -> Array:
            return h * rates(t + fraction * h, y + unit * change, args) / unit

        identity = jnp.eye(rows)[..., None] * jnp.ones_like(h)
        push = jax.linearize(lambda change: slope(0.0, change), jnp.zeros_like(y))[1]
        inverted = inverse(identity - diagonal * jax.vmap(push, 1, 1)(identity))

        def stage(i: Array, carry: tuple) -> tuple:
            slopes, failed = carry
            known = jnp.sum(lower[i][:, None, None] * slopes, axis=0)

            def correct(carry: tuple) -> tuple:
                guess, open_, count = carry
                miss = slope(jnp.asarray(tableau.c)[i], known + diagonal * guess) - guess
                step = jnp.sum(inverted * miss, axis=1)
                small = jnp.max(jnp.abs(step), axis=0) <= CHORD_CONVERGED
                return jnp.where(open_, guess + step, guess), open_ & ~small, count + 1

            guess = jnp.sum(predictor[i][:, None, None] * slopes, axis=0)
            found, open_, _ = lax.while_loop(
                lambda carry: jnp.any(carry[1]) & (carry[2] < CHORD_STEPS),
                correct,
                (guess, ~failed, 0),
            )
            return slopes.at[i + 1].set(found), failed | open_

        slopes = jnp.zeros((tableau.num_stages, *y.shape)).at[0].set(h * f / unit)
        slopes, failed = lax.fori_loop(0, len(lower), stage, (slopes, ~(h > 0)))
        change, last = unit * weighted(tableau.b_sol, slopes), unit * slopes[-1]
        error = unit * weighted(tableau.b_error, slopes) + jnp.where(failed, jnp.inf, 0)
        return Trial(y + change, last / h, error, hermite_half(change, h * f, last))


def hermite_half(change: Array, first_slope: Array, last_slope: Array) -> Array:
    """The change up to the midpoint of a cubic with these ends."""
    return change / 2 + (first_slope - last_slope) / 8


def square(rows: tuple) -> Array:
    """The rows of a tableau, padded to one weight per stage."""
    return jnp.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in rows])


def weighted(weights: Array | Sequence[float] | np.ndarray, slopes: Array) -> Array:
    """The sum of the slopes with these weights."""
    return (jnp.asarray(weights)[:, None, None] * slopes[: len(weights)]).sum(axis=0)


@cache
def _midpoint_weights() -> np.ndarray:
    """The weight of each stage in Tsit5's own dense output, halfway through a step."""
    stages = diffrax.Tsit5.tableau.num_stages

    def weights() -> Array:
        zero = jnp.zeros(stages)
        dense = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=jnp.eye(stages))
        return dense.evaluate(0.5)

    with jax.core.eval_context(), jax.enable_x64(True):
        return np.asarray(jax.jit(weights)())
