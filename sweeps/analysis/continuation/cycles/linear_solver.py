"""Linear systems in coordinate format, solved as dense or sparse according to their size."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

_MAX_DENSE_UNKNOWNS = 220  # up to here, a dense solve takes less time than setting up a sparse one

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The rows, columns and values of a matrix's entries. They broadcast, and duplicates are added."""


def concatenate_triplets(parts: Iterable[Triplets]) -> Triplets:
    """The entries of all parts, as three flat arrays."""
    fields = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    rows, columns, values = (np.concatenate(arrays, axis=None) for arrays in fields)
    return rows, columns, values


def factorise(triplets: Triplets, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The LU solver of flat triplets. Raises LinAlgError if they are singular or not finite."""
    rows, columns, values = triplets
    if not np.isfinite(values.sum()):
        raise np.linalg.LinAlgError("not finite")
    if size > _MAX_DENSE_UNKNOWNS:
        try:
            return splu(sparse.csc_array((values, (rows, columns)), (size, size))).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
    matrix = np.bincount(columns * size + rows, values, size * size).reshape(size, size).T
    factors, pivots, singular = lapack.dgetrf(matrix, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("singular")
    return lambda rhs: lapack.dgetrs(factors, pivots, rhs)[0]
