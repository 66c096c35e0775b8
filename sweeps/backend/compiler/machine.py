"""Compile text in LLVM's assembly language to machine code, and write that text for stretches."""

from collections.abc import Iterator, Sequence

import llvmlite.binding as llvm

from sweeps.backend.compiler.assemble import OP_NAMES, REGISTER_BYTES, Assembly
from sweeps.backend.compiler.operations import LANES, LIBM, OPERATIONS, TYPES, cpu_features

BITS = f"i{LANES}"  # the type of a mask in a register
_LIBM_DECLARATIONS = "".join(
    f"declare double @{name}({', '.join(['double'] * count)}) nounwind memory(none)\n"
    for name, count in LIBM.items()
)


class Library:
    """Compiled functions, which last as long as this object."""

    def __init__(self, text: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), cpu_features(), opt=1, jit=True
        )
        module = llvm.parse_assembly(_LIBM_DECLARATIONS + text, llvm.create_context())
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


def compile_stretches(assembly: Assembly, heads: Sequence[int]) -> Library:
    """Compile the stretches with these heads. That at head 7 becomes the function `at7`."""
    return Library("\n".join(line for head in heads for line in _stretch_lines(assembly, head)))


def _stretch_lines(assembly: Assembly, head: int) -> Iterator[str]:
    """The text of a stretch's function, whose argument is the interpreter's register file."""
    body = slice(head + 1, head + 1 + assembly.code[head, 1])
    names: dict[int, str] = {}  # of the values in registers
    # A register that the stretch never writes is marked invariant: LLVM rereads it, not spills it.
    written = set(assembly.code[body, 1][assembly.outlives[body]].tolist())

    def place(name: str, register: int) -> str:
        return f"{name}.place = getelementptr i8, ptr %file, i64 {register * REGISTER_BYTES}"

    size = assembly.registers * REGISTER_BYTES
    yield f"define void @at{head}(ptr dereferenceable({size}) %file) nounwind {{"
    for i, (op, result, *registers) in enumerate(assembly.code[body].tolist()):
        operation, args = OPERATIONS[OP_NAMES[op]], {}
        for letter, kind, register in zip("abcd", operation.takes, registers, strict=False):
            if register in assembly.constants and kind != "f":
                bits = assembly.constants[register]
                args[letter] = f"splat (i64 {bits})" if kind == "i" else f"splat (i1 {bits & 1})"
                continue
            if register not in names:
                name = names[register] = f"%{letter}{i}"
                invariant = ", !invariant.load !{}" * (kind != "b" and register not in written)
                yield from (place(name, register), load(name, kind, f"{name}.place") + invariant)
            args[letter] = names[register]
        yield operation.text.format(r=f"%r{i}", **args)
        if operation.gives:
            name = names[result] = f"%r{i}"
            if assembly.outlives[body.start + i]:
                yield from (place(name, result), store(name, operation.gives, f"{name}.place"))
    yield "ret void\n}"


def load(name: str, kind: str, place: str) -> str:
    """The text that loads a register. A mask is stored as one bit for each lane."""
    if kind != "b":
        return f"{name} = load {TYPES[kind]}, ptr {place}, align 8"
    bits = f"{name}.mask"
    return f"{bits} = load {BITS}, ptr {place}\n{name} = bitcast {BITS} {bits} to {TYPES[kind]}"


def store(name: str, kind: str, place: str) -> str:
    if kind != "b":
        return f"store {TYPES[kind]} {name}, ptr {place}, align 8"
    bits = f"{name}.mask"
    return f"{bits} = bitcast {TYPES[kind]} {name} to {BITS}\nstore {BITS} {bits}, ptr {place}"
