"""Work on many rows in chunks, a thread per core: NumPy, LAPACK and XLA all release the lock."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from sweeps import devices
from sweeps.analysis.field import LARGE_BATCH

_T = TypeVar("_T")
_MOST_THREADS = 8
_ROWS = 2 * LARGE_BATCH  # with fewer, the threads mostly wait for the lock


def in_chunks(
    work: Callable[[np.ndarray], _T], rows: np.ndarray
) -> Iterator[tuple[np.ndarray, _T]]:
    """Each chunk of these row numbers in turn, with what `work` gives for it."""
    chunks = [rows[start : start + _ROWS] for start in range(0, len(rows), _ROWS)]

    def on_cpu(chunk: np.ndarray) -> _T:
        with devices.on_cpu():  # each thread has its own default device
            return work(chunk)

    pool = ThreadPoolExecutor(min(devices.usable_cores(), _MOST_THREADS))
    try:
        yield from zip(chunks, pool.map(on_cpu, chunks), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)
