"""From one lane's program to instructions on numbered registers.

What no effect depends on is dropped, a product is fused with the sum that alone uses it, and a
register is given away once its value is dead (Poletto and Sarkar's linear scan, 1999).
"""

from collections import Counter
from typing import NamedTuple, cast

import numpy as np

from sweeps.backend.compiler.operations import LANES, OPERATIONS, bits_of
from sweeps.backend.compiler.values import LaneProgram, Region, Scalar, Value

# An instruction is six words: its code, the register of its result, and four for its arguments.
WORDS, REGISTER_BYTES = 6, 8 * LANES
CONTROL_OPS = "end", "constant", "argument", "scratch", "skip_if_none", "skip_if_any", "stretch"
OP_NAMES = (*CONTROL_OPS, *OPERATIONS)
CODES = {name: code for code, name in enumerate(OP_NAMES)}
_MAX_STRETCH = 512  # LLVM's time grows faster than a function's length
# Loads and stores stay interpreted: they go lane by lane, slow to compile and no faster for it.
_COMPILED = {name for name in OPERATIONS if not name.endswith(("load", "store", "fortran"))}


class Assembly(NamedTuple):
    """A program as instructions.

    A stretch is a run of instructions without jumps or memory access. It follows a head, an
    instruction that can call the stretch's compiled function instead.
    """

    code: np.ndarray
    registers: int
    constants: dict[int, int]  # the bits in those registers that never change
    outlives: np.ndarray  # whether an instruction's result is read beyond its stretch

    def with_constants_replaced(self, new: dict[int, int]) -> "Assembly":
        """A copy in which each of these constants has other bits."""
        code = self.code.copy()
        constants = {register: new.get(bits, bits) for register, bits in self.constants.items()}
        code.view(np.int64)[: len(constants), 1] = list(constants.values())  # they come first
        return self._replace(code=code, constants=constants)


class _Step(NamedTuple):
    op: str
    result: Value | None
    args: tuple[Scalar, ...]


def assemble(program: LaneProgram) -> Assembly:
    steps, skips = _in_order(program.root, *needed(program))
    return _with_registers(steps, skips, _last_uses(steps, skips))


def needed(program: LaneProgram) -> tuple[Counter[Value], set[Region]]:
    """Count the uses of each value that an effect depends on, and list the regions of those.

    A product that only a sum uses is fused with it, and is then no longer needed.
    """
    uses, regions = Counter(program.effects), {program.root}
    waiting: list[Scalar] = [arg for effect in program.effects for arg in effect.args]

    def enter(region: Region) -> None:
        regions.add(region)
        waiting.extend([region.gate, *region.variables[: region.loops]])  # a loop needs its mask
        if region.outer is not None and region.outer not in regions:
            enter(region.outer)

    for region in {effect.region for effect in program.effects} - regions:
        enter(region)
    while waiting:
        if type(value := waiting.pop()) is Value:
            count = uses[value] = uses.get(value, 0) + 1
            if count == 1:
                waiting.extend(value.args)
                if value.region not in regions:
                    enter(value.region)
    for region in regions:
        for item in region.code:
            if type(item) is Value and item.op in ("fadd", "fsub") and item in uses:
                _fuse(item, uses)
    return uses, regions


def _fuse(value: Value, uses: Counter[Value]) -> None:
    for side in (1, 0):
        product = value.args[side]
        if type(product) is not Value or product.op != "fmul":
            continue
        if uses[product] == 1 and product.region is value.region:
            del uses[product]
            value.op = "fma" if value.op == "fadd" else ("fms", "fnma")[side]
            value.args = *product.args, value.args[1 - side]
            return


def _in_order(
    root: Region, uses: Counter[Value], regions: set[Region]
) -> tuple[list[_Step], dict[int, int]]:
    """Flatten the regions into steps. Also map each jump to the step at which it arrives."""
    steps: list[_Step] = []
    skips: dict[int, int] = {}

    def fill(region: Region) -> None:
        for item in region.code:
            if type(item) is Value and item in uses:
                steps.append(_Step(item.op, item if item.kind else None, item.args))
            elif type(item) is Region and item in regions:
                variables = [variable for variable in item.variables if variable in uses]
                steps.extend(_Step(f"{x.kind}copy", x, x.args[:1]) for x in variables)
                steps.append(_Step("skip_if_none", None, (item.gate,)))
                top = len(steps)
                fill(item)
                steps.extend(_Step(f"{x.kind}copy", x, x.args[1:]) for x in variables)
                if item.loops:
                    skips[len(steps)] = top
                    steps.append(_Step("skip_if_any", None, (variables[0],)))
                skips[top - 1] = len(steps)

    fill(root)
    return [*steps, _Step("end", None, ())], skips


def _last_uses(steps: list[_Step], skips: dict[int, int]) -> dict[Value, int]:
    """The last step that needs each value. One from before a loop is needed until that ends."""
    ends = {top: end for end, top in skips.items() if top <= end}
    born: dict[Value, int] = {}
    last: dict[Value, int] = {}
    loops: list[tuple[int, int]] = []
    for i, step in enumerate(steps):
        if i in ends:
            loops.append((i, ends[i]))
        for value in (*step.args, step.result):
            if type(value) is Value:
                since, last[value] = born.setdefault(value, i), max(i, last.get(value, 0))
                for top, end in loops:
                    if since < top:
                        last[value] = max(last[value], end)
                        break
        if loops and loops[-1][1] == i:
            loops.pop()
    return last


def _with_registers(steps: list[_Step], skips: dict[int, int], last: dict[Value, int]) -> Assembly:
    """Encode the steps as instructions, with a head before each stretch."""
    registers, arrivals = _Registers(last), set(skips.values())
    rows: list[list[int]] = []
    row_of_step: list[int] = []
    last_readers: list[int] = []  # for each row, the last step that reads its result
    head: list[int] | None = None  # the row that heads the current stretch, and has its length

    def add(op: str, *words: int, last_reader: int = 0) -> None:
        rows.append([CODES[op], *words] + [0] * (WORDS - 1 - len(words)))
        last_readers.append(last_reader)

    for i, (op, result, args) in enumerate(steps):
        row_of_step.append(len(rows))
        if i in arrivals or op not in _COMPILED or head and head[1] == _MAX_STRETCH:
            head = None
        if op in _COMPILED:
            if head is None:
                add("stretch")
                head = rows[-1]
            head[1] += 1
        if result is None:
            add(op, 0, *map(registers.of, args))
        elif op in ("argument", "scratch"):  # its operand is a plain number
            add(op, registers.of(result), cast(int, args[0]))
        else:
            operands = list(map(registers.of, args))
            reader = len(steps) if result.op == "variable" else last[result]
            add(op, registers.of(result), *operands, last_reader=reader)
        registers.release_after(i)

    for jump, arrival in skips.items():
        rows[row_of_step[jump]][1] = row_of_step[arrival] - row_of_step[jump] - 1
    code, constants = np.array(rows, np.int32), registers.constants
    outlives, reads = np.zeros(len(code), bool), np.array([*row_of_step, len(code)])[last_readers]
    for at in np.flatnonzero(code[:, 0] == CODES["stretch"]).tolist():
        body = slice(at + 1, at + 1 + code[at, 1])
        outlives[body] = reads[body] >= body.stop
    preamble = np.zeros((len(constants), WORDS), np.int32)
    preamble[:, 0], preamble[:, 1] = CODES["constant"], list(constants.values())
    preamble.view(np.int64)[:, 1] = list(constants)
    return Assembly(
        code=np.concatenate([preamble, code]),
        registers=registers.count,
        constants={register: bits for bits, register in constants.items()},
        outlives=np.concatenate([np.zeros(len(preamble), bool), outlives]),
    )


class _Registers:
    """Gives a value a register until its last use, and a constant one for good."""

    def __init__(self, last_uses: dict[Value, int]) -> None:
        self.count, self._last_uses = 0, last_uses
        self.constants: dict[int, int] = {}  # by their bits
        self._held: dict[Value, int] = {}
        self._dying: dict[int, list[int]] = {}  # by the step after which they are free
        self._free: list[int] = []

    def of(self, x: Scalar) -> int:
        if type(x) is Value:
            if x not in self._held:
                self._held[x] = self._free.pop() if self._free else self._new()
                self._dying.setdefault(self._last_uses[x], []).append(self._held[x])
            return self._held[x]
        bits = bits_of(x) if type(x) is float else -x if type(x) is bool else cast(int, x)
        if bits not in self.constants:
            self.constants[bits] = self._new()
        return self.constants[bits]

    def release_after(self, step: int) -> None:
        self._free += self._dying.pop(step, ())

    def _new(self) -> int:
        self.count += 1
        return self.count - 1
