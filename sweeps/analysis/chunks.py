"""Work on many rows in chunks, a thread per core: NumPy, LAPACK and XLA all release the lock."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from sweeps.analysis.field import LARGE_BATCH

_T = TypeVar("_T")
_MOST_THREADS = 8
_ROWS = 2 * LARGE_BATCH  # with fewer, the threads mostly wait for the lock


def in_chunks(
    work: Callable[[np.ndarray], _T], rows: np.ndarray
) -> Iterator[tuple[np.ndarray, _T]]:
    """Each chunk of these row numbers in turn, with what `work` gives for it."""
    chunks = [rows[start : start + _ROWS] for start in range(0, len(rows), _ROWS)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, _MOST_THREADS))
    try:
        yield from zip(chunks, pool.map(work, chunks), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)
