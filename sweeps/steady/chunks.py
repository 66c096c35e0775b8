"""Apply a function of a steady-state system to many lanes, in chunks that threads share out.

A small job runs in NumPy, which needs no compilation. A large one runs in XLA's pools.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np

from sweeps.backend import devices
from sweeps.backend.compiling import outermost_jit
from sweeps.backend.pools import Runner, with_runner
from sweeps.dynamics.derivatives import padded
from sweeps.steady.system import System

_MIN_COMPILED_CELLS = 2**14  # NumPy is done with fewer before XLA has compiled
_POOL_LANES = 128  # these iterate until the slowest is done, and their arrays stay in the cache
_CHUNK_LANES = 64 * _POOL_LANES
_NUMPY_CHUNK_NUMBERS = 2**24  # in the Jacobians of a chunk
_T = TypeVar("_T")
_cores = cache(devices.usable_cores)


def compiled_if_worthwhile(system: System, cells: int) -> System:
    """The system, marked as `compiled` if it is small and the cells are many."""
    is_small = _numpy_chunk_lanes(system) >= 8 * _POOL_LANES
    return replace(system, compiled=is_small and cells >= _MIN_COMPILED_CELLS)


def _numpy_chunk_lanes(system: System) -> int:
    n = len(system.initial)
    return min(max(_NUMPY_CHUNK_NUMBERS // (n * (n + len(system.params))), 1), _CHUNK_LANES)


def map_in_chunks(function: Callable[..., _T], system: System, lanes: tuple, *shared: object) -> _T:
    """Compute `function(system, lanes, *shared)`. An array in `lanes` may have one lane for all."""
    total = np.broadcast_shapes(*(array.shape[-1:] for array in lanes))[0]
    whole = jax.tree.map(lambda array: np.broadcast_to(array, (*array.shape[:-1], total)), lanes)
    width = _CHUNK_LANES if system.compiled else _numpy_chunk_lanes(system)

    def run_chunk(start: int) -> _T:
        """The results are transposed, so that those of all chunks join by a plain copy."""
        chunk = jax.tree.map(lambda array: array[..., start : start + width], whole)
        with devices.on_cpu(), jax.enable_x64(True), np.errstate(all="ignore"):  # per thread
            if not (system.compiled and total):
                return jax.tree.map(np.transpose, function(system, chunk, *shared))
            count = min(total - start, width)
            chunk = jax.tree.map(partial(padded, lanes=width), chunk)
            program = outermost_jit(trace_chunk)
            results = program(function, system, chunk, count, *shared)
            return jax.tree.map(lambda array: np.asarray(array)[:count], results)

    if total <= width:
        return jax.tree.map(lambda array: array.copy().T, run_chunk(0))
    with ThreadPoolExecutor(_cores()) as threads:
        chunks = list(threads.map(run_chunk, range(0, total, width)))
    return jax.tree.map(lambda *parts: np.concatenate(parts).T, *chunks)


def trace_chunk(
    function: Callable[..., _T], system: System, lanes: tuple, count: jax.Array, *shared: object
) -> _T:
    """Trace the function over the first `count` lanes of a chunk, with transposed results."""

    def trace(runner: Runner) -> _T:
        return runner.map(lambda x: function(system, x, *shared), lanes, count, transposed=True)

    # Our compiler takes only 64-bit arguments, and cannot close over the traced system.
    return with_runner(trace, _POOL_LANES, generated=False)
