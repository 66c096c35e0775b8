"""A loop whose passes are independent, as native code that XLA calls."""

import ctypes
import logging
import threading
import weakref
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from sweeps.backend.compiler import machine
from sweeps.backend.compiler.arrays import packed
from sweeps.backend.compiler.assemble import CODES, assemble
from sweeps.backend.compiler.indexing import Buffer, Memory
from sweeps.backend.compiler.operations import LANES
from sweeps.backend.compiler.primitives import tracing
from sweeps.backend.compiler.refusals import Unsupported
from sweeps.backend.compiler.translate import translate
from sweeps.backend.compiler.values import LaneProgram, Scalar, emit

Written = TypeVar("Written")

_KIND_OF_TYPE = {np.dtype(np.float64): "f", np.dtype(np.int64): "i"}
# The head of a stretch, read as 64-bit words, holds its compiled function and a count of its runs.
_FUNCTION, _RUN_COUNT = 1, 2
_FOR_EACH = Primitive("for_each")
_lock = threading.Lock()


def for_each(
    count: Array, body: Callable[[Array, Written, Any], Written], written: Written, kept: Any
) -> Written:
    """Within `jit` on a CPU, `written = body(i, written, kept)` for each `i` below the count.

    The arrays hold 64-bit numbers. The body changes those of `written` only at an index, and no
    pass may touch what another writes. It raises `Unsupported` if the body is beyond this package.
    """
    with tracing():
        traced = jax.make_jaxpr(body)(jax.ShapeDtypeStruct((), np.int64), written, kept)
    arrays, structure = jax.tree.flatten(written)
    try:
        loop = Loop(traced, len(arrays))
    except Exception as error:  # JAX's primitives are no stable interface, and XLA can stand in
        logging.getLogger("sweeps").debug("left to XLA: %r", error, exc_info=True)
        if isinstance(error, Unsupported):
            raise
        raise Unsupported(f"what JAX {jax.__version__} traces here ({error!r})") from error
    operands = np.int64(loop.key), count, *arrays, *jax.tree.leaves(kept)
    _registers, _scratch, *results = _FOR_EACH.bind(*operands, loop=loop)
    return jax.tree.unflatten(structure, results)


class Loop:
    """The instructions of a `for_each`, which compile themselves where they are run often."""

    def __init__(self, traced: Any, written: int) -> None:
        program = _translate_loop(traced, written)
        self.assembly, self.written, self.room = assemble(program), written, program.room
        code, weak_optimise = self.assembly.code, weakref.WeakMethod(self.optimise)
        self.cold = np.flatnonzero(code[:, 0] == CODES["stretch"])  # heads not yet compiled
        self._compiling = threading.Lock()

        @ctypes.CFUNCTYPE(None)
        def hot() -> None:
            if optimise := weak_optimise():
                optimise()

        self._addressed: list[object] = [program.tables, hot]  # which the code points to
        program.clear()
        programs = machine.PROGRAMS
        with _lock:
            machine.register()
            # The key is the same in most processes, so that XLA's cache serves them all.
            self.key = (zlib.crc32(code[:, 0].tobytes()) + 1) % len(programs)
            while programs[self.key].any():
                self.key = (self.key + 1) % len(programs)
            programs[self.key] = code.ctypes.data, ctypes.cast(hot, ctypes.c_void_p).value or 0
        weakref.finalize(self, programs[self.key].fill, 0).atexit = False

    def optimise(self, runs: int = machine.HOT // 2) -> None:
        """Compile the stretches that have run so many times. The loop may be running meanwhile."""
        if not self._compiling.acquire(blocking=False):
            return
        try:
            words = self.assembly.code.view(np.int64)
            warm = words[self.cold, _RUN_COUNT] >= runs
            heads, self.cold = self.cold[warm].tolist(), self.cold[~warm]
            self._addressed.append(library := machine.compile_stretches(self.assembly, heads))
            words[heads, _FUNCTION] = [library.address(f"at{head}") for head in heads]
        finally:
            self._compiling.release()


def _result_shapes(*operands: Any, loop: Loop) -> list[Any]:
    """XLA allocates the registers and the scratch memory as two extra results."""
    sizes = loop.assembly.registers, loop.room + 1
    room = [jax.core.ShapedArray((size, LANES), np.float64) for size in sizes]
    return [*room, *operands[2 : 2 + loop.written]]


def _lowered(context: mlir.LoweringRuleContext, *operands: Any, loop: Loop) -> Any:
    context.module_context.add_keepalive(loop)
    in_place = {i: i for i in range(2, 2 + loop.written)}
    lower = jax.ffi.ffi_lowering(machine.TARGET, operand_output_aliases=in_place)
    return lower(context, *operands)


_FOR_EACH.multiple_results = True
_FOR_EACH.def_abstract_eval(_result_shapes)
mlir.register_lowering(_FOR_EACH, _lowered, platform="cpu")


@np.errstate(all="ignore")
def _translate_loop(traced: Any, written: int) -> LaneProgram:
    """The program of a whole loop. The operands of XLA's call are the key, count and arrays."""
    program, buffers = LaneProgram(), []
    for i, aval in enumerate(traced.in_avals, 1):
        if aval.dtype not in _KIND_OF_TYPE:
            raise Unsupported(f"an array of {aval.dtype}")
        address = program.here("argument", "i", i)
        is_written = 1 < i <= written + 1
        buffers.append(Buffer(address, aval.shape, _KIND_OF_TYPE[aval.dtype], is_written))
    count = Memory(buffers[0], 0).whole().item()

    def one_pass(carry: list[Scalar]) -> tuple[Scalar, list[Scalar]]:
        operands: list = [packed(carry, ()), *(Memory(x, 0) for x in buffers[1:])]
        for result, buffer in zip(translate(program, traced, operands), buffers[1:], strict=False):
            if not isinstance(result, Memory) or result != (buffer, buffer.version):
                raise Unsupported("an array is replaced as a whole")
        following = emit("iadd", carry[0], LANES)
        return emit("ilt", following, count), [following]

    program.loop(emit("ilt", program.lane, count), one_pass, [program.lane])
    return program
