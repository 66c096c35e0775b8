"""How work is sized and compiled for each kind of device. Only this module knows XLA's options."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweeps.devices import Device, is_out_of_memory


class Effort(Enum):
    """What a CPU's compiler spends on a program. A GPU's is left to its defaults."""

    PLAIN = "its defaults, for other libraries' code"
    FULL = "all that speeds up our own code"
    LIGHT = "half the time, for a fifth more at run time"
    QUICK = "a quarter, for code that runs once in many steps of a few cells"


# A pool is one core's work: XLA would split its larger kernels among threads, which only wait.
_ONE_CORE = "cpu-parallel-task-assigner"
# Without barriers XLA recomputes shared terms in every fusion, and by default it removes them.
_FENCED = {"xla_disable_hlo_passes": f"{_ONE_CORE},cse_barrier_expander"}
# It makes one kernel of a loop over very few numbers. That speeds up scatters, but aborts on a
# barrier, and narrow pools have such loops. All of a small grid's must round alike.
_MERGES_LOOPS, _NARROW = "small-while-loop-hoisting", 32
_LIGHT = _FENCED | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.PLAIN: {"xla_disable_hlo_passes": _ONE_CORE, "xla_cpu_prefer_vector_width": 512},
    Effort.FULL: _FENCED | {"xla_cpu_prefer_vector_width": 512},
    Effort.LIGHT: _LIGHT,
    Effort.QUICK: _LIGHT | {"xla_backend_optimization_level": 0},
}


class Tuning(NamedTuple):
    """The sizes of the engine's work."""

    widths: tuple[int, ...]  # of pools: the usual one, then those for ever fewer slow cells
    idle_lanes: int  # as many as would take the time that launching a step's kernels does
    slots: int  # cells on the device at once
    table_bytes: int  # that they may take
    stepping: Effort
    judging: Effort

    def fitted(self, cell_bytes: int, paths: int) -> "Tuning":
        """The same in cells of this size, each of which fills so many lanes."""
        slots = min(
            self.slots, 1 << max(self.table_bytes // max(cell_bytes, 1), 1).bit_length() - 1
        )
        widths = (min(slots, max(lanes // paths, 1)) for lanes in self.widths)
        return self._replace(
            widths=tuple(dict.fromkeys(widths)), idle_lanes=self.idle_lanes // paths, slots=slots
        )

    def halved(self) -> "Tuning":
        widths = tuple(min(lanes, self.widths[0] // 2) for lanes in self.widths)
        return self._replace(
            widths=widths, slots=self.slots // 2, table_bytes=self.table_bytes // 2
        )


# On a CPU a pool fits the second-level cache. Its width is no power of two, whose rows would
# collide there.
CPU = Tuning((136, 32, 4), 28, 8192, 1 << 26, Effort.FULL, Effort.LIGHT)
FEW_ON_CPU = Tuning((32, 4), 28, 512, 1 << 25, Effort.LIGHT, Effort.QUICK)
ACCELERATOR = Tuning((32_768, 1024), 16_384, 1 << 18, 1 << 31, Effort.FULL, Effort.FULL)
FEW = 768  # lanes of work, which take less time than optimising their code would


def tuning_for(device: Device, lanes: int) -> Tuning:
    """For a whole grid of so many lanes: efforts round differently, so its batches share one."""
    if device.platform != "cpu":
        return ACCELERATOR
    return FEW_ON_CPU if lanes < FEW else CPU


def stride(lanes: int) -> int:
    """The steps between two looks at whether a pool is done. On a GPU each look is a sync."""
    return 16 if lanes >= ACCELERATOR.widths[-1] else 1


_rolled = ContextVar("rolled", default=True)


def is_rolled() -> bool:
    """Whether a step's stages are a loop, which runs a sixth slower and compiles twice as fast."""
    return _rolled.get()


@contextmanager
def tracing_for(effort: Effort) -> Iterator[None]:
    """Around the tracing of a sweep's program. Only full effort pays for unrolled stages."""
    token = _rolled.set(effort is not Effort.FULL)
    try:
        yield
    finally:
        _rolled.reset(token)


class Compiled:
    """A function lowered for one device, which `ready` compiles. It reuses `donated` arguments."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple,
        device: Device,
        lanes: int = 0,
        *,
        effort: Effort,
        donated: int = 0,
    ) -> None:
        self.function, self.lanes = function, lanes
        self.signature = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_on(device)), args
        )
        self._options = _options(effort, device, 0 < lanes <= _NARROW)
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
            _small_programs[key] = Compiled(
                function, args, device, effort=Effort.LIGHT, donated=donated
            ).ready()
        return _small_programs[key]


def _on(device: Device) -> Any:
    """The sharding that puts an array on one device, by whichever name this JAX has for it."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


@cache
def _options(effort: Effort, device: Device, narrow: bool) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    wanted = _OPTIONS[effort] if device.platform == "cpu" else {}
    if narrow and (passes := wanted.get("xla_disable_hlo_passes")):
        wanted = wanted | {"xla_disable_hlo_passes": f"{passes},{_MERGES_LOOPS}"}
    return {name: value for name, value in wanted.items() if _is_known(name, value, device)}


@cache
def _is_known(name: str, value: Any, device: Device) -> bool:
    probe = jax.ShapeDtypeStruct((), np.float32, sharding=_on(device))
    try:
        jax.jit(jnp.asarray).lower(probe).compile({name: value})
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            raise
        return False
    return True
