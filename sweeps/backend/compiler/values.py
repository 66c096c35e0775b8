"""One lane's program, as it is built: single numbers, each assigned once, in nested regions.

Constants are Python's own numbers, and operations on them are done at once. An operation that was
already done is not repeated, and one that a loop does not affect is put before that loop.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias, cast

import numpy as np

from sweeps.backend.compiler.operations import LANES, OPERATIONS
from sweeps.backend.compiler.refusals import MAX_OPERATIONS, TooLarge, Unsupported

WORD = 8  # bytes

Scalar: TypeAlias = "Value | float | int | bool"


class Value:
    """An operation's result, of a `kind` in `TYPES`. Python's operators treat it as a float."""

    __slots__ = ("args", "kind", "loaded_from", "op", "region")

    def __init__(self, op: str, kind: str, args: tuple[Scalar, ...], region: "Region") -> None:
        self.op, self.kind, self.args, self.region = op, kind, args, region
        self.loaded_from: object = None  # the `Memory` that a load read

    def __add__(self, other: "Value | float") -> "Value":
        return cast(Value, add(self, other))

    def __sub__(self, other: "Value | float") -> "Value":
        return cast(Value, subtract(self, other))

    def __mul__(self, other: "Value | float") -> "Value":
        return cast(Value, multiply(self, other))

    def __truediv__(self, other: "Value | float") -> "Value":
        return cast(Value, divide(self, other))

    def __rtruediv__(self, other: float) -> "Value":
        return cast(Value, divide(other, self))

    def __neg__(self) -> "Value":
        return cast(Value, negate(self))


class Region:
    """Code that runs if its `gate` holds in any lane. A loop repeats while its first variable does.

    A variable's `args` are its first value, and the one that it has after each pass.
    """

    def __init__(self, program: "LaneProgram", gate: Scalar, loops: bool) -> None:
        self.program, self.gate, self.loops = program, gate, loops
        self.outer = program.open[-1] if program.open else None
        self.depth, self.is_open = len(program.open), True
        self.mask = gate  # the lanes for which this pass counts
        self.code: list[Value | Region] = []
        self.variables: list[Value] = []

    def variable(self, first: Scalar) -> Value:
        self.variables.append(Value("variable", kind_of(first), (first,), self))
        return self.variables[-1]


class LaneProgram:
    """One lane's program: its outermost region, and the state of its construction."""

    def __init__(self) -> None:
        self.open: list[Region] = []  # those that are being filled, from the outside in
        self.root = Region(self, gate=True, loops=False)
        self.open.append(self.root)
        self.homes = [self.root]  # the region for an operation, by its deepest argument's depth
        self.known: dict[tuple, Value] = {}  # by operation and arguments, for reuse
        self.effects: list[Value] = []
        self.tables: dict[bytes, np.ndarray] = {}  # kept alive, since the code has their addresses
        self.routines: dict[str, int] = {}  # the addresses of those of LAPACK that it calls
        self.lane, self.scratch = self.here("lane", "i", 0), self.here("scratch", "i", 0)
        self.room = 0  # words of scratch memory that each lane needs

    @property
    def mask(self) -> Scalar:
        return self.open[-1].mask

    def here(self, op: str, kind: str, *args: Scalar) -> Value:
        """Append an operation that may be neither moved nor reused. An effect has the kind ""."""
        value = Value(op, kind, args, self.open[-1])
        value.region.code.append(value)
        if not kind:
            self.effects.append(value)
        return value

    def table(self, numbers: Sequence[float]) -> Scalar:
        """Store some constants with the program, and return their address."""
        array = np.array(numbers)
        return self.tables.setdefault(array.tobytes(), array).ctypes.data

    def reserve(self, words: int) -> Value:
        """Reserve so many words of scratch memory for each lane, and return their address."""
        offset = emit("iadd", emit("imul", self.lane, WORD * words), WORD * LANES * self.room)
        self.room += words
        return cast(Value, emit("iadd", self.scratch, offset))

    def clear(self) -> None:
        """Free its values now, rather than leave their cycles to the garbage collector."""
        regions = [self.root]
        while regions:
            region = regions.pop()
            regions += [item for item in region.code if type(item) is Region]
            region.code, region.variables = [], []
        self.known, self.effects = {}, []

    def check(self, more: int) -> None:
        """Raise `TooLarge` unless there is room for so many more operations."""
        if len(self.known) + len(self.effects) + more > MAX_OPERATIONS:
            raise TooLarge(f"over {MAX_OPERATIONS:,} operations")

    def branch(
        self, gate: Scalar, body: Callable[[], Sequence[Scalar]], otherwise: Sequence[Scalar]
    ) -> list[Scalar]:
        """Add a branch, whose results are the body's where the gate holds and else `otherwise`."""
        with self._region(both(self.mask, gate), loops=False) as region:
            for new, old in zip(body(), otherwise, strict=True):
                variable = region.variable(old)
                variable.args = old, select(self.mask, new, variable)
        return [self._after(variable) for variable in region.variables]

    def loop(
        self,
        condition: Scalar,
        body: Callable[[list[Scalar]], tuple[Scalar, Sequence[Scalar]]],
        first: Sequence[Scalar],
        in_step: bool = False,
    ) -> list[Scalar]:
        """Add a while loop, and return each lane's last values.

        The body returns its next condition and values. Lanes that are `in_step` all stop together,
        so none has to keep its values while others go on.
        """
        with self._region(both(self.mask, condition), loops=True) as region:
            region.mask = active = region.variable(region.gate)
            carried = [region.variable(value) for value in first]
            condition, updated = body(list(carried))
            for variable, new in zip(carried, updated, strict=True):
                if not in_step:
                    new = select(self.mask, new, variable)
                elif type(new) is Value and new.op == "variable" and new is not variable:
                    new = self.here(f"{new.kind}copy", new.kind, new)  # before that changes
                variable.args += (new,)
            active.args += (both(self.mask, condition),)
        return [self._after(variable) for variable in carried]

    def _after(self, x: Value) -> Scalar:
        """The value of a variable once its region has ended."""
        first, last = x.args
        return first if last is x else self.here(f"{x.kind}copy", x.kind, x)

    @contextmanager
    def _region(self, gate: Scalar, loops: bool) -> Iterator[Region]:
        region, homes = Region(self, gate, loops), self.homes
        self.open.append(region)
        # An operation is hoisted out of a loop, but out of a branch only if a loop lies within.
        last_loop = max((each.depth for each in self.open if each.loops), default=0)
        kept = [home if home.depth < last_loop else region for home in homes]
        self.homes = [*(homes if loops else kept), region]
        yield region
        self.open.pop()
        self.homes, region.is_open = homes, False
        self.open[-1].code.append(region)


class ThreadProgram(LaneProgram):
    """The program of a GPU's thread, which is a lane on its own and so needs no mask.

    An address is an offset into the argument, table or piece of scratch memory that it stems from.
    """

    @property
    def mask(self) -> Scalar:
        return True

    def table(self, numbers: Sequence[float]) -> Scalar:
        array = np.array(numbers)
        self.tables.setdefault(array.tobytes(), array)
        return self.here("table", "i", list(self.tables).index(array.tobytes()), len(array))

    def reserve(self, words: int) -> Value:
        self.room += words
        return self.here("scratch", "i", self.room - words, words)


def kind_of(x: Scalar) -> str:
    return x.kind if type(x) is Value else {float: "f", int: "i", bool: "b"}[type(x)]


def emit(op: str, *args: Scalar) -> Scalar:
    """Add an operation without effects, unless it can be folded or an earlier result reused."""
    deepest = None
    for arg in args:
        if type(arg) is Value and (deepest is None or arg.region.depth > deepest.depth):
            deepest = arg.region
    if deepest is None:
        if (fold := OPERATIONS[op].fold) is None:
            raise Unsupported(f"{op} of a constant")
        return fold(*args)
    program, key = deepest.program, (op, args)
    value = program.known.get(key)
    if value is None or not value.region.is_open:
        home = program.homes[deepest.depth]
        value = program.known[key] = Value(op, OPERATIONS[op].gives, args, home)
        home.code.append(value)
    return value


def add(a: Scalar, b: Scalar) -> Scalar:
    return b if a == 0 else a if b == 0 else emit("fadd", a, b)


def subtract(a: Scalar, b: Scalar) -> Scalar:
    if type(b) is Value and b.op == "fneg":
        return add(a, b.args[0])
    return a if b == 0 else negate(b) if a == 0 else emit("fsub", a, b)


def negate(a: Scalar) -> Scalar:
    return a.args[0] if type(a) is Value and a.op == "fneg" else emit("fneg", a)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    """A constant zero is structural, as in a sparse matrix: it hides an infinity or a NaN too."""
    if type(b) is not Value:
        a, b = b, a
    if type(b) is Value and type(a) is not Value and a in (0, 1, -1):
        return 0.0 if a == 0 else b if a == 1 else negate(b)
    return emit("fmul", a, b)


def divide(a: Scalar, b: Scalar) -> Scalar:
    if type(b) is Value:
        return 0.0 if a == 0 else emit("fdiv", a, b)
    exact = abs(np.frexp(cast(float, b))[0]) == 0.5  # a power of two has an exact reciprocal
    return multiply(a, emit("fdiv", 1.0, b)) if exact else emit("fdiv", a, b)


def select(flag: Scalar, a: Scalar, b: Scalar) -> Scalar:
    if type(flag) is not Value:
        return a if flag else b
    if a is b or a == b:
        return a
    if flag.op == "bxor" and flag.args[1] is True:
        return select(flag.args[0], b, a)
    return emit(f"{kind_of(a)}select", flag, a, b)


def both(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is not Value:
        return a and b
    return b and a if type(b) is not Value or a is b else emit("band", a, b)


def either(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is not Value:
        return a or b
    return (b or a) if type(b) is not Value or a is b else emit("bor", a, b)


def opposite(a: Scalar) -> Scalar:
    if type(a) is Value and a.op == "bxor" and a.args[1] is True:
        return a.args[0]
    return emit("bxor", a, True)
