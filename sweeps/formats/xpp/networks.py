"""Tables that are given by a formula, and the weighted sums that `special` makes with them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from sweeps.formats.xpp.statements import Declared, leading_number
from sweeps.formats.xpp.terms import Term, apply, number

if TYPE_CHECKING:
    from sweeps.formats.xpp.formulas import Scope, Translator

MOST_TERMS = 4_096  # each is compiled as an operation of its own

_FORMS = {
    "conv": "conv(ends,n,m,weights,x0)",
    "sparse": "sparse(n,m,weights,indices,x0)",
    "mmult": "mmult(m,n,weights,x0)",
}


def look_up(translator: "Translator", table: Declared, x: Term, scope: "Scope") -> Term:
    """Linear between the table's points, and beyond its ends."""
    count, low, _ = table.numbers
    position = apply("div", apply("add", x, number(-low)), number(_spacing(table)))
    exact = position.constant
    if exact is not None and exact.is_integer() and 0 <= exact < int(count):
        return _point(translator, table, position, scope)
    below = apply("min", apply("max", apply("floor", position), number(0)), number(int(count) - 2))
    left = _point(translator, table, below, scope)
    right = _point(translator, table, apply("add", below, number(1)), scope)
    return apply(
        "add", left, apply("mul", apply("sub", right, left), apply("sub", position, below))
    )


def _spacing(table: Declared) -> float:
    count, low, high = table.numbers
    return (high - low) / (int(count) - 1)


def _point(translator: "Translator", table: Declared, index: Term, scope: "Scope") -> Term:
    assert table.formula is not None
    at = apply("add", number(table.numbers[1]), apply("mul", index, number(_spacing(table))))
    inside = scope._replace(
        line=table.line, arguments={}, instead={**scope.instead, "t": at}, table=table
    )
    return translator.formula(table.formula, inside)


def output(translator: "Translator", special: Declared, row: int, scope: "Scope") -> Term:
    """One entry of a convolution or a matrix product."""
    source = translator.source
    form, *args = special.arguments
    if form not in _FORMS:
        raise source.unsupported(
            special.line, f'the special function "{form}"', "Write it with sum(...)of(...)."
        )
    sizes = [int(min(leading_number(arg), 1e9)) for arg in args[form == "conv" :][:2]]
    is_whole = len(args) == _FORMS[form].count(",") + 1 and min(sizes) > 0
    if not is_whole or form == "conv" and args[0][:1] not in ("e", "p", "z", "0"):
        raise source.fault(special.line, f'"{special.name}" is not of the form {_FORMS[form]}.')
    count, width = sizes[::-1] if form == "mmult" else sizes
    if (total := count * (2 * width + 1 if form == "conv" else width)) > MOST_TERMS:
        raise source.unsupported(
            special.line,
            f'the special function "{special.name}" with {total:,} terms',
            f"The limit is {MOST_TERMS:,}: write a larger network in Python, with arrays.",
        )
    if not 0 <= row < count:
        return number(0)

    def entry(name: str, index: int) -> Term:
        table = translator.declared.get(translator.key(name))
        if table is None or table.kind != "table" or index >= int(table.numbers[0]):
            raise source.fault(
                special.line, f'"{name}" must be a table with more than {index} points.'
            )
        return _point(translator, table, number(index), scope)

    def member(index: int) -> Term:
        return translator.value(translator.shifted(args[-1], index, scope), scope)

    if form == "conv":
        pairs = list(_neighbours(args[0][0], count, width, row))
    else:
        places = range(row * width, (row + 1) * width)
        columns = (
            range(width)
            if form == "mmult"
            else [translator.whole(entry(args[3], place), scope) for place in places]
        )
        pairs = [(place, k) for place, k in zip(places, columns, strict=True) if k >= 0]
    weights = args[2 + (form == "conv")]
    return apply("add", *(apply("mul", entry(weights, place), member(k)) for place, k in pairs))


def _neighbours(ends: str, count: int, reach: int, row: int) -> Iterator[tuple[int, int]]:
    """Each weight's place and the member that it weighs, for even, periodic or zero ends."""
    for place, k in enumerate(range(row - reach, row + reach + 1)):
        if ends == "p":
            yield place, k % count
        elif ends == "e" and abs(k) < 2 * count:
            yield place, abs(k) if abs(k) < count else abs(2 * count - 2 - abs(k))
        elif 0 <= k < count:
            yield place, k
