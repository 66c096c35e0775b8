"""Linear systems given entry by entry, solved as dense or sparse according to their size."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

_DENSE = 220  # unknowns: with fewer, setting up a sparse solver takes longer than a dense one runs

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values, which broadcast. Those of one place are added."""
Solver = Callable[[np.ndarray], np.ndarray]


def joined(parts: Iterable[Entries]) -> Entries:
    """As three flat arrays."""
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    rows, places, values = (np.concatenate(column, axis=None) for column in columns)
    return rows, places, values


def factorised(entries: Entries, size: int) -> Solver:
    """The solver of flat entries. Raises LinAlgError if they are singular or not finite."""
    rows, columns, values = entries
    if not np.isfinite(values.sum()):
        raise np.linalg.LinAlgError("not finite")
    if size > _DENSE:
        try:
            return splu(sparse.csc_array((values, (rows, columns)), (size, size))).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
    matrix = np.bincount(columns * size + rows, values, size * size).reshape(size, size).T
    factors, pivots, singular = lapack.dgetrf(matrix, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("singular")
    return lambda right: lapack.dgetrs(factors, pivots, right)[0]
