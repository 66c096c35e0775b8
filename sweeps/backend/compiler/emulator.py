"""Run a kernel on a CPU, to test all of it but NVIDIA's code generator and the launch.

Every thread of the launch runs in turn, in a scattered order, on scratch memory that starts as NaN.
Every load and store is checked against its buffer, and one that misses fails the call.
"""

import math
import zlib

from sweeps.backend.compiler import ffi
from sweeps.backend.compiler.kernel import BLOCK_THREADS, PLACE, POINTER, SHARED, Kernel
from sweeps.backend.compiler.values import WORD

FAULT = "a kernel's thread reached outside its buffer"

_ORDER_STRIDE = 2_654_435_761  # a prime, so its multiples modulo the threads meet each thread once

# An access that misses goes to the second word of `fault`, and sets the first.
_CHECKED_PLACE = f"""
define internal {PLACE} nounwind {{
  %inside = icmp ult i64 %offset, %size
  %within.word = and i64 %offset, {WORD - 1}
  %aligned = icmp eq i64 %within.word, 0
  %valid = and i1 %inside, %aligned
  br i1 %valid, label %hit, label %miss
hit:
  %bytes = mul i64 %offset, %spacing
  %at = getelementptr i8, {POINTER} %start, i64 %bytes
  ret {POINTER} %at
miss:
  store i64 1, ptr %fault
  %spare = getelementptr i64, ptr %fault, i64 1
  %harmless = addrspacecast ptr %spare to {POINTER}
  ret {POINTER} %harmless
}}
@message = private constant [{len(FAULT) + 1} x i8] c"{FAULT}\\00"
"""


class Emulator:
    """A kernel compiled for this processor, which XLA calls with `key` as its first operand."""

    def __init__(self, kernel: Kernel) -> None:
        text = "".join([ffi.DATA, _CHECKED_PLACE, kernel.text, _entry(kernel)])
        self._library = ffi.Library(text, level=0)  # higher levels take minutes on a large stage
        self.key = ffi.enter(self, zlib.crc32(text.encode()), self._library.address("entry"))


def _entry(kernel: Kernel) -> str:
    """The text of the launch, as `ffi.enter` takes it."""
    sources = [("%results", 0), *(("%operands", 1 + i) for i in range(len(kernel.is_written)))]
    addresses = "".join(
        f"%data{i} = call ptr @data(ptr {group}, i64 {index})\n"
        f"%buffer{i} = addrspacecast ptr %data{i} to {POINTER}\n"
        for i, (group, index) in enumerate(sources)
    )
    buffers = ", ".join(f"{POINTER} %buffer{i}" for i in range(len(sources)))
    return f"""
define ptr @entry(ptr %first, ptr %second, ptr %operands, ptr %results) nounwind {{
start:
  %fault = alloca [2 x i64]
  store i64 0, ptr %fault
  %block = alloca [{max(kernel.shared_words, 1) * BLOCK_THREADS} x i64]
  %shared = addrspacecast ptr %block to {SHARED}
  {addresses}
  call void @llvm.memset.p0.i64(ptr %data0, i8 -1, i64 {WORD * math.prod(kernel.room[0])}, i1 0)
  br label %turn
turn:
  %done = phi i64 [0, %start], [%more, %turn]
  %more = add i64 %done, 1
  %scattered = mul i64 %more, {_ORDER_STRIDE}
  %number = urem i64 %scattered, {kernel.threads}
  %in.block = urem i64 %number, {BLOCK_THREADS}
  %column = getelementptr i64, {SHARED} %shared, i64 %in.block
  call void @thread(i64 %number, ptr %fault, {SHARED} %column, {buffers})
  %all = icmp eq i64 %more, {kernel.threads}
  br i1 %all, label %end, label %turn
end:
  %missed = load i64, ptr %fault
  %failed = icmp ne i64 %missed, 0
  %error = select i1 %failed, ptr @message, ptr null
  ret ptr %error
}}
"""
