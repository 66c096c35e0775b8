"""Linear algebra on many small matrices, with the cells on the last axis.

LAPACK takes microseconds a matrix, as long as a hundred steps of the cell. The smallest sizes
therefore have closed forms, and whatever those cannot do accurately is left to LAPACK.
"""

import numpy as np

from sweeps.spectrum import solve_each

WELL_SCALED = 1e-4  # a closed form is used if its result is at least this share of its terms


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve (n, n, cells) against (n, cells), with NaN where it is singular."""
    if len(right) == 1:
        return right / matrices[0]
    if len(right) == 2:
        (a, b), (c, d) = matrices
        return np.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (
            a * d - b * c
        )
    return solve_each(np.moveaxis(matrices, -1, 0), right.T[..., None])[..., 0].T


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues (n, cells) in no order; NaN for a matrix that is not finite."""
    n, _, cells = matrices.shape
    if n == 1:
        return matrices[0].astype(complex)
    values, trusted = np.full((n, cells), np.nan, complex), np.zeros(cells, bool)
    if n <= 3:
        values, trusted = _of_two(matrices) if n == 2 else _of_three(matrices)
    rest = np.flatnonzero(~trusted & np.isfinite(matrices).all(axis=(0, 1)))
    if rest.size:
        values[:, rest] = np.linalg.eigvals(np.moveaxis(matrices[..., rest], -1, 0)).T
    return values


def best(values: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Each cell's eigenvalue with the highest score, of a pair the one above the real axis."""
    chosen = np.take_along_axis(values, np.argmax(score, axis=0)[None], axis=0)[0]
    return chosen.real + 1j * np.abs(chosen.imag)


def _quadratic(total: np.ndarray, product: np.ndarray) -> np.ndarray:
    """The two numbers with this sum and product."""
    square = total**2 / 4 - product
    root = np.sqrt(np.abs(square))
    larger = total / 2 + np.copysign(root, total)
    real = np.stack([larger, np.where(larger != 0, product / larger, 0)])
    return np.where(square < 0, total / 2 + np.array([[1j], [-1j]]) * root, real)


def _of_two(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (a, b), (c, d) = matrices
    values = _quadratic(a + d, a * d - b * c)
    apart = np.abs(values[0] - values[1]) > WELL_SCALED * (np.abs(a) + np.abs(d))
    return values, apart


def _of_three(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outermost real root of the characteristic polynomial, then the other two."""
    (a, b, c), (d, e, f), (g, h, i) = matrices
    trace, minor = a + e + i, e * i - f * h
    pairs = a * (e + i) - b * d - c * g + minor
    determinant = a * minor - b * (d * i - f * g) + c * (d * h - e * g)
    mean = trace / 3
    p, q = mean**2 - pairs / 3, mean**3 - mean * pairs / 2 + determinant / 2
    single = np.cbrt(q + np.copysign(np.sqrt(q**2 - p**3), q))
    outer = 2 * np.copysign(np.sqrt(p), q) * np.cos(np.arccos(np.abs(q) / np.sqrt(p**3)) / 3)
    real = mean + np.where(q**2 > p**3, single + p / single, outer)
    others = _quadratic(trace - real, pairs - real * (trace - real))
    values = np.concatenate([real[None], others])
    size = np.abs(a) + np.abs(e) + np.abs(i) + np.abs(values).max(axis=0)
    gaps = np.abs(values - np.roll(values, 1, axis=0))
    return values, np.minimum(gaps, np.abs(values)).min(axis=0) > np.sqrt(WELL_SCALED) * size
