"""Linear conservation laws: weighted sums of states whose rates cancel term by term.

The arithmetic is exact, so a leak counts however small it is and wherever it acts. Only constants
that were rounded before the model was traced, such as the diagonal of a dispersal matrix, may
miss by their rounding. Noise is not looked at.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from sweeps.dynamics.graph import MOST_NODES, Node
from sweeps.dynamics.intervals import ANYTHING, Interval
from sweeps.dynamics.reading import read
from sweeps.dynamics.structure import Floats, domain
from sweeps.dynamics.terms import Coefficient, Product, expand
from sweeps.model import Model
from sweeps.model.definition import param_rows

ROUNDING_BITS = 46  # rounded constants cancel if this many of their 53 bits do
_WEIGHT_BITS = 256  # kept of weights that come from rounded constants

Column = dict[int, Coefficient]  # one term's coefficient in each rate that has it
Law = dict[int, int]  # the weight of each state that has one


def laws(model: Model, params: Floats) -> Floats:
    """The weights (laws, states) of totals that all cells (parameters, cells) conserve alike.

    They hold throughout the box that the cells span. Each law's largest weight is 1.
    """
    return _weights(model, tuple(map(Interval, params.min(axis=1), params.max(axis=1)))).copy()


def lasting_laws(model: Model, params: Floats, ignored: Sequence[int]) -> Floats:
    """The totals without the `ignored` states that hold whatever these cells' axes are.

    None is claimed for a model with recurring events, or one too large to multiply out quickly.
    """
    if any(e.kind != "at" for e in model.events) or len(read(model).graph.nodes) > MOST_NODES:
        return np.zeros((0, len(model.states)))
    ends = map(Interval, params.min(axis=1).tolist(), params.max(axis=1).tolist())
    found = _weights(model, tuple(own if own.is_point else ANYTHING for own in ends))
    if not found[:, ignored].any():
        return found
    _, sizes, mixtures = np.linalg.svd(found[:, ignored].T)
    return mixtures[(sizes > 2.0**-ROUNDING_BITS).sum() :] @ found


@lru_cache(maxsize=64)
def _weights(model: Model, box: tuple[Interval, ...]) -> Floats:
    found = _laws(model, list(box))
    weights = np.zeros((len(found), len(model.states)))
    for row, law in zip(weights, found, strict=True):
        largest = max(law.values(), key=abs)
        row[list(law)] = [weight / largest for weight in law.values()]
    return weights


def laws_by_cell(model: Model, params: Floats) -> list[Floats]:
    """Each cell's own `laws`. Equal cells share the work, which is otherwise done for each."""
    distinct, which = np.unique(params, axis=1, return_inverse=True)
    found = [laws(model, cell[:, None]) for cell in distinct.T]
    return [found[i] for i in which.ravel()]


def deciding(model: Model, params: Floats) -> list[int]:
    """The parameters of one cell that may weigh its totals, or break them if they change."""

    def count(free: list[int]) -> int:
        box = [ANYTHING if i in free else Interval(p, p) for i, p in enumerate(params)]
        return len(_laws(model, box))

    def among(rows: list[int]) -> list[int]:
        if not rows or count(rows) == own:
            return []
        half = len(rows) // 2
        return among(rows[:half]) + among(rows[half:]) if half else rows

    own = count([])
    return among(list(range(len(params))))


def _laws(model: Model, box: list[Interval]) -> list[Law]:
    """Start from one law for each state, and keep the combinations that each term allows."""
    found: list[Law] = [{row: 1} for row in range(len(model.states))]
    # Exact terms go before rounded ones, which would pass their errors on. But a tiny leak goes
    # last: earlier it would only tilt the weights, by less than the rounded ones can tell.
    for column in sorted(_columns(model, box), key=lambda c: (_hides(c), _is_rounded(c), len(c))):
        if not (found := _allowed(found, column)):
            break
    return found


def _columns(model: Model, box: list[Interval]) -> list[Column]:
    graph, rates = read(model)[:2]
    graph = graph.copy()
    lags = [Interval(0, 0), *(box[row] for row in param_rows(model, model.delays))]

    def same_moment(_: int, node: Node) -> int | None:
        if node.op == "state" and (lag := lags[node.value[0]]).is_point:
            return graph.add("state", value=(lags.index(lag), node.value[1]))
        return None

    def given(node: Node) -> Interval:
        return box[node.value] if node.op == "param" else domain(model, node)

    new = graph.rewritten(rates, same_moment)
    columns: dict[Product, Column] = defaultdict(dict)
    for row, terms in enumerate(expand(graph, [new[rate] for rate in rates], given)):
        for product, coefficient in terms.items():
            columns[product][row] = coefficient
    return list(columns.values())


def _hides(column: Column) -> bool:
    """Whether a rate spells out a term so small that it could pass for the rounding of another."""
    return any(own.least <= own.size * 2.0 ** (4 - ROUNDING_BITS) for own in column.values())


def _is_rounded(column: Column) -> bool:
    return any(own.rounded for own in column.values()) and not _hides(column)


def _allowed(found: list[Law], column: Column) -> list[Law]:
    """A basis of the combinations of laws in which this term cancels."""
    rounded = _is_rounded(column)
    values = {row: own.value for row, own in column.items()}
    unit = math.lcm(*(value.denominator for value in values.values()))
    entries = {row: int(value * unit) for row, value in values.items()}
    sizes = dict.fromkeys(column, 0)
    if rounded:
        sizes = {row: int(Fraction(own.size) * unit) for row, own in column.items()}
        # Errors grow along a chain of terms, so settle those of the commonest law at once.
        if abs(miss := sum(entries.values())) <= sum(sizes.values()) >> ROUNDING_BITS:
            entries[max(sizes, key=sizes.__getitem__)] -= miss
    kept, broken = [], []
    for law in found:
        shared = law.keys() & entries.keys()
        leak = sum(law[row] * entries[row] for row in shared)
        if abs(leak) <= sum(abs(law[row]) * sizes[row] for row in shared) >> ROUNDING_BITS:
            kept.append(law)
        else:
            broken.append((law, leak))
    if broken:
        (pivot, own), *others = sorted(broken, key=lambda pair: len(pair[0]))
        for law, leak in others:
            both = {i: own * law.get(i, 0) - leak * pivot.get(i, 0) for i in law.keys() | pivot}
            kept.append(_shortened({i: weight for i, weight in both.items() if weight}, rounded))
    return kept


def _shortened(law: Law, rounded: bool) -> Law:
    common = math.gcd(*law.values())
    law = {row: weight // common for row, weight in law.items()}
    spare = rounded * max(min(weight.bit_length() for weight in law.values()) - _WEIGHT_BITS, 0)
    return {row: weight >> spare for row, weight in law.items()}
