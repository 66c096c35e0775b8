"""JAX's primitives that rearrange or reduce an array, on NumPy arrays of single numbers."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from sweeps.backend.compiler import functions
from sweeps.backend.compiler.elementwise import Element, Pair, Rule, chosen, conversion, rule
from sweeps.backend.compiler.values import (
    MOST_VALUES,
    Scalar,
    TooLarge,
    Unsupported,
    both,
    either,
    emit,
    opposite,
    select,
)
from sweeps.backend.jaxprs import broadcast_in_dim

Elements: TypeAlias = np.ndarray  # of `Element` objects

_CUMULATIVE = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
_REDUCTIONS = _CUMULATIVE | {"and": "and", "or": "or"}


def constant(array: Any) -> Elements:
    """The elements of a numeric array."""
    array = np.asarray(array)
    if array.dtype.kind == "c":
        return each(Pair, constant(array.real), constant(array.imag))
    return (array.view(np.int64) if array.dtype == np.uint64 else array).astype(object)


def packed(elements: Sequence[Any], shape: Sequence[int]) -> Elements:
    return np.fromiter(elements, object, len(elements)).reshape(shape)


def each(function: Rule, *arrays: Elements) -> Elements:
    """A function of every element, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def type_of(atom: Any) -> np.dtype:
    dtype = getattr(atom.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc" or dtype == np.float16:
        raise Unsupported(f"the type {atom.aval}")
    return dtype


def shape_of(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def zeros(atom: Any) -> Elements:
    return constant(np.zeros(shape_of(atom), type_of(atom)))


def combined(function: Rule, items: Sequence[Element]) -> Element:
    """Pairwise, which keeps the chains of dependent operations short."""
    if len(items) == 1:
        return items[0]
    half = (len(items) + 1) // 2
    return function(combined(function, items[:half]), combined(function, items[half:]))


def rows_along(x: Elements, axes: Sequence[int]) -> list[list[Element]]:
    """For each position on the other axes, the elements on these."""
    others = [axis for axis in range(x.ndim) if axis not in axes]
    sizes = (math.prod(x.shape[axis] for axis in own) for own in (others, axes))
    return x.transpose([*others, *axes]).reshape(*sizes).tolist()


def _broadcast(eqn: JaxprEqn, x: Elements) -> Elements:
    return broadcast_in_dim(x, eqn.params["shape"], eqn.params["broadcast_dimensions"]).copy()


def part(x: Elements, *index: Any) -> Elements:
    """A view of `x` at an index on its first axes. It is an array even where no axis is left."""
    return x[(*index, ...)]


def _slice(eqn: JaxprEqn, x: Elements) -> Elements:
    starts, limits = eqn.params["start_indices"], eqn.params["limit_indices"]
    return part(x, *map(slice, starts, limits, eqn.params["strides"] or [1] * x.ndim))


def _pad(eqn: JaxprEqn, x: Elements, fill: Elements) -> Elements:
    config = eqn.params["padding_config"]
    places = [
        low + np.arange(n) * (gap + 1) for (low, _, gap), n in zip(config, x.shape, strict=True)
    ]
    found = np.full(shape_of(eqn.outvars[0]), fill)
    kept = [(own >= 0) & (own < n) for own, n in zip(places, found.shape, strict=True)]
    found[np.ix_(*map(np.extract, kept, places))] = x[np.ix_(*kept)]
    return found


def _iota(eqn: JaxprEqn) -> Elements:
    return constant(np.indices(eqn.params["shape"], eqn.params["dtype"])[eqn.params["dimension"]])


def _select(eqn: JaxprEqn, which: Elements, *cases: Elements) -> Elements:
    found = cases[0]
    for i, case in enumerate(cases[1:], 1):
        own = which if type_of(eqn.invars[0]).kind == "b" else each(partial(emit, "ile", i), which)
        found = each(chosen, own, case, found)
    return found


def _convert(eqn: JaxprEqn, x: Elements) -> Elements:
    old, new = type_of(eqn.invars[0]), type_of(eqn.outvars[0])
    return x if old == new else each(conversion(old, new), x)


def _bitcast(eqn: JaxprEqn, x: Elements) -> Elements:
    old, new = type_of(eqn.invars[0]), type_of(eqn.outvars[0])
    if (old.itemsize, new.itemsize) != (8, 8):
        raise Unsupported(f"the bits of {old} as {new}")
    x = each(partial(emit, "as_int"), x) if old.kind == "f" else x
    return each(partial(emit, "as_float"), x) if new.kind == "f" else x


def _whole_power(eqn: JaxprEqn, x: Elements) -> Elements:
    dtype, exponent = type_of(eqn.invars[0]), eqn.params["y"]
    if dtype.kind == "f":
        return each(partial(functions.whole_power, exponent=exponent), x)
    if exponent < 1:
        raise Unsupported(f"{dtype} to the power of {exponent}")
    return each(lambda own: combined(rule("mul", dtype), [own] * exponent), x)


def _power(eqn: JaxprEqn, x: Elements, y: Elements) -> Elements:
    own, other = map(type_of, eqn.invars)
    return each(rule("pow", own), x, each(conversion(other, own), y))


def _round(eqn: JaxprEqn, x: Elements) -> Elements:
    even = eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return each(rule("rint" if even else "round", type_of(eqn.invars[0])), x)


def _reduce(name: str, eqn: JaxprEqn, x: Elements) -> Elements:
    dtype, shape = type_of(eqn.invars[0]), shape_of(eqn.outvars[0])
    if not x.size:
        ends = (
            (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
        )
        low, high = (False, True) if dtype.kind == "b" else ends
        neutral = {"add": 0, "mul": 1, "or": 0, "and": -1, "max": low, "min": high}[name]
        return constant(np.full(shape, np.asarray(neutral).astype(dtype)))
    # In a running sum, each product is fused with its addition.
    function, whole = rule(name, dtype), reduce if name == "add" else combined
    return packed([whole(function, row) for row in rows_along(x, eqn.params["axes"])], shape)


def _accumulate(name: str, eqn: JaxprEqn, x: Elements) -> Elements:
    function, axis = np.frompyfunc(rule(name, type_of(eqn.invars[0])), 2, 1), eqn.params["axis"]
    turned = partial(np.flip, axis=axis if eqn.params["reverse"] else ())
    return turned(function.accumulate(turned(x), axis))


def _position(name: str, eqn: JaxprEqn, x: Elements) -> Elements:
    """That of the first NaN, or else of the first extreme."""
    beyond, differs = (rule(own, type_of(eqn.invars[0])) for own in (name, "ne"))

    def better(first: Any, second: Any) -> Any:
        (a, i), (b, j) = first, second
        wins = either(beyond(b, a), both(differs(b, b), opposite(differs(a, a))))
        return select(wins, b, a), select(wins, j, i)

    rows: list = [
        list(zip(row, range(len(row)), strict=True)) for row in rows_along(x, eqn.params["axes"])
    ]
    found: list = [combined(better, row) for row in rows]
    return packed([index for _, index in found], shape_of(eqn.outvars[0]))


def _sort(eqn: JaxprEqn, *arrays: Elements) -> list[Elements]:
    """A bubble sort, of which only the passes that are needed remain."""
    axis, keys = eqn.params["dimension"], list(map(type_of, eqn.invars[: eqn.params["num_keys"]]))
    if arrays[0].size * arrays[0].shape[axis] > MOST_VALUES // 16:
        raise TooLarge("a long sort")

    def precedes(a: Sequence[Element], b: Sequence[Element]) -> Scalar:
        found: Scalar = False
        for dtype, x, y in reversed(list(zip(keys, a, b, strict=False))):
            found = either(rule("lt_to", dtype)(x, y), both(rule("eq_to", dtype)(x, y), found))
        return found

    together = np.moveaxis(np.stack(arrays, -1), axis, -2)
    for index in np.ndindex(together.shape[:-2]):
        row = together[index].tolist()
        for first in range(len(row)):
            for i in range(len(row) - 1, first, -1):
                swap = partial(chosen, precedes(row[i], row[i - 1]))
                row[i - 1 : i + 1] = (
                    [*map(swap, row[i], row[i - 1])],
                    [*map(swap, row[i - 1], row[i])],
                )
        together[index] = packed([x for own in row for x in own], together.shape[-2:])
    return list(np.moveaxis(np.moveaxis(together, -2, axis), -1, 0))


def _dot(eqn: JaxprEqn, *arrays: Elements) -> Elements:
    """Only the pairs in which neither is a structural zero are visited."""
    dtype, sides = type_of(eqn.outvars[0]), []
    for x, atom, summed, batch in zip(
        arrays, eqn.invars, *eqn.params["dimension_numbers"], strict=True
    ):
        x = each(conversion(type_of(atom), dtype), x)
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = (math.prod(x.shape[axis] for axis in own) for own in (batch, free, summed))
        x = x.transpose([*batch, *free, *summed]).reshape(*sizes)
        sides.append(
            [[{k: v for k, v in enumerate(row) if v != 0} for row in own] for own in x.tolist()]
        )
    plus, times, zero = rule("add", dtype), rule("mul", dtype), constant(np.zeros((), dtype)).item()
    found, count = [], 0
    for rows, columns in zip(*sides, strict=True):
        for row in rows:
            for column in columns:
                shared, total = sorted(row.keys() & column.keys()), zero
                for k in shared:
                    total = plus(total, times(row[k], column[k]))
                found.append(total)
                if (count := count + len(shared)) > MOST_VALUES // 8:
                    raise TooLarge("a large matrix product")
    return packed(found, shape_of(eqn.outvars[0]))


def _reshape(eqn: JaxprEqn, x: Elements) -> Elements:
    order = eqn.params.get("dimensions") if eqn.primitive.name == "reshape" else None
    return (x if order is None else x.transpose(order)).reshape(shape_of(eqn.outvars[0]))


def _unstack(eqn: JaxprEqn, x: Elements) -> list[Elements]:
    x = np.moveaxis(x, eqn.params["axis"], 0)
    return [x[i, ...] for i in range(len(x))]


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "stop_gradient"), lambda eqn, x: x),
    **dict.fromkeys(("optimization_barrier", "device_put"), lambda eqn, *arrays: arrays),
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    **{f"reduce_{name}": partial(_reduce, op) for name, op in _REDUCTIONS.items()},
    **{f"cum{name}": partial(_accumulate, op) for name, op in _CUMULATIVE.items()},
    "broadcast_in_dim": _broadcast,
    "transpose": lambda eqn, x: x.transpose(eqn.params["permutation"]),
    "rev": lambda eqn, x: np.flip(x, eqn.params["dimensions"]),
    "concatenate": lambda eqn, *arrays: np.concatenate(arrays, eqn.params["dimension"]),
    "stack": lambda eqn, *arrays: np.stack(arrays, eqn.params["axis"]),
    "unstack": _unstack,
    "split": lambda eqn, x: np.split(x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]),
    "tile": lambda eqn, x: np.tile(x, eqn.params["reps"]),
    "slice": _slice,
    "pad": _pad,
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), lambda eqn, *_: zeros(eqn.outvars[0])),
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "integer_pow": _whole_power,
    "pow": _power,
    "round": _round,
    "argmax": partial(_position, "gt"),
    "argmin": partial(_position, "lt"),
    "sort": _sort,
    "dot_general": _dot,
}
