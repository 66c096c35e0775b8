"""Run a compiled function over any number of cells, a pool of lanes at a time.

A function is compiled once: on a CPU as native code if it can be, or else by XLA for one pool.
A pool that does not fit in memory is halved until it does.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweeps.backend import compiler, compiling
from sweeps.backend.compiling import Compiled, Effort, may_be_native, natively, tracing_for
from sweeps.backend.devices import Device, is_out_of_memory, out_of_memory

CPU_LANES = 64  # wider pools gain little on a CPU, and make a lone slow cell cost more
ACCELERATOR_LANES = 16_384
CALL_BYTES = 1 << 20  # input of one call: as many pools as fit, and at least one
POOL_BYTES = 1 << 26  # a pool of large lanes (long histories) is narrowed to this size
MIN_LANES = 8


def fence(values: Any) -> Any:
    """Have XLA compute these values once and store them, not fuse them into each of their uses."""
    return values if compiler.is_tracing() else lax.optimization_barrier(values)


def take(tree: Any, index: np.ndarray) -> Any:
    """The chosen cells (a mask or indices) of every array in a tree."""
    if index.dtype == bool:
        if index.all():
            return tree
        index = np.flatnonzero(index)
    elif (
        (leaves := jax.tree.leaves(tree))
        and len(index) == leaves[0].shape[-1]
        and (np.diff(index) == 1).all()
    ):
        return tree
    return jax.tree.map(lambda leaf: np.take(leaf, index, axis=-1), tree)


def kinds(columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct column, and a mask of where it stands. It suits few distinct ones."""
    left = np.ones(columns.shape[1], bool)
    while left.any():
        kind = columns[:, left.argmax()]
        same = (columns == kind[:, None]).all(axis=0)
        yield kind, same
        left &= ~same


def join(trees: list[Any]) -> Any:
    """Trees of one shape, joined along their cells."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *trees)


def choose(mask: Any, new: Any, old: Any) -> Any:
    """`new` in the lanes of the mask and `old` elsewhere, for every array in a tree."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


class _Layout:
    """How a tree of per-lane arrays lies in the rows of one float64 matrix."""

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.leaves = [(leaf.shape[:-1], leaf.dtype) for leaf in leaves]
        self.edges = np.cumsum([0] + [math.prod(shape) for shape, _ in self.leaves]).tolist()
        self.rows = self.edges[-1]

    def unpack(self, matrix: Any) -> Any:
        lanes = matrix.shape[-1]
        leaves = [
            matrix[start:stop].reshape(*shape, lanes).astype(dtype, copy=False)
            for (shape, dtype), start, stop in zip(
                self.leaves, self.edges, self.edges[1:], strict=False
            )
        ]
        return jax.tree.unflatten(self.structure, leaves)


def _rows(tree: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]) for leaf in leaves]


def across_lanes(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` within a traced program, as native code if that can be had."""
    if not may_be_native():
        return function(*args)
    matrix = _packed(args)
    lanes = matrix.shape[-1]
    results, layout = _on_columns(function, _Layout(args), matrix, jnp.asarray(lanes, int), lanes)
    return layout.unpack(results)


def _packed(tree: Any) -> jax.Array:
    return jnp.concatenate([rows.astype(float) for rows in _rows(tree)])


def _on_columns(
    function: Callable[..., Any], given: _Layout, matrix: jax.Array, count: jax.Array, lanes: int
) -> tuple[jax.Array, _Layout]:
    """The results for the first columns of a matrix: natively, or else so many lanes at a time."""
    layouts = []

    def looped(width: int) -> tuple[Callable[..., jax.Array], jax.Array]:
        @jax.jit  # traced once, for both its shape and its use
        def one_pool(pool: jax.Array) -> jax.Array:
            layouts.append(_Layout(result := function(*given.unpack(pool))))
            return _packed(result)

        def next_pool(i: jax.Array, results: jax.Array, matrix: jax.Array) -> jax.Array:
            pool = lax.dynamic_slice_in_dim(matrix, i * width, width, axis=1)
            return lax.dynamic_update_slice_in_dim(results, one_pool(pool), i * width, axis=1)

        rows = one_pool.eval_shape(jax.ShapeDtypeStruct((len(matrix), width), float)).shape[0]
        return next_pool, jnp.zeros((rows, matrix.shape[-1]))

    if may_be_native():
        with natively():
            return compiler.for_each(count, *looped(1), matrix), layouts[-1]
    body, empty = looped(lanes)
    return lax.fori_loop(0, -(-count // lanes), partial(body, matrix=matrix), empty), layouts[-1]


class Kernel:
    """A function of per-lane arrays, callable on NumPy arrays of any number of cells.

    Its arguments must have the same tree and leading shapes in every call. `fenced` keeps the
    function's barriers; `lanes` sets the width of a CPU pool.
    """

    def __init__(
        self, function: Callable[..., Any], *, fenced: bool = False, lanes: int = CPU_LANES
    ) -> None:
        self._function = function
        self._fenced = fenced
        self._cpu_lanes = lanes
        self._programs: dict[Device, Program] = {}
        self._narrowed: dict[Device, int] = {}  # the lanes to try where memory has run out
        self._lock = threading.Lock()

    def __call__(self, device: Device, *args: Any) -> Any:
        while True:
            program = self._program(device, args)
            try:
                return program(args)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                with self._lock:
                    if self._programs.get(device) is program:  # or another thread has seen to it
                        del self._programs[device]
                        self._narrow(device, program.lanes, error)

    def _program(self, device: Device, args: Any) -> "Program":
        """The function as compiled for this device."""
        with self._lock:
            while device not in self._programs:
                cpu = device.platform == "cpu"
                widest = self._narrowed.get(device, self._cpu_lanes if cpu else ACCELERATOR_LANES)
                lanes, pools = _pool_sizes(_Layout(args).rows, widest)
                if device in self._narrowed:
                    pools = 1
                try:
                    effort = Effort.FULL if self._fenced else Effort.PLAIN
                    with tracing_for(compiling.tuning_for(device)):
                        program = Program(self._function, args, lanes, pools, device, effort)
                    self._programs[device] = program
                except Exception as error:
                    if not is_out_of_memory(error):
                        raise
                    self._narrow(device, lanes, error)
            return self._programs[device]

    def _narrow(self, device: Device, lanes: int, error: Exception) -> None:
        """Halve a pool that did not fit. Lanes are independent, so only rounding can change."""
        if lanes <= MIN_LANES and device in self._narrowed:
            del self._narrowed[device]  # a later run may find more room
            raise out_of_memory(device, f"{lanes} trajectories at a time") from error
        self._narrowed[device] = max(lanes // 2, MIN_LANES)


_lock = threading.Lock()
_kernels = lru_cache(maxsize=256)(
    lambda function, static, **options: Kernel(partial(function, *static), **options)
)


def kernel(
    function: Callable[..., Any], *static: Hashable, fenced: bool = False, lanes: int = CPU_LANES
) -> Kernel:
    """The one kernel of a function with these leading arguments."""
    with _lock:
        return _kernels(function, static, fenced=fenced, lanes=lanes)


def _pool_sizes(rows: int, lanes: int) -> tuple[int, int]:
    """The lanes of a pool, up to this many, and the pools of a call."""
    while lanes > MIN_LANES and 8 * rows * lanes > POOL_BYTES:
        lanes //= 2
    return lanes, max(1, min(32, CALL_BYTES // (8 * rows * lanes)))


class Program:
    """A kernel compiled for one device. One call runs several pools, one after another."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: Any,
        lanes: int,
        pools: int,
        device: Device,
        effort: Effort,
    ) -> None:
        self._function = function
        self._given = _Layout(args)
        self.lanes = lanes
        self._cells = lanes * pools
        self.signature = (
            jax.ShapeDtypeStruct((self._given.rows, self._cells), float),
            jax.ShapeDtypeStruct((), int),
        )
        self._compiled = Compiled(self.run, self.signature, device, lanes, effort=effort).ready()

    def run(self, matrix: jax.Array, count: jax.Array) -> jax.Array:
        """Apply the function to the first columns of a packed matrix."""
        results, self._returned = _on_columns(
            self._function, self._given, matrix, count, self.lanes
        )
        return results

    def __call__(self, args: Any) -> Any:
        rows = _rows(args)
        total = rows[0].shape[-1]
        results = np.empty((self._returned.rows, total))
        with jax.enable_x64(True):
            for start in range(0, total, self._cells):
                count = min(self._cells, total - start)
                part = slice(start, start + count)
                matrix = np.empty((self._given.rows, self._cells))
                np.concatenate([row[:, part] for row in rows], out=matrix[:, :count])
                pools = -(-count // self.lanes)
                # Spare lanes repeat the last cell, so they never keep a pool running.
                matrix[:, count : pools * self.lanes] = matrix[:, count - 1 : count]
                results[:, part] = np.asarray(self._compiled(matrix, np.int64(count)))[:, :count]
        return self._returned.unpack(results)
