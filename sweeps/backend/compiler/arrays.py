"""JAX's primitives on whole arrays, where an array is a NumPy array of one lane's scalars."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from sweeps.backend import array_rules
from sweeps.backend.array_rules import REARRANGEMENTS, as_matrices
from sweeps.backend.compiler import functions
from sweeps.backend.compiler.elementwise import Complex, Element, Rule, chosen, conversion, rule
from sweeps.backend.compiler.refusals import MAX_OPERATIONS, TooLarge, Unsupported
from sweeps.backend.compiler.values import Scalar, both, either, emit, opposite, select
from sweeps.backend.jaxprs import dtype_of, shape_of

Elements: TypeAlias = np.ndarray  # of `Element` objects


def constant(array: Any) -> Elements:
    """The elements of a numeric array."""
    array = np.asarray(array)
    if array.dtype.kind == "c":
        return each(Complex, constant(array.real), constant(array.imag))
    return (array.view(np.int64) if array.dtype == np.uint64 else array).astype(object)


def packed(elements: Sequence[Any], shape: Sequence[int]) -> Elements:
    """Make an array of this shape from a flat sequence of elements."""
    return np.fromiter(elements, object, len(elements)).reshape(shape)


def each(function: Rule, *arrays: Elements) -> Elements:
    """Apply a function to every element, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def type_of(atom: Any) -> np.dtype:
    dtype = dtype_of(atom)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc" or dtype == np.float16:
        raise Unsupported(f"the type {atom.aval}")
    return dtype


def zeros(atom: Any) -> Elements:
    return constant(np.zeros(shape_of(atom), type_of(atom)))


def _reduce_pairwise(function: Rule, items: Sequence[Any]) -> Any:
    """Reduce in a balanced tree, which keeps the chains of dependent operations short."""
    if len(items) == 1:
        return items[0]
    half = (len(items) + 1) // 2
    return function(*(_reduce_pairwise(function, part) for part in (items[:half], items[half:])))


def _pad(eqn: JaxprEqn, x: Elements, fill: Elements) -> Elements:
    axes = zip(eqn.params["padding_config"], x.shape, strict=True)
    places = [low + np.arange(n) * (gap + 1) for (low, _, gap), n in axes]
    padded = np.full(shape_of(eqn.outvars[0]), fill)
    kept = [(place >= 0) & (place < n) for place, n in zip(places, padded.shape, strict=True)]
    padded[np.ix_(*map(np.extract, kept, places))] = x[np.ix_(*kept)]
    return padded


def _iota(eqn: JaxprEqn) -> Elements:
    return constant(np.indices(eqn.params["shape"], eqn.params["dtype"])[eqn.params["dimension"]])


def _select(eqn: JaxprEqn, which: Elements, *cases: Elements) -> Elements:
    selected, is_flag = cases[0], type_of(eqn.invars[0]).kind == "b"
    for i, case in enumerate(cases[1:], 1):
        reached = which if is_flag else each(partial(emit, "ile", i), which)
        selected = each(chosen, reached, case, selected)
    return selected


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
    return each(lambda base: _reduce_pairwise(rule("mul", dtype), [base] * exponent), x)


def _power(eqn: JaxprEqn, x: Elements, y: Elements) -> Elements:
    base_type, exponent_type = map(type_of, eqn.invars)
    return each(rule("pow", base_type), x, each(conversion(exponent_type, base_type), y))


def _round(eqn: JaxprEqn, x: Elements) -> Elements:
    even = eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return each(rule("rint" if even else "round", type_of(eqn.invars[0])), x)


def _reduce(name: str, eqn: JaxprEqn, x: Elements) -> Elements:
    dtype, shape = type_of(eqn.invars[0]), shape_of(eqn.outvars[0])
    if not x.size:
        low, high = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
        if dtype.kind in "iu":
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        neutral = {"add": 0, "mul": 1, "or": 0, "and": -1, "max": low, "min": high}[name]
        return constant(np.full(shape, np.asarray(neutral).astype(dtype)))
    # In a running sum, each product is fused with its addition.
    fold = partial(reduce if name == "add" else _reduce_pairwise, rule(name, dtype))
    (rows,) = as_matrices(x, eqn.params["axes"]).tolist()
    return packed([fold(row) for row in rows], shape)


def _accumulate(name: str, eqn: JaxprEqn, x: Elements) -> Elements:
    return array_rules.accumulate(rule(name, type_of(eqn.invars[0])), eqn, x)


def _arg_extreme(name: str, eqn: JaxprEqn, x: Elements) -> Elements:
    """`argmax` or `argmin`: the index of the first NaN, or else of the first extreme."""
    beyond, differs = (rule(op, type_of(eqn.invars[0])) for op in (name, "ne"))

    def better(first: Any, second: Any) -> Any:
        (i, a), (j, b) = first, second
        wins = either(beyond(b, a), both(differs(b, b), opposite(differs(a, a))))
        return select(wins, j, i), select(wins, b, a)

    (rows,) = as_matrices(x, eqn.params["axes"]).tolist()
    winners = [_reduce_pairwise(better, list(enumerate(row))) for row in rows]
    return packed([index for index, _ in winners], shape_of(eqn.outvars[0]))


def _sort(eqn: JaxprEqn, *arrays: Elements) -> list[Elements]:
    """A bubble sort. The assembler drops the passes whose results are not used."""
    axis, keys = eqn.params["dimension"], list(map(type_of, eqn.invars[: eqn.params["num_keys"]]))
    if arrays[0].size * arrays[0].shape[axis] > MAX_OPERATIONS // 16:
        raise TooLarge("a long sort")

    def precedes(a: Sequence[Element], b: Sequence[Element]) -> Scalar:
        is_before: Scalar = False
        for dtype, x, y in reversed(list(zip(keys, a, b, strict=False))):
            less, equal = rule("lt_to", dtype)(x, y), rule("eq_to", dtype)(x, y)
            is_before = either(less, both(equal, is_before))
        return is_before

    together = np.moveaxis(np.stack(arrays, -1), axis, -2)
    for index in np.ndindex(together.shape[:-2]):
        row = together[index].tolist()
        for first in range(len(row)):
            for i in range(len(row) - 1, first, -1):
                swap = partial(chosen, precedes(row[i], row[i - 1]))
                left, right = row[i - 1], row[i]
                row[i - 1], row[i] = [*map(swap, right, left)], [*map(swap, left, right)]
        together[index] = packed([x for entry in row for x in entry], together.shape[-2:])
    return list(np.moveaxis(np.moveaxis(together, -2, axis), -1, 0))


def _dot(eqn: JaxprEqn, *arrays: Elements) -> Elements:
    """`dot_general`, which visits only the pairs in which neither factor is a structural zero."""
    dtype, sides = type_of(eqn.outvars[0]), []
    dimensions = eqn.params["dimension_numbers"]
    for x, atom, summed, batch in zip(arrays, eqn.invars, *dimensions, strict=True):
        matrices = as_matrices(each(conversion(type_of(atom), dtype), x), summed, batch).tolist()
        sides.append([[{k: v for k, v in enumerate(row) if v != 0} for row in m] for m in matrices])
    plus, times, zero = rule("add", dtype), rule("mul", dtype), constant(np.zeros((), dtype)).item()
    products, count = [], 0
    for rows, columns in zip(*sides, strict=True):
        for row, column in product(rows, columns):
            shared, total = sorted(row.keys() & column.keys()), zero
            for k in shared:
                total = plus(total, times(row[k], column[k]))
            products.append(total)
            if (count := count + len(shared)) > MAX_OPERATIONS // 8:
                raise TooLarge("a large matrix product")
    return packed(products, shape_of(eqn.outvars[0]))


ARRAY_RULES: dict[str, Callable[..., Any]] = {
    **REARRANGEMENTS,
    **{name: partial(_reduce, op) for name, op in array_rules.REDUCTIONS.items()},
    **{name: partial(_accumulate, op) for name, op in array_rules.ACCUMULATIONS.items()},
    "device_put": lambda eqn, *arrays: arrays,
    "pad": _pad,
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), lambda eqn, *_: zeros(eqn.outvars[0])),
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "integer_pow": _whole_power,
    "pow": _power,
    "round": _round,
    "argmax": partial(_arg_extreme, "gt"),
    "argmin": partial(_arg_extreme, "lt"),
    "sort": _sort,
    "dot_general": _dot,
}
