"""Eigenvalues of many small matrices.

LAPACK takes microseconds a matrix, as long as a hundred steps of a cell. The smallest sizes
therefore have closed forms, and only what those cannot do accurately is left to the QR algorithm.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Float, Inexact

from sweeps.backend import compiler
from sweeps.backend.namespaces import Array, SameArray, for_loop, namespace, one_by_one, switch
from sweeps.numerics import in_thread
from sweeps.numerics.qr import shifted_qr

_MIN_ROOT_GAP = 1e-2  # a cubic's roots this far apart, relatively, lose at most four digits


def eigenvalues(matrix: Inexact[SameArray, "n n lanes"]) -> Complex[SameArray, "n lanes"]:
    """The eigenvalues in no order; NaN for a matrix that is not finite.

    Those of a real matrix are exactly real, or come in exactly conjugate pairs.
    """
    xp, n = namespace(matrix), len(matrix)
    if xp is jnp and compiler.target() == "kernel" and (n > 3 or xp.iscomplexobj(matrix)):
        return xp.asarray(_by_qr(matrix))  # which checks that it is finite, in a loop
    finite = xp.isfinite(matrix).all(axis=(0, 1))
    if xp is np or n > 3 or xp.iscomplexobj(matrix):
        values = _by_qr(xp.where(finite, matrix, 0))
    elif n == 3:
        closed, accurate = _of_3x3(matrix)
        inaccurate = finite & ~accurate

        def with_qr() -> Array:
            return jnp.where(inaccurate, _by_qr(jnp.where(inaccurate, matrix, 0)), closed)

        values = switch(inaccurate.any(), [lambda: closed, with_qr])
    else:
        values = matrix[0] + 0j if n == 1 else _of_2x2(*matrix[0], *matrix[1])
    return xp.where(finite, values, complex(np.nan, np.nan))


def spectral_radius(matrix: Inexact[SameArray, "n n lanes"]) -> Float[SameArray, " lanes"]:
    """The largest modulus of an eigenvalue."""
    return namespace(matrix).abs(eigenvalues(matrix)).max(axis=0, initial=0.0)


def share_feedback_loop(acts_on: Bool[Array, "n n *lanes"]) -> Bool[Array, "n n *lanes"]:
    """Whether states i and j share a feedback loop, by Warshall's transitive closure."""
    n = len(acts_on)
    itself = np.eye(n, dtype=bool).reshape(n, n, *[1] * (acts_on.ndim - 2))
    reach = for_loop(n, lambda k, reach: reach | reach[:, k][:, None] & reach[k], acts_on | itself)
    return reach & reach.swapaxes(0, 1)


def _by_qr(matrix: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.linalg.eigvals(matrix.transpose(2, 0, 1)).T.astype(complex)
    if compiler.is_tracing():
        is_native = compiler.target() == "native"
        return one_by_one(_in_native_code if is_native else in_thread.eigenvalues, matrix)
    return lax.platform_dependent(
        matrix,
        cpu=lambda matrix: one_by_one(jnp.linalg.eigvals, matrix),
        # Couplings that close no loop move no eigenvalue, and cannot be balanced.
        default=lambda matrix: shifted_qr(jnp.where(share_feedback_loop(matrix != 0), matrix, 0)),
    )


def _in_native_code(matrix: jax.Array) -> jax.Array:
    n, zeros = len(matrix), jnp.zeros(len(matrix), matrix.dtype)
    # JOBVL, JOBVR, N, A and LDA come before the eigenvalues; VL to LWORK come after them.
    before, after = ("N", "N", n, matrix.T, n), (None, 1, None, 1, None, 4 * n)
    if jnp.iscomplexobj(matrix):
        args: tuple = (*before, zeros, *after, None, 0)
        values, failed = compiler.lapack("zgeev", *args, returned=(5, 13), room=8 * n)
    else:
        args = *before, zeros, zeros, *after, 0
        *parts, failed = compiler.lapack("dgeev", *args, returned=(5, 6, 13), room=4 * n)
        values = lax.complex(*parts)
    return jnp.where(failed, np.nan, values)


def _of_2x2(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The eigenvalues of [[a, b], [c, d]].

    Real ones are corrections to the diagonal, which cancel nothing and vanish if it is triangular.
    """
    half = (a - d) / 2
    square = half**2 + b * c
    root = jnp.sqrt(jnp.abs(square))
    far = half + jnp.copysign(root, half)
    change, spiral = b * c / jnp.where(far == 0, 1, far), square < 0
    first, second = (jnp.where(spiral, (a + d) / 2, real) for real in (a + change, d - change))
    imaginary = jnp.where(spiral, root, 0)
    return lax.complex(jnp.stack([first, second]), jnp.stack([imaginary, -imaginary]))


def _of_3x3(matrix: Array) -> tuple[Array, Array]:
    """A real eigenvalue by Cardano's formula, then the other two, and whether all are accurate."""
    (a, b, c), (d, e, f), (g, h, i) = matrix
    trace, minor = a + e + i, e * i - f * h
    pairs = a * (e + i) - b * d - c * g + minor
    determinant = a * minor - b * (d * i - f * g) + c * (d * h - e * g)
    mean = trace / 3
    p, q = mean**2 - pairs / 3, mean**3 - mean * pairs / 2 + determinant / 2
    single = jnp.cbrt(q + jnp.copysign(jnp.sqrt(q**2 - p**3), q))
    outer = 2 * jnp.copysign(jnp.sqrt(p), q) * jnp.cos(jnp.arccos(jnp.abs(q) / p**1.5) / 3)
    real = mean + jnp.where(q**2 > p**3, single + p / single, outer)
    # The parts are that root and a 2 x 2 companion matrix for the others. If a state shares no
    # feedback loop, they are its diagonal entry and the remaining block instead.
    parts = [real, trace - real, real * (trace - real) - pairs, jnp.ones(()), jnp.zeros(())]
    splits = jnp.zeros(a.shape, bool)
    for row, column, block in (
        ((b, c), (d, g), (a, e, f, h, i)),
        ((d, f), (b, h), (e, a, c, g, i)),
        ((g, h), (c, f), (i, a, b, d, e)),
    ):
        alone = (row[0] == 0) & (row[1] == 0) | (column[0] == 0) & (column[1] == 0)
        parts = [jnp.where(alone, new, old) for new, old in zip(block, parts, strict=True)]
        splits |= alone
    real, (one, other) = parts[0], _of_2x2(*parts[1:])
    size = abs(a) + abs(e) + abs(i) + jnp.sqrt(abs(b * d) + abs(c * g) + abs(f * h)) + abs(real)
    gap = jnp.minimum(jnp.minimum(abs(real - one), abs(real - other)), abs(one - other))
    smallest = jnp.minimum(jnp.minimum(abs(one), abs(other)), abs(real))
    is_accurate = splits | (gap > _MIN_ROOT_GAP * size) & (smallest > _MIN_ROOT_GAP**2 * size)
    return jnp.stack([real, one, other]), is_accurate
