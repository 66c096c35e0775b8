"""Linear equations in many small matrices. A lane that is singular or not finite gives NaN."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Inexact

from sweeps.backend import compiler
from sweeps.backend.platforms import Array, Same, by_platform, namespace, one_by_one

_COMPARED = 4  # among this many rows, comparing each in turn finds the pivot sooner than argmax
_ELIMINATED = 10  # LAPACK is faster on larger matrices
_IN_PLACE = 48  # the same without pivoting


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
    elif compiler.is_tracing():
        solution = one_by_one(_by_gesv, matrix, right)
    else:
        solution = by_platform(partial(one_by_one, jnp.linalg.solve), _gauss_jordan, matrix, right)
    finite = xp.isfinite(solution).all(axis=0) & xp.isfinite(matrix).all(axis=(0, 1))
    return xp.where(finite, solution, np.nan)


def inverse(matrix: Inexact[Same, "n n lanes"]) -> Inexact[Same, "n n lanes"]:
    """The inverse of each matrix."""
    xp = namespace(matrix)
    identity = xp.eye(len(matrix), dtype=matrix.dtype)[..., None]
    return solve(matrix, xp.broadcast_to(identity, matrix.shape))


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Their product in each lane."""
    return (matrix * vector).sum(axis=1)


def jacobian(
    push: Callable[[jax.Array], jax.Array], like: jax.Array, sparsity: np.ndarray | None = None
) -> jax.Array:
    """The matrix (n, n, lanes) of a linear map of arrays like this one.

    Columns that share no row are found together (Curtis, Powell and Reid, 1974).
    """
    n = len(like)
    sparsity = np.ones((n, n), bool) if sparsity is None else sparsity
    filled: list[np.ndarray] = []
    group = np.zeros(n, int)
    for j in np.argsort(-sparsity.sum(axis=0), kind="stable"):
        free = (k for k, rows in enumerate(filled) if not (rows & sparsity[:, j]).any())
        group[j] = next(free, len(filled))
        filled += [np.zeros(n, bool)] * int(group[j] == len(filled))
        filled[group[j]] = filled[group[j]] | sparsity[:, j]
    seeds = (group[:, None] == np.arange(len(filled)))[..., None] * jnp.ones_like(like)[:, None]
    found = jax.vmap(push, 1, 1)(seeds)
    if len(filled) == n and (group == np.arange(n)).all():
        return found
    return jnp.where(sparsity[..., None], lax.optimization_barrier(found)[:, group], 0)


def dominant_inverse(matrix: Inexact[jax.Array, "n n lanes"]) -> Inexact[jax.Array, "n n lanes"]:
    """The inverse of `1 - h J`, in place and without pivoting, as is usual in chemical kinetics.

    A step that meets a vanishing pivot is rejected, and a shorter one has a dominant diagonal
    (Sandu and others, Atmospheric Environment 31, 1997).
    """
    n = len(matrix)
    if n > _IN_PLACE:
        return inverse(matrix)
    index = jnp.arange(n)[:, None]

    def eliminate(k: Array, a: jax.Array) -> jax.Array:
        row, column = (lax.dynamic_index_in_dim(a, k, axis, False) for axis in (0, 1))
        lead = lax.dynamic_index_in_dim(row, k)
        row, column = lax.optimization_barrier((jnp.where(index == k, 1, row) / lead, column))
        return jnp.where(
            index[:, None] == k, row, jnp.where(index == k, 0, a) - column[:, None] * row
        )

    return lax.fori_loop(0, n, eliminate, matrix)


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


def _by_gesv(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """In native code."""
    dtype, (n, count) = jnp.result_type(matrix, right), right.shape
    given = n, count, matrix.T.astype(dtype), n, None, right.T.astype(dtype), n, 0
    routine = "zgesv" if dtype.kind == "c" else "dgesv"
    solution, singular = compiler.lapack(routine, *given, returned=(5, 7), room=n)
    return jnp.where(singular, np.nan, solution.T)


def _on_host(matrix: np.ndarray, right: np.ndarray) -> Array:
    matrix, right = matrix.transpose(2, 0, 1), right.transpose(2, 0, 1)
    try:
        solution = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrix).logabsdet)
        solution = np.full(right.shape, np.nan, np.result_type(matrix, right))
        solution[regular] = np.linalg.solve(matrix[regular], right[regular])
    return np.ascontiguousarray(solution.transpose(1, 2, 0))
