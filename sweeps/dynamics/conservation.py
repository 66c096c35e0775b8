"""Linear conservation laws: weighted sums of states whose rates cancel term by term.

The arithmetic is exact, so a leak counts however small it is and wherever it acts. Only constants
that were rounded before the model was traced, such as the diagonal of a dispersal matrix, may
miss by their rounding. The laws are the left null space of the matrix of terms, and are found by
Gaussian elimination over the integers. Noise is ignored.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np

from sweeps.dynamics.graph import MAX_ANALYSED_NODES, Floats, Node
from sweeps.dynamics.intervals import ANYTHING, Interval, point
from sweeps.dynamics.reading import read_graph
from sweeps.dynamics.structure import ParamBox, domain, parameter_box, shared_params
from sweeps.dynamics.terms import Coefficient, Product, expand
from sweeps.model import Model
from sweeps.model.definition import param_rows

ROUNDING_BITS = 46  # rounded constants cancel if this many of their 53 bits do
_WEIGHT_BITS = 256  # the precision that is kept of weights that come from rounded constants

TermColumn = dict[int, Coefficient]  # one term's coefficient in each rate that has it
Law = dict[int, int]  # the weight of each state that has one


def laws(model: Model, params: Floats) -> Floats:
    """The weights (laws, states) of totals that all cells (parameters, cells) conserve alike.

    They hold throughout the box that the cells span. Each law's largest weight is 1.
    """
    return _law_weights(model, parameter_box(params)).copy()


def laws_for_all_axes(model: Model, params: Floats, ignored: Sequence[int]) -> Floats:
    """The laws that hold for every value of the parameters that vary among these cells.

    They give no weight to the `ignored` states. None is claimed for a model with recurring events,
    or for one that is too large to multiply out quickly.
    """
    has_recurring_events = any(event.kind != "at" for event in model.events)
    if has_recurring_events or len(read_graph(model).graph.nodes) > MAX_ANALYSED_NODES:
        return np.zeros((0, len(model.states)))
    weights = _law_weights(model, shared_params(params))
    if not weights[:, ignored].any():
        return weights
    _, singular_values, combinations = np.linalg.svd(weights[:, ignored].T)
    rank = (singular_values > 2.0**-ROUNDING_BITS).sum()
    return combinations[rank:] @ weights


@lru_cache(maxsize=64)
def _law_weights(model: Model, box: tuple[Interval, ...]) -> Floats:
    basis = _integer_laws(model, box)
    weights = np.zeros((len(basis), len(model.states)))
    for row, law in zip(weights, basis, strict=True):
        largest = max(law.values(), key=abs)
        row[list(law)] = [weight / largest for weight in law.values()]
    return weights


def params_affecting_laws(model: Model, params: Floats) -> list[int]:
    """The rows of one cell's parameters whose change would alter or break a conservation law."""

    def num_laws(free: list[int]) -> int:
        box = [ANYTHING if i in free else point(p) for i, p in enumerate(params)]
        return len(_integer_laws(model, box))

    def bisect(rows: list[int]) -> list[int]:
        if not rows or num_laws(rows) == all_fixed:
            return []
        half = len(rows) // 2
        return bisect(rows[:half]) + bisect(rows[half:]) if half else rows

    all_fixed = num_laws([])
    return bisect(list(range(len(params))))


def _integer_laws(model: Model, box: ParamBox) -> list[Law]:
    """Start from one law per state, and keep the combinations in which each term cancels."""
    basis: list[Law] = [{row: 1} for row in range(len(model.states))]
    # Exact terms go before rounded ones, which would pass their errors on. But a tiny leak goes
    # last: earlier it would only tilt the weights, by less than the rounded ones can tell.
    columns = _term_columns(model, box)
    for column in sorted(columns, key=lambda c: (_has_tiny_part(c), _is_rounded(c), len(c))):
        if not (basis := _cancel_term(basis, column)):
            break
    return basis


def _term_columns(model: Model, box: ParamBox) -> list[TermColumn]:
    """Multiply the rates out, and return the coefficients of each distinct product."""
    graph, rates = read_graph(model).graph.copy(), read_graph(model).rates
    lags = [point(0), *(box[row] for row in param_rows(model, model.delays))]

    def merge_equal_lags(_: int, node: Node) -> int | None:
        if node.op == "state" and (lag := lags[node.slot]).is_point:
            return graph.add("state", value=(lags.index(lag), node.row))
        return None

    merged = graph.rewritten(rates, merge_equal_lags)
    columns: dict[Product, TermColumn] = defaultdict(dict)
    expanded = expand(graph, [merged[rate] for rate in rates], partial(domain, model, box=box))
    for row, terms in enumerate(expanded):
        for product, coefficient in terms.items():
            columns[product][row] = coefficient
    return list(columns.values())


def _has_tiny_part(column: TermColumn) -> bool:
    """Whether a coefficient has a part so small that it could pass for the rounding of another."""
    return any(term.smallest <= term.size * 2.0 ** (4 - ROUNDING_BITS) for term in column.values())


def _is_rounded(column: TermColumn) -> bool:
    return any(term.rounded for term in column.values()) and not _has_tiny_part(column)


def _cancel_term(basis: list[Law], column: TermColumn) -> list[Law]:
    """One step of elimination: a basis of the combinations of laws in which a term cancels."""
    rounded = _is_rounded(column)
    values = {row: term.value for row, term in column.items()}
    denominator = math.lcm(*(value.denominator for value in values.values()))
    entries = {row: int(value * denominator) for row, value in values.items()}
    sizes = dict.fromkeys(column, 0)
    if rounded:
        sizes = {row: int(Fraction(term.size) * denominator) for row, term in column.items()}
        # Errors grow along a chain of terms, so make the commonest law, the plain sum, exact.
        if abs(residual := sum(entries.values())) <= sum(sizes.values()) >> ROUNDING_BITS:
            entries[max(sizes, key=sizes.__getitem__)] -= residual
    kept, broken = [], []
    for law in basis:
        shared = law.keys() & entries.keys()
        leak = sum(law[row] * entries[row] for row in shared)
        if abs(leak) <= sum(abs(law[row]) * sizes[row] for row in shared) >> ROUNDING_BITS:
            kept.append(law)
        else:
            broken.append((law, leak))
    if broken:
        (pivot, pivot_leak), *others = sorted(broken, key=lambda pair: len(pair[0]))
        for law, leak in others:
            rows = law.keys() | pivot
            both = {i: pivot_leak * law.get(i, 0) - leak * pivot.get(i, 0) for i in rows}
            kept.append(_normalised({i: weight for i, weight in both.items() if weight}, rounded))
    return kept


def _normalised(law: Law, rounded: bool) -> Law:
    """Divide a law by its weights' common factor, and drop the excess bits of a rounded one."""
    common = math.gcd(*law.values())
    law = {row: weight // common for row, weight in law.items()}
    spare = rounded * max(min(weight.bit_length() for weight in law.values()) - _WEIGHT_BITS, 0)
    return {row: weight >> spare for row, weight in law.items()}
