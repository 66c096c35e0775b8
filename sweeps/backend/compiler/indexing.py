"""Reading and writing at an index: of an array of single numbers, or of one that stays in memory.

Every index is clamped, since a lane that is masked off may hold anything.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from sweeps.backend.array_rules import view
from sweeps.backend.compiler.arrays import Elements, constant, each, packed, type_of
from sweeps.backend.compiler.elementwise import Element, Rule, chosen, rule
from sweeps.backend.compiler.refusals import Unsupported
from sweeps.backend.compiler.rolling import Store, roll
from sweeps.backend.compiler.values import (
    WORD,
    LaneProgram,
    Scalar,
    ThreadProgram,
    Value,
    both,
    emit,
    kind_of,
)
from sweeps.backend.jaxprs import shape_of

_MAX_CANDIDATES = 8  # up to so many, comparing the index with each is quicker than a load
_INDEX_TYPE = np.dtype(np.int64)


@dataclass(eq=False)
class Buffer:
    """An array in memory: either an argument, which all lanes share, or one lane's scratch."""

    address: Value
    shape: tuple[int, ...]
    kind: str
    is_written: bool
    version: int = 0


class Memory(NamedTuple):
    """A buffer at one time. It is written in place, so only its latest version can be read."""

    buffer: Buffer
    version: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.buffer.shape

    def renewed(self) -> "Memory":
        """Note a write to the buffer, and return its next version."""
        self._check_is_latest()
        self.buffer.version += 1
        return Memory(self.buffer, self.buffer.version)

    def whole(self) -> Elements:
        return read(self, [], [])

    def load(self, address: Scalar, offset: int) -> Value:
        self._check_is_latest()
        kind, program = self.buffer.kind, self.buffer.address.region.program
        if self.buffer.is_written:
            value = program.here(f"{kind}load", kind, address, offset)
        else:
            value = cast(Value, emit(f"{kind}load", address, offset))
        value.loaded_from = self
        return value

    def addresses(self, starts: Sequence[Scalar], sizes: Sequence[int]) -> tuple[Scalar, list[int]]:
        """The address of a window, and the offsets of its entries."""
        address: Scalar = self.buffer.address
        offsets = np.zeros((), int)
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            stride = WORD * math.prod(self.shape[axis + 1 :])
            if isinstance(start, Value):
                address, start = emit("iadd", address, emit("imul", start, stride)), 0
            offsets = np.add.outer(offsets, stride * (start + np.arange(size)))
        return address, offsets.ravel().tolist()

    def _check_is_latest(self) -> None:
        if self.version != self.buffer.version:
            raise Unsupported("an array is read after it was overwritten")


Operand: TypeAlias = Elements | Memory


def reserved(program: LaneProgram, shape: tuple[int, ...]) -> Memory:
    """Reserve an array of floats in each lane's scratch memory."""
    return Memory(Buffer(program.reserve(math.prod(shape)), shape, "f", is_written=True), 0)


def _clamped(start: Scalar, last: int) -> Scalar:
    return rule("clamp", _INDEX_TYPE)(0, start, last) if last else 0


def _padded(starts: Sequence[Scalar], x: Operand) -> list[Scalar]:
    return [*starts, *[0] * (len(x.shape) - len(starts))]


def _is_within(starts: Sequence[Scalar], shape: Sequence[int], sizes: Sequence[int]) -> Scalar:
    axes = zip(starts, shape, sizes, strict=True)
    return reduce(both, [True, *(emit("ieq", x, _clamped(x, n - size)) for x, n, size in axes)])


def read(x: Operand, starts: Sequence[Scalar], sizes: Sequence[int]) -> Elements:
    """Read a window, as `dynamic_slice` does. Axes beyond those given are read whole."""
    sizes, starts = [*sizes, *x.shape[len(sizes) :]], _padded(starts, x)
    starts = [_clamped(i, n - size) for i, n, size in zip(starts, x.shape, sizes, strict=True)]
    if isinstance(x, Memory):
        address, offsets = x.addresses(starts, sizes)
        return packed([x.load(address, offset) for offset in offsets], sizes)
    window = zip(starts, sizes, strict=True)
    x = view(x, *(slice(i, i + size) if type(i) is int else slice(None) for i, size in window))
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        if type(start) is Value:
            start.region.program.check(x.size)
            windows = np.lib.stride_tricks.sliding_window_view(x, x.shape[axis] - size + 1, axis)
            rows = windows.reshape(-1, windows.shape[-1]).tolist()
            x = packed([_pick(start, row) for row in rows], windows.shape[:-1])
    return x


def _pick(index: Value, row: list[Any]) -> Element:
    """`row[index]`, by one load if the row lies in memory, and otherwise by selections."""
    first, scaled_index = row[0], partial(emit, "imul", index)
    if len(row) > _MAX_CANDIDATES and all(type(x) in (float, int) for x in row):
        return emit(f"{kind_of(first)}load", scaled_index(WORD), index.region.program.table(row))
    if len(row) > _MAX_CANDIDATES and (stride := _spacing(row)):
        address, offset = first.args
        return first.loaded_from.load(emit("iadd", address, scaled_index(stride)), offset)
    for i, other in enumerate(row[1:], 1):
        first = chosen(emit("ieq", index, i), other, first)
    return first


def _spacing(row: list[Any]) -> int:
    """The stride in bytes of elements that still lie evenly spaced in memory, or else 0."""
    memory = getattr(row[0], "loaded_from", None)
    if not isinstance(memory, Memory) or memory.version != memory.buffer.version:
        return 0
    address = row[0].args[0]
    if not all(getattr(x, "loaded_from", None) == memory and x.args[0] is address for x in row):
        return 0
    strides = set(np.diff([x.args[1] for x in row]).tolist())
    return strides.pop() if len(strides) == 1 else 0


def write(
    x: Operand,
    starts: Sequence[Scalar],
    block: Elements,
    due: Scalar = True,
    mix: Rule | None = None,
) -> Operand:
    """Write a block into `x` in the lanes where it is `due`, or `mix` it with the old entries."""
    room = [n - size for n, size in zip(x.shape, block.shape, strict=True)]
    starts = list(map(_clamped, _padded(starts, x), room))
    if isinstance(x, Memory):
        if not x.buffer.is_written:
            raise Unsupported("a copy of an array in memory")
        program = x.buffer.address.region.program
        block = block if mix is None else each(mix, read(x, starts, block.shape), block)
        (address, offsets), mask = x.addresses(starts, block.shape), both(program.mask, due)
        stores: Any = [
            Store(offset, new)
            for offset, new in zip(offsets, block.flat, strict=True)
            if getattr(new, "loaded_from", None) != x or new.args != (address, offset)
        ]
        if isinstance(program, ThreadProgram):
            stores = roll(program, x, address, stores, mask)
        for offset, new in stores:
            program.here(f"{x.buffer.kind}store", "", address, offset, new, mask)
        return x.renewed()
    choices = ([i] if type(i) is int else range(n + 1) for i, n in zip(starts, room, strict=True))
    for corner in product(*choices):
        hit = reduce(both, map(partial(emit, "ieq"), starts, corner), due)
        if type(hit) is Value:
            hit.region.program.check(block.size)
        window = view(x, *(slice(i, i + n) for i, n in zip(corner, block.shape, strict=True)))
        new = block if mix is None else each(mix, window, block)
        window[...] = new if hit is True else each(partial(chosen, hit), new, window)
    return x


def _corners(
    indices: Elements, rank: int, axes: Sequence[int], batched: Sequence[tuple[int, int]]
) -> Iterator[tuple[tuple[int, ...], list[Scalar]]]:
    """Yield each position among a gather's or scatter's indices, with its window's corner."""
    for place in np.ndindex(indices.shape[:-1]):
        known = dict(zip(axes, indices[place], strict=True)) | {i: place[j] for i, j in batched}
        yield place, [known.get(axis, 0) for axis in range(rank)]


def _gather(eqn: JaxprEqn, x: Operand, indices: Elements) -> Elements:
    dims, sizes = eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
    batched = list(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True))
    window = [shape_of(eqn.outvars[0])[axis] for axis in dims.offset_dims]
    gathered = np.empty((*indices.shape[:-1], *window), object)
    for place, starts in _corners(indices, len(x.shape), dims.start_index_map, batched):
        block = read(x, starts, sizes).reshape(window)
        if eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            fill = constant(np.asarray(eqn.params["fill_value"], type_of(eqn.outvars[0])))
            block = each(partial(chosen, _is_within(starts, x.shape, sizes)), block, fill)
        view(gathered, *place)[...] = block
    return np.moveaxis(gathered, range(indices.ndim - 1, gathered.ndim), dims.offset_dims)


def _scatter(
    name: str | None, eqn: JaxprEqn, x: Operand, indices: Elements, updates: Elements
) -> Operand:
    dims = eqn.params["dimension_numbers"]
    mix = rule(name, type_of(eqn.outvars[0])) if name else None
    batched = list(zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True))
    updates = np.moveaxis(updates, dims.update_window_dims, range(indices.ndim - 1, updates.ndim))
    x = x if isinstance(x, Memory) else x.copy()
    clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP
    axes = dims.scatter_dims_to_operand_dims
    for place, starts in _corners(indices, len(x.shape), axes, batched):
        added = *dims.inserted_window_dims, *dims.operand_batching_dims
        block = np.expand_dims(view(updates, *place), added)
        x = write(x, starts, block, due=clips or _is_within(starts, x.shape, block.shape), mix=mix)
    return x


def _dynamic_slice(eqn: JaxprEqn, x: Operand, *starts: Elements) -> Elements:
    return read(x, [start.item() for start in starts], eqn.params["slice_sizes"])


def _dynamic_update(eqn: JaxprEqn, x: Operand, block: Elements, *starts: Elements) -> Operand:
    x = x if isinstance(x, Memory) else x.copy()
    return write(x, [start.item() for start in starts], block)


INDEXING_RULES: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "scatter": partial(_scatter, None),
    **{f"scatter-{name}": partial(_scatter, name) for name in ("add", "sub", "mul", "min", "max")},
}
