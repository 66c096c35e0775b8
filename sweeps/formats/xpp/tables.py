"""Tables that are given by a formula, and the networks (`special`) that use them as weights."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from sweeps.formats.xpp.messages import MessageLog
from sweeps.formats.xpp.statements import Declaration, leading_number
from sweeps.formats.xpp.terms import Term, apply, number

MAX_CONNECTIONS = 4_096  # each is compiled as a separate operation

_NETWORK_FORMS = {
    "conv": "conv(ends,n,m,weights,x0)",
    "sparse": "sparse(n,m,weights,indices,x0)",
    "mmult": "mmult(m,n,weights,x0)",
}


def interpolate(table: Declaration, x: Term, point: Callable[[Term], Term]) -> Term:
    """Interpolate or extrapolate a table linearly. `point` gives its value at an index."""
    count, low, _ = table.numbers
    position = apply("div", apply("add", x, number(-low)), number(_spacing(table)))
    exact = position.constant
    if exact is not None and exact.is_integer() and 0 <= exact < int(count):
        return point(position)
    below = apply("min", apply("max", apply("floor", position), number(0)), number(int(count) - 2))
    left, right = point(below), point(apply("add", below, number(1)))
    rise = apply("mul", apply("sub", right, left), apply("sub", position, below))
    return apply("add", left, rise)


def _spacing(table: Declaration) -> float:
    count, low, high = table.numbers
    return (high - low) / (int(count) - 1)


def abscissa(table: Declaration, index: Term) -> Term:
    _, low, _ = table.numbers
    return apply("add", number(low), apply("mul", index, number(_spacing(table))))


class WeightNetwork(NamedTuple):
    """The arguments of `special`. Each output is a weighted sum of consecutive variables."""

    form: str
    ends: str  # of a convolution: "e" for even, "p" for periodic, and else zero
    outputs: int
    width: int  # the terms in an output, or for a convolution its reach to either side
    weights: str  # a table
    offsets: str  # of a sparse network: the table of which variable each weight is for
    first: str  # the variable at offset 0

    def connections(self, row: int) -> Iterator[tuple[int, int]]:
        """Yield an output's terms, as a weight's index and (unless sparse) a variable's offset."""
        count, width = self.outputs, self.width
        if self.form != "conv":
            yield from ((row * width + k, k) for k in range(width))
            return
        for index, k in enumerate(range(row - width, row + width + 1)):
            if self.ends == "p":
                yield index, k % count
            elif self.ends == "e" and abs(k) < 2 * count:
                yield index, abs(k) if abs(k) < count else abs(2 * count - 2 - abs(k))
            elif 0 <= k < count:
                yield index, k


def read_network(special: Declaration, log: MessageLog) -> WeightNetwork:
    form, *args = special.arguments
    if form not in _NETWORK_FORMS:
        fix = "Write it with sum(...)of(...)."
        raise log.unsupported(special.line, f'the special function "{form}"', fix)
    first_size = 1 if form == "conv" else 0
    ends = args[0][:1]
    sizes = [int(min(leading_number(arg), 1e9)) for arg in args[first_size : first_size + 2]]
    is_complete = len(args) == _NETWORK_FORMS[form].count(",") + 1 and min(sizes) > 0
    if not is_complete or form == "conv" and ends not in ("e", "p", "z", "0"):
        message = f'"{special.name}" is not of the form {_NETWORK_FORMS[form]}.'
        raise log.error(special.line, message)
    count, width = sizes[::-1] if form == "mmult" else sizes
    if (total := count * (2 * width + 1 if form == "conv" else width)) > MAX_CONNECTIONS:
        what = f'the special function "{special.name}" with {total:,} terms'
        fix = f"The limit is {MAX_CONNECTIONS:,}: write a larger network in Python, with arrays."
        raise log.unsupported(special.line, what, fix)
    weights, offsets, first = args[first_size + 2], args[-2], args[-1]
    return WeightNetwork(
        form, ends, outputs=count, width=width, weights=weights, offsets=offsets, first=first
    )
