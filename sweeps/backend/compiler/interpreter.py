"""The interpreter of assemblies, which XLA calls.

It is made of the same text for each operation as a compiled stretch, so the two agree to the bit.
"""

import ctypes
import threading
from collections.abc import Iterator
from functools import cache

import jax
import numpy as np

from sweeps.backend.compiler.assemble import CONTROL, NAMES, REGISTER_BYTES, WORDS
from sweeps.backend.compiler.machine import MASK, Library, load, store
from sweeps.backend.compiler.operations import FORTRAN_ARGUMENTS, LANES, OPERATIONS, TYPES, spread

TARGET = "sweeps_interpret"
HOT = 2**14  # runs of a stretch: about a third of those that take as long as to compile it
# The address of each live program's instructions, and of what to call when a stretch is hot.
PROGRAMS = np.zeros((2**16, 2), np.int64)

# XLA calls this with a frame of its foreign function interface (xla/ffi/api/c_api.h): once to ask
# for the version, and then with the operands. The first of those is a key of `PROGRAMS`.
# The first result is room for the registers, and the second the lanes' scratch memory.
_HANDLER = """
%Buffer = type {i64, ptr, i32, ptr}
%List = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List}
%Question = type {i64, i32, ptr, ptr}
%Answer = type {i64, {i64, ptr, i32, i32}, i32}

define internal ptr @data(ptr %list, i64 %index) nounwind {
  %at.buffers = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %at.buffers
  %at.buffer = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %at.buffer
  %at.data = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %at.data
  ret ptr %data
}

define ptr @handler(ptr %frame) nounwind {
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
  store {i64, ptr, i32, i32} {i64 24, ptr null, i32 0, i32 3}, ptr %at.version
  %at.traits = getelementptr %Answer, ptr %answer, i32 0, i32 2
  store i32 0, ptr %at.traits
  ret ptr null
run:
  %operands = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %at.key = call ptr @data(ptr %operands, i64 0)
  %key = load i64, ptr %at.key
  %at.code = getelementptr [2 x ptr], ptr inttoptr (i64 PROGRAMS to ptr), i64 %key
  %at.hot = getelementptr ptr, ptr %at.code, i64 1
  %code = load ptr, ptr %at.code
  %hot = load ptr, ptr %at.hot
  %file = call ptr @data(ptr %results, i64 0)
  %scratch = call ptr @data(ptr %results, i64 1)
  call void @interpret(ptr %code, ptr %hot, ptr %file, ptr %scratch, ptr %operands)
  ret ptr null
}
"""
_lock = threading.Lock()


def register() -> None:
    """Make the interpreter known to XLA as `TARGET`."""
    with _lock:
        _interpreter()


@cache
def _interpreter() -> Library:
    start = _HANDLER.replace("PROGRAMS", str(PROGRAMS.ctypes.data))
    library = Library("\n".join([start, *_fortran_lines(), *_interpreter_lines()]))
    handler = ctypes.cast(library.address("handler"), ctypes.CFUNCTYPE(None))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return library


def _fortran_lines() -> Iterator[str]:
    whole, flags, places = TYPES["i"], TYPES["b"], range(FORTRAN_ARGUMENTS)
    given = f"{whole} %a, {whole} %b, {whole} %c, {flags} %d"
    yield f"""define internal void @fortran({given}) noinline {{
entry:
  %function.number = extractelement {whole} %b, i32 0
  %function = inttoptr i64 %function.number to ptr
  %table.number = extractelement {whole} %c, i32 0
  %table = inttoptr i64 %table.number to ptr
  br label %lane
lane:
  %i = phi i32 [0, %entry], [%following, %next]
  %due = extractelement {flags} %d, i32 %i
  br i1 %due, label %call, label %next
call:
  %base.number = extractelement {whole} %a, i32 %i
  %base = inttoptr i64 %base.number to ptr"""
    for k in places:
        yield f"%at{k} = getelementptr i64, ptr %table, i32 {k}\n%by{k} = load i64, ptr %at{k}"
        yield f"%arg{k} = getelementptr i8, ptr %base, i64 %by{k}"
    yield f"""call void %function({", ".join(f"ptr %arg{k}" for k in places)})
  br label %next
next:
  %following = add i32 %i, 1
  %last = icmp eq i32 %following, {LANES}
  br i1 %last, label %end, label %lane
end:
  ret void
}}"""


def _interpreter_lines() -> Iterator[str]:
    """Each instruction's block ends with the number of instructions to `skip`."""
    blocks = [name for name in NAMES if name != "end"]
    given = "ptr %code, ptr %hot, ptr %file, ptr %memory, ptr %operands"
    yield f"define internal void @interpret({given}) {{"
    yield "entry: br label %next\nnext:"
    sources = ", ".join(
        f"[%{name}.next, %{name}]" for name in (*blocks, "replaced") if name != "stretch"
    )
    yield f"%at = phi ptr [%code, %entry], [%kept.next, %kept], {sources}"
    yield "%op = load i32, ptr %at"
    cases = " ".join(f"i32 {NAMES.index(name)}, label %{name}" for name in NAMES)
    yield f"switch i32 %op, label %never [{cases}]\nnever: unreachable\nend: ret void"

    def word(name: str, index: int, kind: str = "i32") -> str:
        return (
            f"{name}.word = getelementptr i32, ptr %at, i32 {index}\n"
            f"{name} = load {kind}, ptr {name}.word"
        )

    def place(name: str, index: int) -> str:
        return (
            f"{word(f'{name}.number', index)}\n"
            f"{name}.place = getelementptr [{REGISTER_BYTES} x i8], ptr %file, i32 {name}.number"
        )

    def onward(name: str, skip: str = "0") -> str:
        return (
            f"%{name}.next = getelementptr [{WORDS} x i32], ptr %at, i32 {skip}, i32 {WORDS}\n"
            "br label %next"
        )

    for name in blocks:
        yield f"{name}:"
        own = f"%{name}.r"
        if name not in CONTROL:
            operation = OPERATIONS[name]
            args = {letter: f"%{name}.{letter}" for letter in "abcd"}
            for index, (kind, arg) in enumerate(zip(operation.takes, args.values(), strict=False)):
                yield from (place(arg, 2 + index), load(arg, kind, f"{arg}.place"))
            yield operation.text.format(r=own, **args)
            if operation.gives:
                yield from (
                    place(f"{own}.out", 1),
                    store(own, operation.gives, f"{own}.out.place"),
                )
            yield onward(name)
        elif name in ("constant", "argument", "scratch"):
            if name == "constant":
                yield word(f"{own}.number", 2, "i64")
            elif name == "argument":
                yield word("%index", 2, "i64")
                yield "%data = call ptr @data(ptr %operands, i64 %index)"
                yield f"{own}.number = ptrtoint ptr %data to i64"
            else:
                yield f"{own}.number = ptrtoint ptr %memory to i64"
            yield from (spread(own, "i", f"i64 {own}.number"), place(f"{own}.out", 1))
            yield from (store(own, "i", f"{own}.out.place"), onward(name))
        elif name == "stretch":  # its length, the function that replaces it, and how often it ran
            yield f"{word('%function', 2, 'volatile ptr')}\n%absent = icmp eq ptr %function, null"
            yield "br i1 %absent, label %counted, label %replaced\ncounted:"
            yield f"{word('%runs', 4, 'i64')}\n%more = add i64 %runs, 1"
            yield from ("store i64 %more, ptr %runs.word", f"%rest = urem i64 %more, {HOT}")
            yield "%cold = icmp ne i64 %rest, 0\nbr i1 %cold, label %kept, label %heated"
            yield from ("heated: call void %hot()\nbr label %kept\nkept:", onward("kept"))
            yield f"replaced: call void %function(ptr %file)\n{word('%length', 1)}"
            yield onward("replaced", "%length")
        else:  # a branch, where a computed address would make the CPU wait for the mask
            test = "eq" if name == "skip_if_none" else "ne"
            yield from (place(own, 2), f"{own} = load {MASK}, ptr {own}.place")
            yield from (word(f"{own}.far", 1), f"{own}.holds = icmp {test} {MASK} {own}, 0")
            yield f"{own}.skip = select i1 {own}.holds, i32 {own}.far, i32 0, !prof !0"
            yield onward(name, f"{own}.skip")
    yield '}\n!0 = !{!"branch_weights", i32 1000, i32 1}'
