"""Machine code, by LLVM: libraries of functions, and those that replace an assembly's stretches."""

from collections.abc import Iterator, Sequence

import llvmlite.binding as llvm

from sweeps.backend.compiler.assemble import NAMES, REGISTER_BYTES, Assembly
from sweeps.backend.compiler.operations import LANES, LIBM, OPERATIONS, TYPES, cpu_features

MASK = f"i{LANES}"
_DECLARED = "".join(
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
        module = llvm.parse_assembly(_DECLARED + text, llvm.create_context())
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


def compile_stretches(assembly: Assembly, heads: Sequence[int]) -> Library:
    """A function for the stretch at each head, named `at` and that number."""
    return Library("\n".join(line for head in heads for line in _stretch_lines(assembly, head)))


def _stretch_lines(assembly: Assembly, head: int) -> Iterator[str]:
    own = slice(head + 1, head + 1 + assembly.code[head, 1])
    known: dict[int, str] = {}
    # LLVM reads a register that is not written again where it would otherwise keep a copy.
    written = set(assembly.code[own, 1][assembly.outlives[own]].tolist())

    def place(name: str, register: int) -> str:
        return f"{name}.place = getelementptr i8, ptr %file, i64 {register * REGISTER_BYTES}"

    size = assembly.registers * REGISTER_BYTES
    yield f"define void @at{head}(ptr dereferenceable({size}) %file) nounwind {{"
    for i, (op, result, *given) in enumerate(assembly.code[own].tolist()):
        operation, args = OPERATIONS[NAMES[op]], {}
        for letter, kind, register in zip("abcd", operation.takes, given, strict=False):
            if register in assembly.constants and kind != "f":
                args[letter] = _literal(kind, assembly.constants[register])
                continue
            if register not in known:
                name = known[register] = f"%{letter}{i}"
                fixed = ", !invariant.load !{}" * (kind != "b" and register not in written)
                yield from (place(name, register), load(name, kind, f"{name}.place") + fixed)
            args[letter] = known[register]
        yield operation.text.format(r=f"%r{i}", **args)
        if operation.gives:
            name = known[result] = f"%r{i}"
            if assembly.outlives[own.start + i]:
                yield from (place(name, result), store(name, operation.gives, f"{name}.place"))
    yield "ret void\n}"


def _literal(kind: str, bits: int) -> str:
    scalar = {"f": f"double 0x{bits % 2**64:016X}", "i": f"i64 {bits}", "b": f"i1 {bits & 1}"}
    return f"splat ({scalar[kind]})"


def load(name: str, kind: str, place: str) -> str:
    """A register holds a mask as one bit for each lane."""
    if kind != "b":
        return f"{name} = load {TYPES[kind]}, ptr {place}, align 8"
    bits = f"{name}.mask"
    return f"{bits} = load {MASK}, ptr {place}\n{name} = bitcast {MASK} {bits} to {TYPES[kind]}"


def store(name: str, kind: str, place: str) -> str:
    if kind != "b":
        return f"store {TYPES[kind]} {name}, ptr {place}, align 8"
    bits = f"{name}.mask"
    return f"{bits} = bitcast {TYPES[kind]} {name} to {MASK}\nstore {MASK} {bits}, ptr {place}"
