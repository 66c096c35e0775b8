"""Linear algebra on many small matrices."""

import jax.numpy as jnp
from jax import Array, lax


def inverse(matrix: Array) -> Array:
    """Invert (n, n, lanes) by Gauss-Jordan elimination with partial pivoting."""
    n = len(matrix)
    row = jnp.arange(n)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        best = row == jnp.argmax(jnp.where(row >= k, jnp.abs(both[:, k]), -1), axis=0)
        pivot = jnp.sum(jnp.where(best[:, None], both, 0), axis=0)
        both = jnp.where(best[:, None], both[k], both)
        pivot = pivot / pivot[k]
        return (both - both[:, k, None] * pivot).at[k].set(pivot)

    both = jnp.concatenate([matrix, jnp.eye(n)[..., None] * jnp.ones_like(matrix)], axis=1)
    return lax.fori_loop(0, n, eliminate, both)[:, n:]
