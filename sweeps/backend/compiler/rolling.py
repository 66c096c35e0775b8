"""Stores of a large array as loops, where its entries are made alike.

Translation splits every array into single numbers, so a copy of a delay's history is thousands of
loads and stores. A GPU's assembler takes minutes over those, and holds them all in spilled
registers. This finds the stretches that repeat, and rolls each back into a loop.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

from sweeps.backend.compiler.operations import bits_of
from sweeps.backend.compiler.values import LaneProgram, Scalar, Value, emit

MIN_STORES = 128  # in a stretch: fewer are quick to assemble as they are
_MIN_PASSES = 4
_MAX_PERIOD = 256  # stores in a pass: one step of the history of 50 states
_MAX_DEPTH = 6  # of the operations between a load and its store


class Store(NamedTuple):
    offset: int
    number: Scalar


class _Moving(NamedTuple):
    """A load whose offset moves on by `stride` bytes in each pass."""

    memory: Any
    address: Scalar
    stride: int


class _Fixed(NamedTuple):
    """A number that is the same in each pass, by its identity."""

    key: object


# How a number differs from one pass to the next: one of those two, or an operation and the
# patterns of its arguments. None means that they are not made alike.
_Pattern = _Moving | _Fixed | tuple | None


def roll(
    program: LaneProgram, memory: Any, address: Scalar, stores: Sequence[Store], mask: Scalar
) -> Iterator[Store]:
    """Add loops for the repeating stretches of these stores to a `Memory`, and yield the others."""

    def pattern(i: int, period: int) -> tuple[int, _Pattern]:
        now, then = stores[i], stores[i + period]
        own = memory.buffer, (address, now.offset)
        return then.offset - now.offset, _pattern(now.number, then.number, own, _MAX_DEPTH)

    def passes(first: int, period: int) -> int:
        """How often the stores from `first` on repeat with this period."""
        for i in range(first, len(stores) - 2 * period):
            if (found := pattern(i, period))[1] is None or found != pattern(i + period, period):
                return (i - first) // period + 2
        return (len(stores) - first) // period

    first = 0
    while first < len(stores):
        room = len(stores) - first
        periods = range(1, min(room // _MIN_PASSES, _MAX_PERIOD) + 1) if room >= MIN_STORES else ()
        for period in periods:
            if (length := passes(first, period)) >= _MIN_PASSES and length * period >= MIN_STORES:
                body = [(stores[i], *pattern(i, period)) for i in range(first, first + period)]
                _add_loop(program, memory.buffer.kind, address, body, length, mask)
                first += length * period
                break
        else:
            yield stores[first]
            first += 1


def _pattern(a: Scalar, b: Scalar, own: tuple, depth: int) -> _Pattern:
    """`own` is the buffer and the place that `a` is stored to."""
    if type(a) is not Value or type(b) is not Value:
        keys = [bits_of(x) if type(x) is float else x for x in (a, b)]
        return _Fixed(keys[0]) if type(a) is type(b) and keys[0] == keys[1] else None
    if a is b:
        return _Fixed(a)
    if a.op != b.op or not depth or a.op == "variable" or a.op.endswith("copy"):
        return None
    if a.op.endswith("load"):
        source: Any = a.loaded_from
        # The loop loads it again, so it must be unchanged, also by the loop's own stores.
        if source is None or source != b.loaded_from or source.version != source.buffer.version:
            return None
        if a.args[0] is not b.args[0] or source.buffer is own[0] and a.args != own[1]:
            return None
        return _Moving(source, a.args[0], cast(int, b.args[1]) - cast(int, a.args[1]))
    args = []
    for x, y in zip(a.args, b.args, strict=True):
        if (found := _pattern(x, y, own, depth - 1)) is None:
            return None
        args.append(found)
    return a.op, *args


def _add_loop(
    program: LaneProgram,
    kind: str,
    address: Scalar,
    body: list[tuple[Store, int, _Pattern]],
    passes: int,
    mask: Scalar,
) -> None:
    """Add a loop, given each store of its first pass with its stride and its pattern."""

    def one_pass(carry: list[Scalar]) -> tuple[Scalar, list[Scalar]]:
        def moved(start: Scalar, stride: int) -> Scalar:
            return emit("iadd", start, emit("imul", carry[0], stride))

        def again(x: Any, pattern: Any) -> Scalar:
            if type(pattern) is _Fixed:
                return x
            if type(pattern) is _Moving:
                return pattern.memory.load(moved(pattern.address, pattern.stride), x.args[1])
            return emit(x.op, *map(again, x.args, pattern[1:]))

        numbers = [again(store.number, pattern) for store, _, pattern in body]
        for (store, stride, _), number in zip(body, numbers, strict=True):
            program.here(f"{kind}store", "", moved(address, stride), store.offset, number, mask)
        following = emit("iadd", carry[0], 1)
        return emit("ilt", following, passes), [following]

    program.loop(True, one_pass, [0], in_step=True)
