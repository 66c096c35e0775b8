"""Run a function of a system over any number of lanes: compiled if the system says so."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweeps.backend import devices
from sweeps.backend.compiling import outermost_jit
from sweeps.steady.derivatives import padded
from sweeps.steady.system import System

_WORTH_COMPILING = 2**14  # cells: NumPy is done with fewer before XLA has compiled
_POOL = 128  # lanes that iterate until the slowest is done; their arrays stay in the cache
_CHUNK = 64 * _POOL  # lanes of a call, and so of a thread
_CHUNK_NUMBERS = 2**24  # in the slopes of a call that is not compiled
_T = TypeVar("_T")
_cores = cache(devices.usable_cores)


def for_cells(system: System, cells: int) -> System:
    """The system as it is best run on this many cells."""
    return replace(system, compiled=cells >= _WORTH_COMPILING and _width(system) >= 8 * _POOL)


def _width(system: System) -> int:
    n = len(system.initial)
    return min(max(_CHUNK_NUMBERS // (n * (n + len(system.params))), 1), _CHUNK)


def in_pools(function: Callable[..., _T], system: System, lanes: tuple, *shared: object) -> _T:
    """`function(system, lanes, *shared)`. An array in `lanes` may have one lane for all."""
    total = np.broadcast_shapes(*(array.shape[-1:] for array in lanes))[0]
    whole = jax.tree.map(lambda array: np.broadcast_to(array, (*array.shape[:-1], total)), lanes)
    width = _CHUNK if system.compiled else _width(system)

    def chunk(start: int) -> _T:
        part = jax.tree.map(lambda array: array[..., start : start + width], whole)
        with devices.on_cpu(), jax.enable_x64(True), np.errstate(all="ignore"):  # per thread
            if not (system.compiled and total):
                return jax.tree.map(np.transpose, function(system, part, *shared))
            count = min(total - start, _CHUNK)
            part = jax.tree.map(partial(padded, lanes=_CHUNK), part)
            program = outermost_jit(over_chunk, static_argnums=0)
            results = program(function, system, part, count, *shared)
            return jax.tree.map(lambda array: np.asarray(array)[:count], results)

    if total <= width:
        return jax.tree.map(lambda array: array.copy().T, chunk(0))
    with ThreadPoolExecutor(_cores()) as threads:
        chunks = list(threads.map(chunk, range(0, total, width)))
    return jax.tree.map(lambda *parts: np.concatenate(parts).T, *chunks)


def over_chunk(
    function: Callable[..., _T], system: System, lanes: tuple, count: int, *shared: object
) -> _T:
    """The results of the first `count` lanes, transposed, so that chunks join by a plain copy."""

    @jax.jit  # traced once, for both its shapes and its use
    def pool(start: jax.Array) -> _T:
        index = jnp.minimum(start + jnp.arange(_POOL), count - 1)
        return function(system, jax.tree.map(lambda array: array[..., index], lanes), *shared)

    def fill(i: jax.Array, results: _T) -> _T:
        def put(old: jax.Array, new: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(old, new.T, i * _POOL, 0)

        return jax.tree.map(put, results, pool(i * _POOL))

    shapes = pool.eval_shape(count)
    empty = jax.tree.map(lambda a: jnp.zeros((_CHUNK, *a.shape[-2::-1]), a.dtype), shapes)
    return lax.fori_loop(0, -(-count // _POOL), fill, empty)
