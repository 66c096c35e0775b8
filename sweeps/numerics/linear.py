"""Linear equations in many small matrices. A lane that is singular or not finite gives NaN."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Inexact

from sweeps.numerics.backend import Array, Same, by_platform, namespace, one_by_one

_COMPARED = 4  # among this many rows, comparing each in turn finds the pivot sooner than argmax
_ELIMINATED = 10  # LAPACK is faster on larger matrices


@np.errstate(all="ignore")
def solve(
    matrix: Inexact[Same, "n n lanes"], right: Inexact[Same, "n *k lanes"]
) -> Inexact[Same, "n *k lanes"]:
    """Solve real or complex equations, with partial pivoting."""
    xp = namespace(matrix, right)
    if right.ndim == 2:
        return xp.squeeze(solve(matrix, xp.expand_dims(right, 1)), 1)
    if xp is np:
        solution = _on_host(np.asarray(matrix), np.asarray(right))
    elif len(matrix) <= _ELIMINATED:
        return xp.asarray(_gauss_jordan(matrix, right))
    else:
        solution = by_platform(partial(one_by_one, jnp.linalg.solve), _gauss_jordan, matrix, right)
    finite = xp.isfinite(solution).all(axis=0) & xp.isfinite(matrix).all(axis=(0, 1))
    return xp.where(finite, solution, np.nan)


def inverse(matrix: Inexact[Same, "n n lanes"]) -> Inexact[Same, "n n lanes"]:
    """The inverse of each matrix."""
    xp = namespace(matrix)
    identity = xp.eye(len(matrix), dtype=matrix.dtype)[..., None]
    return solve(matrix, xp.broadcast_to(identity, matrix.shape))


def _gauss_jordan(matrix: Array, right: Array) -> Array:
    """A loop over the columns, so that the time to compile does not grow with n."""
    n = len(matrix)
    row = jnp.arange(n)[:, None, None]

    def eliminate(k: Array, both: Array) -> Array:
        column = lax.dynamic_slice_in_dim(both, k, 1, axis=1)
        size = jnp.where(row >= k, jnp.abs(column.real) + jnp.abs(column.imag), -1)
        if n <= _COMPARED:
            best, largest, pivot = jnp.zeros(size[0].shape, int), size[0], both[0]
            for i in range(1, n):
                best = jnp.where(size[i] > largest, i, best)
                pivot = jnp.where(size[i] > largest, both[i], pivot)
                largest = jnp.maximum(size[i], largest)
        else:
            best = jnp.argmax(size, axis=0)
            pivot = jnp.take_along_axis(both, best[None], axis=0)[0]
        lead = lax.dynamic_index_in_dim(pivot, k)
        pivot = jnp.where(jnp.isfinite(lead) & (lead != 0), pivot / lead, jnp.nan)
        both = jnp.where(row == best, lax.dynamic_index_in_dim(both, k), both)
        column = jnp.where(row == best, lax.dynamic_index_in_dim(column, k), column)
        return jnp.where(row == k, pivot, both - column * pivot)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, right], axis=1))[:, n:]


def _on_host(matrix: np.ndarray, right: np.ndarray) -> Array:
    matrix, right = matrix.transpose(2, 0, 1), right.transpose(2, 0, 1)
    try:
        solution = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrix).logabsdet)
        solution = np.full(right.shape, np.nan, np.result_type(matrix, right))
        solution[regular] = np.linalg.solve(matrix[regular], right[regular])
    return np.ascontiguousarray(solution.transpose(1, 2, 0))
