"""One lane's program, as it is built: single numbers, each assigned once, in nested regions.

Constants are Python's own numbers, and operations on them are done at once. An operation that was
already done is not repeated, and one that a loop does not affect is put before that loop.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from sweeps.backend.compiler.operations import LANES, OPERATIONS

WORD = 8  # bytes
MOST_VALUES = 2**20  # which take seconds to make; XLA's loops over arrays do better from there on

Scalar: TypeAlias = "Value | float | int | bool"


class Refusal(NamedTuple):
    """Why a function cannot be native code."""

    cause: str
    primitive: str | None  # at which its translation stopped
    is_too_large: bool


class Unsupported(Exception):
    """The function has an operation that is not known here."""

    primitive: str | None = None

    @property
    def refusal(self) -> Refusal:
        """The same without the traceback, which holds the whole unfinished program."""
        return Refusal(str(self), self.primitive, isinstance(self, TooLarge))


class TooLarge(Unsupported):
    """The function has too many operations on single numbers."""


class Value:
    """The result of an operation. Python's operators take it for a float."""

    __slots__ = ("args", "kind", "note", "op", "region")

    def __init__(self, op: str, kind: str, args: tuple[Scalar, ...], region: "Region") -> None:
        self.op, self.kind, self.args, self.region = op, kind, args, region
        self.note: object = None

    def __add__(self, other: "Value | float") -> "Value":
        return cast(Value, add(self, other))

    def __sub__(self, other: "Value | float") -> "Value":
        return cast(Value, subtract(self, other))

    def __rsub__(self, other: float) -> "Value":
        return cast(Value, subtract(other, self))

    def __mul__(self, other: "Value | float") -> "Value":
        return cast(Value, multiply(self, other))

    def __truediv__(self, other: "Value | float") -> "Value":
        return cast(Value, divide(self, other))

    def __rtruediv__(self, other: float) -> "Value":
        return cast(Value, divide(other, self))

    def __neg__(self) -> "Value":
        return cast(Value, negate(self))

    __radd__, __rmul__ = __add__, __mul__


class Region:
    """Code that runs if its `gate` holds in any lane. A loop repeats while its first variable does.

    A variable's `args` are its first value, and the one that it has after each pass.
    """

    def __init__(self, program: "Program", gate: Scalar, loops: bool) -> None:
        self.program, self.gate, self.loops = program, gate, loops
        self.outer = program.open[-1] if program.open else None
        self.depth, self.is_open = len(program.open), True
        self.mask = gate  # the lanes for which this pass counts
        self.code: list[Value | Region] = []
        self.variables: list[Value] = []

    def variable(self, first: Scalar) -> Value:
        self.variables.append(Value("variable", kind_of(first), (first,), self))
        return self.variables[-1]


class Program:
    """The outermost region, and what is known while the others are filled."""

    def __init__(self) -> None:
        self.open: list[Region] = []
        self.root = Region(self, True, False)
        self.open.append(self.root)
        self.homes = [self.root]  # of an operation, by the depth of its deepest argument
        self.known: dict[tuple, Value] = {}
        self.effects: list[Value] = []
        self.tables: dict[bytes, np.ndarray] = {}  # whose addresses are in the code
        self.lane, self.scratch = self.here("lane", "i", 0), self.here("scratch", "i", 0)
        self.room = 0  # words of scratch memory that each lane needs

    @property
    def mask(self) -> Scalar:
        return self.open[-1].mask

    def here(self, op: str, kind: str, *args: Scalar) -> Value:
        """An operation that must stay where it is."""
        value = Value(op, kind, args, self.open[-1])
        value.region.code.append(value)
        if not kind:
            self.effects.append(value)
        return value

    def table(self, numbers: Sequence[float]) -> int:
        """The address of these constants."""
        own = np.array(numbers)
        return self.tables.setdefault(own.tobytes(), own).ctypes.data

    def reserve(self, words: int) -> Value:
        """The address of so much memory of each lane's own."""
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
        if len(self.known) + len(self.effects) + more > MOST_VALUES:
            raise TooLarge(f"over {MOST_VALUES:,} operations")

    def branch(
        self, gate: Scalar, body: Callable[[], Sequence[Scalar]], otherwise: Sequence[Scalar]
    ) -> list[Scalar]:
        """What the body returns, in the lanes of the gate."""
        with self._region(both(self.mask, gate), False) as region:
            for new, old in zip(body(), otherwise, strict=True):
                own = region.variable(old)
                own.args = old, select(region.mask, new, own)
        return [self._after(own) for own in region.variables]

    def loop(
        self,
        going: Scalar,
        body: Callable[[list[Scalar]], tuple[Scalar, Sequence[Scalar]]],
        first: Sequence[Scalar],
        in_step: bool = False,
    ) -> list[Scalar]:
        """Each lane's last values. The body returns whether to go on, and the next ones.

        Lanes that are `in_step` all stop together, so none has values to keep meanwhile.
        """
        with self._region(both(self.mask, going), True) as region:
            region.mask = active = region.variable(region.gate)
            carried = [region.variable(value) for value in first]
            going, news = body(list(carried))
            for own, new in zip(carried, news, strict=True):
                if not in_step:
                    new = select(active, new, own)
                elif type(new) is Value and new.op == "variable" and new is not own:
                    new = self.here(f"{new.kind}copy", new.kind, new)  # which is about to change
                own.args += (new,)
            active.args += (both(active, going),)
        return [self._after(own) for own in carried]

    def _after(self, own: Value) -> Scalar:
        return own.args[0] if own.args[1] is own else self.here(f"{own.kind}copy", own.kind, own)

    @contextmanager
    def _region(self, gate: Scalar, loops: bool) -> Iterator[Region]:
        region, homes = Region(self, gate, loops), self.homes
        self.open.append(region)
        # An operation leaves loops, but no branch for its own sake.
        last_loop = max(own.depth * own.loops for own in self.open)
        kept = [home if home.depth < last_loop else region for home in homes]
        self.homes = [*(homes if loops else kept), region]
        yield region
        self.open.pop()
        self.homes, region.is_open = homes, False
        self.open[-1].code.append(region)


def kind_of(x: Scalar) -> str:
    return x.kind if type(x) is Value else {float: "f", int: "i", bool: "b"}[type(x)]


def emit(op: str, *args: Scalar) -> Scalar:
    """The result of an operation without effects."""
    deepest = None
    for arg in args:
        if type(arg) is Value and (deepest is None or arg.region.depth > deepest.depth):
            deepest = arg.region
    if deepest is None:
        if (fold := OPERATIONS[op].fold) is None:
            raise Unsupported(f"{op} of a constant")
        return fold(*args)
    program, key = deepest.program, (op, args)
    found = program.known.get(key)
    if found is None or not found.region.is_open:
        home = program.homes[deepest.depth]
        found = program.known[key] = Value(op, OPERATIONS[op].gives, args, home)
        home.code.append(found)
    return found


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
    exact = abs(np.frexp(cast(float, b))[0]) == 0.5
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
