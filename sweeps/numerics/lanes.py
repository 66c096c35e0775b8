"""Run a compiled function over any number of cells, a pool of lanes at a time.

A function is compiled once, for one pool. Each call packs the cells that still need work into
full pools, so a decided cell gives its lane to another. A pool that does not fit in memory is
halved until it does. This is also the only module that knows anything about XLA's options.
"""

import math
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweeps.devices import Device, is_out_of_memory, on_cpu, out_of_memory

CPU_LANES = 64  # wider pools gain little on a CPU, and make a lone slow cell cost more
ACCELERATOR_LANES = 16_384
CALL_BYTES = 1 << 20  # input of one call: as many pools as fit, and at least one
POOL_BYTES = 1 << 26  # a pool of large lanes (long histories) is narrowed to this size
MIN_LANES = 8

_VECTOR_WIDTH = {"xla_cpu_prefer_vector_width": 512}
# Without barriers XLA recomputes shared terms in every fusion, and by default it removes them.
_KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}


class Tuning(NamedTuple):
    """How the engine's work is sized for a kind of device."""

    lanes: int  # of a pool
    narrow: int  # of a pool for a few slow cells, or for costly lanes
    slots: int  # cells on the device at once
    table_bytes: int  # that they may take
    stride: int  # steps between two looks at whether a pool is done; on a GPU each is a sync

    def sizes(self, cell_bytes: int, paths: int) -> tuple[int, int, int, int]:
        """In cells: the slots, the block that is exchanged at once, and the two widths of pool."""
        fit = 1 << max(self.table_bytes // max(cell_bytes, 1), 1).bit_length() - 1
        slots = min(self.slots, fit)
        wide, narrow = (min(slots, max(lanes // paths, 1)) for lanes in (self.lanes, self.narrow))
        return slots, max(slots // 4, 1), wide, narrow

    def halved(self) -> "Tuning":
        lanes, slots, room = (size // 2 for size in (self.lanes, self.slots, self.table_bytes))
        return Tuning(lanes, min(self.narrow, lanes), slots, room, self.stride)


# On a CPU a pool fits the first-level cache, and the table the last.
CPU = Tuning(lanes=128, narrow=8, slots=4096, table_bytes=1 << 25, stride=1)
ACCELERATOR = Tuning(lanes=32_768, narrow=1024, slots=1 << 18, table_bytes=1 << 31, stride=16)


def tuning_for(device: Device) -> Tuning:
    return CPU if device.platform == "cpu" else ACCELERATOR


class Compiled:
    """A function lowered for one device, which `ready` compiles. It reuses `donated` arguments."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple,
        device: Device,
        lanes: int = 0,
        *,
        fenced: bool = True,
        donated: int = 0,
    ) -> None:
        self.function, self.lanes = function, lanes
        self.signature = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_on(device)), args
        )
        self._options = _cpu_options(fenced, device) if device.platform == "cpu" else {}
        jitted = jax.jit(function, donate_argnums=range(donated), keep_unused=True)
        self._program: Any = jitted.lower(*self.signature)

    def ready(self) -> "Compiled":
        with jax.enable_x64(True):
            self._program = self._program.compile(self._options)
        return self

    def __call__(self, *args: Any) -> Any:
        return self._program(*args)


_small_programs: dict[tuple, Compiled] = {}
_small_lock = threading.Lock()


def compiled_like(
    function: Callable[..., Any], args: tuple, device: Device, donated: int = 0
) -> Compiled:
    """The function, compiled once for arguments of these shapes."""
    key = function, device, *(leaf.shape for leaf in jax.tree.leaves(args))
    with _small_lock:
        if key not in _small_programs:
            _small_programs[key] = Compiled(function, args, device, donated=donated).ready()
        return _small_programs[key]


def fence(values: Any) -> Any:
    """Have these values computed once and stored, not fused into each of their uses."""
    return lax.optimization_barrier(values)


def take(tree: Any, index: np.ndarray) -> Any:
    """The chosen cells (a mask or indices) of every array in a tree."""
    if index.dtype == bool:
        if index.all():
            return tree
        index = np.flatnonzero(index)
    return jax.tree.map(lambda leaf: np.take(leaf, index, axis=-1), tree)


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
                    options = _cpu_options(self._fenced, device) if cpu else {}
                    with on_cpu():  # for the constants that tracing computes
                        program = Program(self._function, args, lanes, pools, device, options)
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
        options: dict,
    ) -> None:
        self._function = function
        self._given = _Layout(args)
        self.lanes = lanes
        self._cells = lanes * pools
        on_device = _on(device)
        with jax.enable_x64(True):
            self.signature = (
                jax.ShapeDtypeStruct((self._given.rows, self._cells), float, sharding=on_device),
                jax.ShapeDtypeStruct((), int, sharding=on_device),
            )
            self._compiled = jax.jit(self.run).lower(*self.signature).compile(options)

    def run(self, matrix: jax.Array, pools: jax.Array) -> jax.Array:
        """Apply the function to the first `pools` pools of a packed matrix."""

        def one_pool(pool: jax.Array) -> jax.Array:
            result = self._function(*self._given.unpack(pool))
            self._returned = _Layout(result)
            return jnp.concatenate([rows.astype(float) for rows in _rows(result)])

        traced = jax.jit(one_pool)  # traced once, for both its shape and its use
        shape = traced.eval_shape(jax.ShapeDtypeStruct((len(matrix), self.lanes), float)).shape

        def next_pool(i: jax.Array, results: jax.Array) -> jax.Array:
            pool = lax.dynamic_slice_in_dim(matrix, i * self.lanes, self.lanes, axis=1)
            return lax.dynamic_update_slice_in_dim(results, traced(pool), i * self.lanes, axis=1)

        return lax.fori_loop(0, pools, next_pool, jnp.zeros((shape[0], self._cells)))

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
                results[:, part] = np.asarray(self._compiled(matrix, np.int64(pools)))[:, :count]
        return self._returned.unpack(results)


def _on(device: Device) -> Any:
    """The sharding that puts an array on one device, by whichever name this JAX has for it."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


@cache
def _cpu_options(fenced: bool, device: Device) -> dict[str, Any]:
    """The options that speed a CPU up, or none if this XLA does not know them."""
    options: dict[str, Any] = {**_VECTOR_WIDTH, **(_KEEP_BARRIERS if fenced else {})}
    probe = jax.ShapeDtypeStruct((), np.float32, sharding=_on(device))
    try:
        jax.jit(jnp.negative).lower(probe).compile(options)
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            raise
        return {}
    return options
