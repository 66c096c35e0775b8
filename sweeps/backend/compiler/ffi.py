"""Machine code for this processor, and the one handler by which XLA calls it.

XLA's foreign function interface (FFI) passes C structs, whose layouts are written out here as in
xla/ffi/api/c_api.h. So its version is checked before the handler is registered.
"""

import ctypes
import re
import threading
import weakref
from functools import cache
from pathlib import Path

import jax
import llvmlite.binding as llvm
import numpy as np

from sweeps.backend.compiler import operations
from sweeps.backend.compiler.refusals import Unsupported

TARGET = "sweeps_for_each"
VERSION = 0, 3  # whose structs these are. A later minor version only adds fields at their ends

# `data(list, i)` is the address of a call's operand or result.
DATA = """
%Buffer = type {i64, ptr, i32, ptr}
%List = type {i64, ptr, i64, ptr, ptr}

define internal ptr @data(ptr %list, i64 %index) nounwind {
  %at.buffers = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %at.buffers
  %at.buffer = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %at.buffer
  %at.data = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %at.data
  ret ptr %data
}
"""

# XLA calls this once to ask for the version, and then with the operands, of which the first is a
# row of `_PROGRAMS`.
_HANDLER = """
%Version = type {i64, ptr, i32, i32}
%Api = type {i64, ptr, %Version, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List}
%Question = type {i64, i32, ptr, ptr}
%Answer = type {i64, %Version, i32}
%Error = type {i64, ptr, ptr, i32}

define ptr @handler(ptr %frame) nounwind {
  %error = alloca %Error
  %at.question = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %question = load ptr, ptr %at.question
  %plain = icmp eq ptr %question, null
  br i1 %plain, label %run, label %extended
extended:
  %at.topic = getelementptr %Question, ptr %question, i32 0, i32 1
  %topic = load i32, ptr %at.topic
  %asks = icmp eq i32 %topic, 1
  br i1 %asks, label %tell, label %run
tell:
  %at.answer = getelementptr %Question, ptr %question, i32 0, i32 3
  %answer = load ptr, ptr %at.answer
  %at.version = getelementptr %Answer, ptr %answer, i32 0, i32 1
  store %Version {i64 24, ptr null, i32 MAJOR, i32 MINOR}, ptr %at.version
  %at.traits = getelementptr %Answer, ptr %answer, i32 0, i32 2
  store i32 0, ptr %at.traits
  br label %done
run:
  %operands = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %at.key = call ptr @data(ptr %operands, i64 0)
  %key = load i64, ptr %at.key
  %at.entry = getelementptr [3 x ptr], ptr inttoptr (i64 PROGRAMS to ptr), i64 %key
  %at.first = getelementptr ptr, ptr %at.entry, i64 1
  %at.second = getelementptr ptr, ptr %at.entry, i64 2
  %entry = load ptr, ptr %at.entry
  %first = load ptr, ptr %at.first
  %second = load ptr, ptr %at.second
  %message = call ptr %entry(ptr %first, ptr %second, ptr %operands, ptr %results)
  %fine = icmp eq ptr %message, null
  br i1 %fine, label %done, label %fail
fail:
  %internal = insertvalue %Error {i64 28, ptr null, ptr null, i32 13}, ptr %message, 2
  store %Error %internal, ptr %error
  %at.api = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %at.api
  %at.create = getelementptr %Api, ptr %api, i32 0, i32 4
  %create = load ptr, ptr %at.create
  %created = call ptr %create(ptr %error)
  ret ptr %created
done:
  ret ptr null
}
"""

# A row is written before any call that reads it is queued, and XLA's queue orders the two.
_PROGRAMS = np.zeros((2**16, 3), np.int64)
_lock = threading.Lock()


class Library:
    """Compiled functions, which last as long as this object. `level` is LLVM's -O."""

    def __init__(self, text: str, level: int = 1) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), operations.cpu_features(), opt=level, jit=True
        )
        module = llvm.parse_assembly(operations.LIBM_DECLARATIONS + text, llvm.create_context())
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


def enter(owner: object, checksum: int, entry: int, first: int = 0, second: int = 0) -> int:
    """Let XLA call `entry(first, second, operands, results)` for as long as the owner lives.

    That function returns null, or the text of an error. The result is the key that a call to
    `TARGET` takes as its first operand. It follows from the program's checksum, so that it is the
    same in most processes and XLA's cache serves them all.
    """
    with _lock:
        register()
        key = checksum % len(_PROGRAMS)
        while _PROGRAMS[key].any():
            key = (key + 1) % len(_PROGRAMS)
        _PROGRAMS[key] = entry, first, second
    weakref.finalize(owner, _PROGRAMS[key].fill, 0).atexit = False
    return key


def lapack_address(name: str) -> int:
    """The address of a routine, which SciPy exports for compiled code."""
    from scipy import LowLevelCallable
    from scipy.linalg import cython_lapack

    routine = LowLevelCallable.from_cython(cython_lapack, name)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address_in = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))
    return address_in(routine.function, routine.signature.encode())


def offered_version() -> tuple[int, int] | None:
    """The version of the installed XLA's interface, or None if its header does not tell."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return None
    numbers = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) +(\d+)", header))
    return (int(numbers["MAJOR"]), int(numbers["MINOR"])) if len(numbers) == 2 else None


@cache
def register() -> Library:
    """Compile the handler once, and make it known to XLA as `TARGET`."""
    offered = offered_version()
    if offered is None or offered[0] != VERSION[0] or offered < VERSION:
        version = "unknown" if offered is None else "{}.{}".format(*offered)
        raise Unsupported(f"the foreign function interface of JAX {jax.__version__} ({version})")
    text = _HANDLER.replace("MAJOR", str(VERSION[0])).replace("MINOR", str(VERSION[1]))
    library = Library(DATA + text.replace("PROGRAMS", str(_PROGRAMS.ctypes.data)))
    handler = ctypes.cast(library.address("handler"), ctypes.CFUNCTYPE(None))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return library
