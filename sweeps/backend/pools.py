"""Run a function of lanes over any number of cells, as native code or in XLA's pools.

Such a function takes and returns arrays whose last axis has one independent entry, a lane, for each
cell. XLA compiles it for a fixed number of lanes, a pool, and loops over the pools. Our compiler
takes it for one lane, and loops over the cells itself. Only `with_runner` chooses between the two.
"""

import copy
import gc
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweeps.backend import compiling
from sweeps.backend.compiler import primitives
from sweeps.backend.compiler.loop import for_each
from sweeps.backend.compiler.refusals import Unsupported
from sweeps.backend.compiling import Compiled, Effort, Tuning
from sweeps.backend.devices import Device, is_out_of_memory, on_cpu, out_of_memory
from sweeps.backend.records import RecordLayout

MIN_LANES = 8
_CPU_LANES = 64  # wider pools gain little on a CPU, and make a lone slow cell cost more
_ACCELERATOR_LANES = 16_384
_CALL_BYTES = 1 << 20  # input of one call: as many pools as fit, and at least one
_MAX_POOLS_PER_CALL = 32
_POOL_BYTES = 1 << 26  # a pool of large lanes (long histories) is narrowed to this size

_T = TypeVar("_T")
_PoolStep = Callable[[Array, _T, Any], _T]
# It is None unless the program that is being traced may call native code.
_refusals: ContextVar[list[Unsupported] | None] = ContextVar("refusals", default=None)


class Runner(NamedTuple):
    """A way to loop over cells. The function of lanes is traced for this many `lanes`."""

    lanes: int
    is_native: bool

    def loop(
        self, count: Array, step: _PoolStep[_T], written: _T, kept: Any, full_pools: bool = False
    ) -> _T:
        """Trace `written = step(cells, written, kept)` over the cells numbered below `count`.

        With `full_pools`, XLA leaves out a last pool that is not full, unless it is the only one.
        Native code makes the further demands on `step` that `for_each` lists.
        """

        def next_pool(i: Array, written: _T, shared: tuple[Array, Any]) -> _T:
            count, kept = shared
            # Spare lanes repeat the last cell, so they never keep a pool running.
            cells = jnp.minimum(i * self.lanes + jnp.arange(self.lanes), count - 1)
            return step(cells, written, kept)

        if self.is_native:
            return for_each(count, next_pool, written, (count, kept))
        pools = jnp.maximum(count // self.lanes, 1) if full_pools else -(-count // self.lanes)
        return lax.fori_loop(0, pools, partial(next_pool, shared=(count, kept)), written)

    def map(self, function: Callable, arrays: Any, count: Array, transposed: bool = False) -> Any:
        """Trace `function(arrays)` for the first `count` cells of arrays that hold whole pools.

        The results have room for all the cells: on their last axis, or if `transposed` their first.
        """
        cells, axis = jax.tree.leaves(arrays)[0].shape[-1], 0 if transposed else -1

        @jax.jit  # traced once, for both its shapes and its use
        def one_pool(arrays: Any, index: Array) -> Any:
            results = function(jax.tree.map(lambda array: array[..., index], arrays))
            return jax.tree.map(jnp.transpose, results) if transposed else results

        def step(index: Array, results: Any, arrays: Any) -> Any:
            put = partial(lax.dynamic_update_slice_in_dim, start_index=index[0], axis=axis)
            return jax.tree.map(put, results, one_pool(arrays, index))

        def room(pool: jax.ShapeDtypeStruct) -> Array:
            shape = (cells, *pool.shape[1:]) if transposed else (*pool.shape[:-1], cells)
            return jnp.zeros(shape, pool.dtype)

        shapes = one_pool.eval_shape(arrays, jax.ShapeDtypeStruct((self.lanes,), int))
        return self.loop(count, step, jax.tree.map(room, shapes), arrays)


def with_runner(trace: Callable[[Runner], _T], lanes: int, native: bool = True) -> _T:
    """Call `trace` with the runner of native code, or failing that with XLA's for so many lanes.

    Native code is tried if both the caller and the tuning in `tracing_for` allow it.
    """
    if native and (refusals := _refusals.get()) is not None:
        try:
            with primitives.tracing():
                return trace(Runner(lanes=1, is_native=True))
        except Unsupported as error:
            # A copy has no traceback, which holds the whole unfinished program.
            refusals.append(copy.copy(error))
    return trace(Runner(lanes, is_native=False))


@contextmanager
def tracing_for(tuning: Tuning) -> Iterator[list[Unsupported]]:
    """The context in which to trace a program. It collects the reasons why native code refused."""
    refusals: list[Unsupported] = []
    token, was_collecting = _refusals.set(refusals if tuning.native else None), gc.isenabled()
    gc.disable()  # collection would take a third of the time
    try:
        with jax.enable_x64(True), on_cpu():  # for the constants that tracing computes
            yield refusals
    finally:
        _refusals.reset(token)
        if was_collecting:
            gc.enable()


def across_lanes(function: Callable[..., Any], *args: Any) -> Any:
    """Compute `function(*args)` within a traced program, as native code if possible."""
    lanes = jax.tree.leaves(args)[0].shape[-1]

    def trace(runner: Runner) -> Any:
        if not runner.is_native:  # the arguments are one pool already
            return function(*args)
        packed = _OnMatrices(function, _matrix_layout(args))
        results = runner.map(packed, _as_matrix(args), jnp.asarray(lanes, int))
        return packed.outputs.unpack([results])

    return with_runner(trace, lanes)


def _matrix_layout(tree: Any) -> RecordLayout:
    return RecordLayout.of(tree, max_small=math.inf)


def _as_matrix(tree: Any) -> Array:
    blocks, _ = _matrix_layout(tree).split(tree)
    return jnp.concatenate([block.astype(float) for block in blocks])


class _OnMatrices:
    """A function whose arguments and results are each packed into one matrix of floats."""

    outputs: RecordLayout  # known once it has been traced

    def __init__(self, function: Callable[..., Any], inputs: RecordLayout) -> None:
        self.function, self.inputs = function, inputs

    def __call__(self, matrix: Array) -> Array:
        results = self.function(*self.inputs.unpack([matrix]))
        self.outputs = _matrix_layout(results)
        return _as_matrix(results)


class Kernel:
    """A function of lanes that is compiled once, and called on NumPy arrays of any number of cells.

    Its arguments must have the same tree and leading shapes in every call. `fenced` keeps the
    function's barriers, and `lanes` is the width of a CPU's pool. A pool that does not fit in
    memory is halved until it does. Lanes are independent, so that changes only rounding.
    """

    def __init__(
        self, function: Callable[..., Any], *, fenced: bool = False, lanes: int = _CPU_LANES
    ) -> None:
        self.function, self.effort = function, Effort.FULL if fenced else Effort.PLAIN
        self._cpu_lanes = lanes
        self._programs: dict[tuple, CompiledKernel] = {}  # by device and shape of call
        self._narrowed: dict[Device, int] = {}  # the lanes to try where memory has run out
        self._lock = threading.Lock()

    def __call__(self, device: Device, *args: Any) -> Any:
        layout = _matrix_layout(args)
        while True:
            was_narrowed = device in self._narrowed
            lanes, _ = shape = self._call_shape(device, cell_bytes=8 * layout.rows)
            try:
                with self._lock:
                    if (program := self._programs.get((device, shape))) is None:
                        program = CompiledKernel(self, layout, device, shape)
                        self._programs[device, shape] = program
                return program(args)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                self._programs.pop((device, shape), None)
                if was_narrowed and lanes <= MIN_LANES:
                    self._narrowed.pop(device, None)  # a later run may find more room
                    raise out_of_memory(device, f"{lanes} trajectories at a time") from error
                self._narrowed[device] = max(lanes // 2, MIN_LANES)

    def _call_shape(self, device: Device, cell_bytes: int) -> tuple[int, int]:
        """The number of lanes in a pool, and of pools in a call."""
        usual = self._cpu_lanes if device.platform == "cpu" else _ACCELERATOR_LANES
        lanes = self._narrowed.get(device, usual)
        while lanes > MIN_LANES and cell_bytes * lanes > _POOL_BYTES:
            lanes //= 2
        pools = min(_CALL_BYTES // (cell_bytes * lanes), _MAX_POOLS_PER_CALL)
        return lanes, 1 if device in self._narrowed else max(pools, 1)


class CompiledKernel:
    """A kernel on one device. Each call to the device has the `shape` (lanes, pools)."""

    def __init__(
        self, kernel: Kernel, inputs: RecordLayout, device: Device, shape: tuple[int, int]
    ) -> None:
        self.lanes, self._cells = shape[0], math.prod(shape)
        self._packed = _OnMatrices(kernel.function, inputs)

        def run(matrix: Array, count: Array) -> Array:
            return with_runner(lambda runner: runner.map(self._packed, matrix, count), self.lanes)

        args = jax.ShapeDtypeStruct((inputs.rows, self._cells), float), np.int64(0)
        with tracing_for(compiling.tuning_for(device)):
            self._compiled = Compiled(run, args, device, self.lanes, effort=kernel.effort).ready()

    def __call__(self, args: Any) -> Any:
        inputs, outputs = self._packed.inputs, self._packed.outputs
        blocks, _ = inputs.split(args)
        total = blocks[0].shape[-1]
        results = np.empty((outputs.rows, total))
        with jax.enable_x64(True):
            for start in range(0, total, self._cells):
                count = min(self._cells, total - start)
                cells = slice(start, start + count)
                matrix = np.empty((inputs.rows, self._cells))
                np.concatenate([block[:, cells] for block in blocks], out=matrix[:, :count])
                results[:, cells] = np.asarray(self._compiled(matrix, np.int64(count)))[:, :count]
        return outputs.unpack([results])


_kernels_lock = threading.Lock()
_kernels = lru_cache(maxsize=256)(
    lambda function, static, **options: Kernel(partial(function, *static), **options)
)


def kernel(
    function: Callable[..., Any], *static: Hashable, fenced: bool = False, lanes: int = _CPU_LANES
) -> Kernel:
    """The cached `Kernel` of a function with these leading arguments."""
    with _kernels_lock:
        return _kernels(function, static, fenced=fenced, lanes=lanes)
