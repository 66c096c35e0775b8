"""From one lane's program to instructions on numbered registers.

What no effect depends on is dropped, a product is fused with the sum that alone uses it, and a
register is given away once its value is dead (Poletto and Sarkar's linear scan, 1999).
"""

from collections import Counter
from typing import NamedTuple, cast

import numpy as np

from sweeps.backend.compiler.operations import LANES, OPERATIONS, bits_of
from sweeps.backend.compiler.values import Program, Region, Scalar, Value

# An instruction is six words: its code, the register of its result, and four for its arguments.
WORDS, REGISTER_BYTES = 6, 8 * LANES
CONTROL = "end", "constant", "argument", "scratch", "skip_if_none", "skip_if_any", "stretch"
NAMES = (*CONTROL, *OPERATIONS)
CODES = {name: code for code, name in enumerate(NAMES)}
LONGEST_STRETCH = 512  # LLVM's time grows faster than a function's length
# Loads and stores go lane by lane, which is slow to compile and no faster for it.
_COMPILED = {name for name in OPERATIONS if not name.endswith(("load", "store", "fortran"))}


class Assembly(NamedTuple):
    """Instructions. Each stretch without jumps is headed by one that can replace it by a call."""

    code: np.ndarray
    registers: int
    constants: dict[int, int]  # the bits in those registers that never change
    outlives: np.ndarray  # whether an instruction's result is read beyond its stretch


class _Step(NamedTuple):
    op: str
    result: Value | None
    args: tuple[Scalar, ...]


def assemble(program: Program) -> Assembly:
    steps, skips = _in_order(program.root, *_needed(program))
    return _with_registers(steps, skips, _last_uses(steps, skips))


def _needed(program: Program) -> tuple[Counter[Value], set[Region]]:
    """How often each value is used, and the regions that hold any."""
    uses, regions = Counter(program.effects), {program.root}
    waiting: list[Scalar] = [arg for effect in program.effects for arg in effect.args]

    def enter(region: Region) -> None:
        regions.add(region)
        waiting.extend([region.gate, *region.variables[: region.loops]])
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
    return uses, regions


def _in_order(
    root: Region, uses: Counter[Value], regions: set[Region]
) -> tuple[list[_Step], dict[int, int]]:
    """The steps, and for each jump among them the step at which it arrives."""
    steps: list[_Step] = []
    skips: dict[int, int] = {}

    def fuse(value: Value) -> None:
        for side in (1, 0):
            own = value.args[side]
            alone = type(own) is Value and uses[own] == 1 and own.region is value.region
            if alone and isinstance(own, Value) and own.op == "fmul":
                del uses[own]
                value.op = "fma" if value.op == "fadd" else ("fms", "fnma")[side]
                value.args = *own.args, value.args[1 - side]
                return

    def fill(region: Region) -> None:
        for item in region.code:
            if type(item) is Value and item.op in ("fadd", "fsub") and item in uses:
                fuse(item)
        for item in region.code:
            if type(item) is Value and item in uses:
                steps.append(_Step(item.op, item if item.kind else None, item.args))
            elif type(item) is Region and item in regions:
                own = [variable for variable in item.variables if variable in uses]
                steps.extend(_Step(f"{x.kind}copy", x, x.args[:1]) for x in own)
                steps.append(_Step("skip_if_none", None, (item.gate,)))
                top = len(steps)
                fill(item)
                steps.extend(_Step(f"{x.kind}copy", x, x.args[1:]) for x in own)
                if item.loops:
                    skips[len(steps)] = top
                    steps.append(_Step("skip_if_any", None, (own[0],)))
                skips[top - 1] = len(steps)

    fill(root)
    return [*steps, _Step("end", None, ())], skips


def _last_uses(steps: list[_Step], skips: dict[int, int]) -> dict[Value, int]:
    """A value from before a loop is needed until that loop ends."""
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
    held: dict[Value, int] = {}
    constants: dict[int, int] = {}  # by their bits
    dying: dict[int, list[int]] = {}
    free: list[int] = []
    rows: list[list[int]] = []
    places, until = [], []
    arrivals, count, head = set(skips.values()), 0, None

    def register(x: Scalar) -> int:
        nonlocal count
        if type(x) is Value:
            if x not in held:
                held[x] = free.pop() if free else (count := count + 1) - 1
                dying.setdefault(last[x], []).append(held[x])
            return held[x]
        bits = bits_of(x) if type(x) is float else -x if type(x) is bool else cast(int, x)
        if bits not in constants:
            constants[bits], count = count, count + 1
        return constants[bits]

    def add(op: str, *words: int, lives: int = 0) -> None:
        rows.append([CODES[op], *words, 0, 0, 0, 0, 0][:WORDS])
        until.append(lives)

    for i, step in enumerate(steps):
        op, result = step.op, step.result
        places.append(len(rows))
        args = [] if op in ("argument", "scratch") else [register(x) for x in step.args]
        if i in arrivals or op not in _COMPILED or head and rows[head[0]][1] == LONGEST_STRETCH:
            head = None
        if op in ("argument", "scratch"):
            add(op, register(cast(Value, result)), cast(int, step.args[0]))
        elif op in CONTROL:
            add(op, 0, *args)
        else:
            if head is None and op in _COMPILED:
                head = (len(rows),)
                add("stretch")
            if head is not None:
                rows[head[0]][1] += 1
            if result is None:
                add(op, 0, *args)
            else:
                add(
                    op,
                    register(result),
                    *args,
                    lives=len(steps) if result.op == "variable" else last[result],
                )
        free += dying.pop(i, ())

    for jump, arrival in skips.items():
        rows[places[jump]][1] = places[arrival] - places[jump] - 1
    code = np.array(rows, np.int32)
    outlives, reads = np.zeros(len(code), bool), np.array([*places, len(code)])[until]
    for at in np.flatnonzero(code[:, 0] == CODES["stretch"]).tolist():
        own = slice(at + 1, at + 1 + code[at, 1])
        outlives[own] = reads[own] >= own.stop
    preamble = np.zeros((len(constants), WORDS), np.int32)
    preamble[:, 0], preamble[:, 1] = CODES["constant"], list(constants.values())
    preamble.view(np.int64)[:, 1] = list(constants)
    return Assembly(
        np.concatenate([preamble, code]),
        count,
        {own: bits for bits, own in constants.items()},
        np.concatenate([np.zeros(len(preamble), bool), outlives]),
    )
