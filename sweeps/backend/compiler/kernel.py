"""A `for_each` as a kernel: the function that each of a GPU's threads runs, in LLVM's language.

The text is the same for a GPU (`ptx`) and for a CPU that stands in for one (`emulator`). Each adds
its own entry point, and its own `@place`, through which every load and store finds its address.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple, cast

from sweeps.backend.compiler.assemble import needed
from sweeps.backend.compiler.indexing import Buffer
from sweeps.backend.compiler.operations import LIBM, OPERATIONS, SCALAR_TYPES, SCALARS, bits_of
from sweeps.backend.compiler.refusals import MAX_KERNEL_OPERATIONS, TooLarge
from sweeps.backend.compiler.values import WORD, LaneProgram, Region, Scalar, Value

BLOCK_THREADS = 128  # four warps, of which two blocks fit on a multiprocessor at 255 registers
POINTER = "ptr addrspace(1)"  # to a GPU's global memory
SHARED = "ptr addrspace(3)"  # to a block's shared memory, which is on the chip
# The address of the word at `offset` bytes into a buffer of `size`, whose words are `spacing`
# words apart. `fault` is where to note an offset beyond the buffer.
PLACE = f"{POINTER} @place({POINTER} %start, i64 %size, i64 %spacing, i64 %offset, ptr %fault)"

_SOURCES = ("argument", "table", "scratch")  # the operations whose result is a buffer's address
_SCRATCH_BYTES = 1 << 30  # if all threads together would need more, each takes several cells
# A thread's registers hold 127 numbers, and a step with tangent vectors needs most of them.
_HELD_IN_REGISTERS = 16
_SHARED_WORDS = 48  # of each thread: a block may have 48 KB on every card


class _Span(NamedTuple):
    """A buffer, as `@place` takes it."""

    start: str
    size: int
    spacing: int = 1


class Kernel:
    """The text of `@thread(number, fault, shared, scratch, operands...)`, and its launch's size.

    The first operand is the count of cells. A launch has a fixed size, so a thread may find none.
    """

    def __init__(self, program: LaneProgram, buffers: Sequence[Buffer], capacity: int) -> None:
        most_threads = min(capacity, _SCRATCH_BYTES // (WORD * program.room + 1))
        self.blocks = max(math.ceil(most_threads / BLOCK_THREADS), 1)
        self.threads = self.blocks * BLOCK_THREADS
        # XLA allocates this. A thread's words lie in a column, so that a warp's lie side by side.
        self.room = [(max(program.room, 1), self.threads if program.room else 1)]
        self.is_written = [buffer.is_written for buffer in buffers]
        writer = _ThreadWriter(program, buffers, self.threads)
        self.text = writer.module(takes_turns=self.threads < capacity)
        self.libm, self.shared_words = sorted(writer.libm), writer.shared_words


class _ThreadWriter:
    """Writes a program's regions as blocks, and its variables as phi nodes.

    A cell's records are more than a thread has registers, so some values are fetched where they are
    used. A load at the start of a stage is *deferred*: it is made at its first use in each loop and
    after it, until something is stored to its buffer. And of the values that an outer loop holds
    from pass to pass, those that a pass needs last are *parked* in shared memory.
    """

    def __init__(self, program: LaneProgram, buffers: Sequence[Buffer], threads: int) -> None:
        self.libm: set[str] = set()  # the C library's functions that it calls
        self.shared_words = 0  # in each thread's column of shared memory
        self._program, self._buffers, self._threads = program, buffers, threads
        self._uses, self._regions = needed(program)
        if len(self._uses) > MAX_KERNEL_OPERATIONS:
            raise TooLarge(f"over {MAX_KERNEL_OPERATIONS:,} operations")
        self._lines: list[str] = []
        self._block, self._numbers = "cell.begin", count()
        self._names: dict[Value, str] = {program.lane: "%cell"}
        self._spans: dict[Value, _Span] = {}  # by the value that stands for the buffer
        self._stored: set[Value] = set()  # the buffers that have been stored to
        self._deferred: dict[Value, Value] = {}  # with the buffer of each
        self._parked: dict[Value, int] = {}  # with the word of each
        self._fetched: dict[Value, str] = {}  # the deferred loads that the current block may use

    def module(self, takes_turns: bool) -> str:
        """The whole text. A thread that `takes_turns` goes on to further cells."""
        for item in self._program.root.code:
            self._settle_loads_before(item)
            self._write(item)
        buffers = ["%scratch", *(f"%operand{i}" for i in range(len(self._buffers)))]
        pointers = ", ".join(f"{POINTER} {name}" for name in buffers)
        tables = (
            f"@table{i} = private addrspace(1) constant [{len(table)} x i64] "
            f"[{', '.join(f'i64 {bits}' for bits in table.view('i8').tolist())}], align 8\n"
            for i, table in enumerate(self._program.tables.values())
        )
        body = "\n".join(self._lines)
        return f"""{"".join(tables)}
define internal void @thread(i64 %number, ptr %fault, {SHARED} %shared, {pointers}) alwaysinline {{
entry:
  %count = load i64, {POINTER} %operand0
  %has.cell = icmp slt i64 %number, %count
  br i1 %has.cell, label %cell.begin, label %end
cell.begin:
  %cell = phi i64 [%number, %entry], [%following, %cell.end]
{body}
  br label %cell.end
cell.end:
  %following = add i64 %cell, {self._threads}
  %has.more = icmp slt i64 %following, %count
  br i1 {"%has.more" if takes_turns else "false"}, label %cell.begin, label %end
end:
  ret void
}}
"""

    def _write(self, item: Value | Region) -> None:
        if type(item) is Region and item in self._regions:
            self._write_region(item)
        elif type(item) is Value and item in self._uses and item not in self._names:
            self._write_value(item)

    def _write_region(self, region: Region) -> None:
        """A branch or a loop."""
        variables = [variable for variable in region.variables if variable in self._uses]
        parked = self._park(region, variables) if region.loops and region.depth == 1 else []
        variables = [variable for variable in variables if variable not in parked]
        firsts = [self._operand(x.args[0], x.kind) for x in variables]
        before, label = self._block, f"block{next(self._numbers)}"
        self._lines.append(self._jump(region.gate, label, f"{label}.after"))
        self._begin(label)
        top = len(self._lines)
        self._lines.append("")  # for the phi nodes, which need the values that a pass ends with
        self._names |= {x: f"%{label}.{i}" for i, x in enumerate(variables)}
        fetched = {} if region.loops else self._fetched
        self._fetched = dict(fetched)
        for item in region.code:
            self._write(item)
        lasts = [self._operand(x.args[1], x.kind) for x in variables]
        phis = [
            f"phi {SCALAR_TYPES[x.kind]} [{first}, %{before}], "
            f"[{first if x.args[1] is x else last}, %{self._block}]"
            for x, first, last in zip(variables, firsts, lasts, strict=True)
        ]
        if region.loops:
            self._lines[top] = "\n".join(f"%{label}.{i} = {phi}" for i, phi in enumerate(phis))
            repeat = self._jump(variables[0].args[1], label, f"{label}.after")
            self._store_parked({x: x.args[1] for x in parked if x.region is region})
            self._lines.append(repeat)
        else:
            self._lines.append(f"br label %{label}.after")
        self._begin(f"{label}.after")
        self._fetched = fetched
        self._lines += [f"%{label}.last{i} = {phi}" for i, phi in enumerate(phis)]
        self._names |= {x: f"%{label}.last{i}" for i, x in enumerate(variables)}
        for x in parked:
            self._names[x] = self._operand(x, x.kind)
            del self._parked[x]

    def _park(self, loop: Region, variables: list[Value]) -> list[Value]:
        """Put those of a loop's variables and invariants in shared memory that it needs last."""
        used = (x for value in _values_in(loop) if value in self._uses for x in value.args)
        held = [
            x
            for x in dict.fromkeys(x for x in (*used, *variables) if type(x) is Value)
            if (x in variables or x.region.outer is None and x not in self._deferred)
            and x.kind != "b"  # a GPU has registers of their own for those
            and x not in self._spans
        ]
        parked = held[_HELD_IN_REGISTERS:][-_SHARED_WORDS:]
        firsts = [self._operand(x.args[0] if x.region is loop else x, x.kind) for x in parked]
        self._parked = {x: word for word, x in enumerate(parked)}
        self.shared_words = max(self.shared_words, len(parked))
        for x, first in zip(parked, firsts, strict=True):
            self._write_shared(x, first)
        return parked

    def _store_parked(self, new: dict[Value, Scalar]) -> None:
        """Give parked variables their next values, all of which are fetched before any changes."""
        for x, name in [(x, self._operand(value, x.kind)) for x, value in new.items()]:
            self._write_shared(x, name)

    def _write_shared(self, parked: Value, stored: str | None = None) -> str:
        """Store to a parked value's word, or else load it. Only `volatile` keeps it there."""
        name, kind = self._new_name(), SCALAR_TYPES[parked.kind]
        word = self._parked[parked] * BLOCK_THREADS
        access = f"store volatile {kind} {stored}" if stored else f"{name} = load volatile {kind}"
        self._lines.append(f"{name}.at = getelementptr i64, {SHARED} %shared, i64 {word}")
        self._lines.append(f"{access}, {SHARED} {name}.at, align 8")
        return name

    def _settle_loads_before(self, item: Value | Region) -> None:
        """Make the deferred loads from every buffer to which this item is the first to store."""
        stores = (value for value in _values_in(item) if value.op.endswith("store"))
        for buffer in [x for x in dict.fromkeys(map(_source, stores)) if x not in self._stored]:
            self._stored.add(buffer)
            for load in [load for load, source in self._deferred.items() if source is buffer]:
                self._names[load] = self._operand(load, load.kind)  # LLVM drops it, if unused
                del self._deferred[load]

    def _write_value(self, value: Value) -> None:
        op, name = value.op, self._new_name()
        if (
            op.endswith("load")
            and value.region.outer is None
            and _source(value) not in self._stored
        ):
            self._deferred[value] = _source(value)
            return
        if op in _SOURCES:
            self._spans[value], name = self._span(value, name), "0"
        elif op.endswith(("load", "store")):
            self._write_access(value, name)
        elif op in LIBM:
            self.libm.add(op)
            args = ", ".join(f"double {self._operand(x, 'f')}" for x in value.args)
            self._lines.append(f"{name} = call double @{op}({args})")
        else:
            operation = OPERATIONS[op]
            given = dict(zip("abc", map(self._operand, value.args, operation.takes), strict=False))
            self._lines.append(operation.text.format(r=name, **given, **SCALARS))
        self._names[value] = name

    def _span(self, value: Value, name: str) -> _Span:
        number, words = cast(int, value.args[0]), cast(int, value.args[-1])
        if value.op == "argument":
            return _Span(f"%operand{number - 1}", WORD * math.prod(self._buffers[number - 1].shape))
        if value.op == "table":
            return _Span(f"@table{number}", WORD * words)
        column = f"{name}.column = getelementptr i64, {POINTER} %scratch, i64 %number"
        row = f"{name} = getelementptr i64, {POINTER} {name}.column, i64 {number * self._threads}"
        self._lines.append(f"{column}\n{row}")
        return _Span(name, WORD * words, spacing=self._threads)

    def _write_access(self, value: Value, name: str) -> None:
        """A load from the address `a + b`, or a store of `c` there if `d` holds."""
        (a, b, *stored), kind = value.args, value.op[0]
        start, size, spacing = self._spans[_source(value)]
        place = (
            f"{name}.offset = add i64 {self._operand(a, 'i')}, {self._operand(b, 'i')}\n"
            f"{name}.at = call {POINTER} @place({POINTER} {start}, i64 {size}, i64 {spacing}, "
            f"i64 {name}.offset, ptr %fault)\n"
        )
        at = f"{POINTER} {name}.at, align 8"
        if not stored:
            self._lines.append(f"{place}{name} = load {SCALAR_TYPES[kind]}, {at}")
            return
        store = f"{place}store {SCALAR_TYPES[kind]} {self._operand(stored[0], kind)}, {at}"
        if stored[1] is True:
            self._lines.append(store)
            return
        label = f"block{next(self._numbers)}"
        jump = self._jump(stored[1], label, f"{label}.after")
        self._lines.append(f"{jump}\n{label}:\n{store}\nbr label %{label}.after")
        self._begin(f"{label}.after")

    def _operand(self, x: Scalar, kind: str) -> str:
        """The text of a constant or the name of a value, which is fetched first if need be."""
        if type(x) is not Value:
            bits = bits_of(x) if type(x) is float else int(cast(int, x))
            return f"0x{bits % 2**64:016X}" if kind == "f" else str(bits)
        if x in self._parked:
            return self._write_shared(x)
        if x not in self._deferred:
            return self._names[x]
        if x not in self._fetched:
            self._write_access(x, name := self._new_name())
            self._fetched[x] = name
        return self._fetched[x]

    def _jump(self, condition: Scalar, if_so: str, otherwise: str) -> str:
        return f"br i1 {self._operand(condition, 'b')}, label %{if_so}, label %{otherwise}"

    def _new_name(self) -> str:
        return f"%v{next(self._numbers)}"

    def _begin(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self._block = label


def _source(access: Value) -> Value:
    """The buffer of a load or a store, whose address is that buffer's plus some offsets."""
    address = access.args[1] if type(access.args[1]) is Value else access.args[0]  # a table's is b
    while cast(Value, address).op not in _SOURCES:
        address = cast(Value, address).args[0]
    return cast(Value, address)


def _values_in(item: Value | Region) -> Iterator[Value]:
    if isinstance(item, Value):
        yield item
    else:
        for each in item.code:
            yield from _values_in(each)
