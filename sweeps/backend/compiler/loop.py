"""A loop whose passes are independent, as generated code that XLA calls."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from sweeps.backend.compiler import emulator, ffi, primitives, ptx
from sweeps.backend.compiler.arrays import packed
from sweeps.backend.compiler.indexing import Buffer, Memory
from sweeps.backend.compiler.kernel import Kernel
from sweeps.backend.compiler.native import NativeLoop
from sweeps.backend.compiler.operations import LANES
from sweeps.backend.compiler.refusals import Unsupported
from sweeps.backend.compiler.translate import translate
from sweeps.backend.compiler.values import LaneProgram, Scalar, ThreadProgram, emit
from sweeps.backend.jaxprs import nested_equations

Written = TypeVar("Written")
Loop = NativeLoop | Kernel

_KIND_OF_TYPE = {np.dtype(np.float64): "f", np.dtype(np.int64): "i"}
# Its operands are the count, the written arrays and the kept ones. Its results are the room that
# its `loop` asks for, and the written arrays, in place.
_FOR_EACH = Primitive("for_each")


def for_each(
    count: Array,
    capacity: int,
    body: Callable[[Array, Written, Any], Written],
    written: Written,
    kept: Any,
    loop: Loop | None = None,
) -> Written:
    """Within `jit` and `tracing`, `written = body(i, written, kept)` for each `i` below the count.

    The count is at most the capacity, and the arrays hold 64-bit numbers. The body changes those of
    `written` only at an index, and no pass may touch what another writes. It raises `Unsupported`
    if the body is beyond this package. Given the `loop` of an earlier call, it traces nothing.
    """
    arrays, structure = jax.tree.flatten(written)
    if loop is None:
        traced = jax.make_jaxpr(body)(jax.ShapeDtypeStruct((), np.int64), written, kept)
        loop = _compile(traced, len(arrays), capacity)
    operands = count, *arrays, *jax.tree.leaves(kept)
    results = _FOR_EACH.bind(*operands, loop=loop, written=len(arrays))
    return jax.tree.unflatten(structure, results[len(loop.room) :])


def loops_in(jaxpr: Any) -> list[Loop]:
    """The loops that a traced function calls."""
    equations = (each for eqn in jaxpr.eqns for each in nested_equations(eqn))
    return [eqn.params["loop"] for eqn in equations if eqn.primitive is _FOR_EACH]


def _compile(traced: Any, written: int, capacity: int) -> Loop:
    is_kernel = primitives.target() == "kernel"
    program = ThreadProgram() if is_kernel else LaneProgram()
    try:
        buffers = _translate_loop(program, traced, written)
        return Kernel(program, buffers, capacity) if is_kernel else NativeLoop(program)
    except Exception as error:  # JAX's primitives are no stable interface, and XLA can stand in
        logging.getLogger("sweeps").debug("left to XLA: %r", error, exc_info=True)
        if isinstance(error, Unsupported):
            raise
        raise Unsupported(f"what JAX {jax.__version__} traces here ({error!r})") from error
    finally:
        program.clear()


@np.errstate(all="ignore")
def _translate_loop(program: LaneProgram, traced: Any, written: int) -> list[Buffer]:
    """Add a whole loop to the program, and return its operands. On a CPU, a key precedes those."""
    buffers = []
    for i, aval in enumerate(traced.in_avals, 1):
        if aval.dtype not in _KIND_OF_TYPE:
            raise Unsupported(f"an array of {aval.dtype}")
        address = program.here("argument", "i", i)
        is_written = 1 < i <= written + 1
        buffers.append(Buffer(address, aval.shape, _KIND_OF_TYPE[aval.dtype], is_written))

    def one_pass(number: Scalar) -> None:
        operands: list = [packed([number], ()), *(Memory(x, 0) for x in buffers[1:])]
        for result, buffer in zip(translate(program, traced, operands), buffers[1:], strict=False):
            if not isinstance(result, Memory) or result != (buffer, buffer.version):
                raise Unsupported("an array is replaced as a whole")

    def one_vector(carry: list[Scalar]) -> tuple[Scalar, list[Scalar]]:
        one_pass(carry[0])
        following = emit("iadd", carry[0], LANES)
        return emit("ilt", following, count), [following]

    if isinstance(program, ThreadProgram):  # the launch is its loop
        one_pass(program.lane)
    else:
        count = Memory(buffers[0], 0).whole().item()
        program.loop(emit("ilt", program.lane, count), one_vector, [program.lane])
    return buffers


def _result_shapes(*operands: Any, loop: Loop, written: int) -> list[Any]:
    room = [jax.core.ShapedArray(shape, np.float64) for shape in loop.room]
    return [*room, *operands[1 : 1 + written]]


def _on_cpu(context: mlir.LoweringRuleContext, *operands: Any, loop: Loop, written: int) -> Any:
    program = emulator.Emulator(loop) if isinstance(loop, Kernel) else loop
    context.module_context.add_keepalive(program)
    key = mlir.ir_constant(np.int64(program.key))
    context = context.replace(avals_in=[jax.core.ShapedArray((), np.int64), *context.avals_in])
    in_place = {2 + i: len(loop.room) + i for i in range(written)}
    lower = jax.ffi.ffi_lowering(ffi.TARGET, operand_output_aliases=in_place)
    return lower(context, key, *operands)


def _on_gpu(context: mlir.LoweringRuleContext, *operands: Any, loop: Kernel, written: int) -> Any:
    in_place = {1 + i: len(loop.room) + i for i in range(written)}
    launch: Any = ptx.launch_config(loop)
    lower = jax.ffi.ffi_lowering(
        ptx.TARGET, api_version=2, backend_config=launch, operand_output_aliases=in_place
    )
    return lower(context, *operands)


_FOR_EACH.multiple_results = True
_FOR_EACH.def_abstract_eval(_result_shapes)
mlir.register_lowering(_FOR_EACH, _on_cpu, platform="cpu")
mlir.register_lowering(_FOR_EACH, _on_gpu, platform="cuda")
