"""The invariant sets on which cells start, and which rounding could make an orbit leave.

Replicator equations keep their shares' total at 1, but magnify any error in it while the mean
payoff is negative. Identical patches that start alike stay alike, even where the least difference
would grow. Such sets are suggested by a cell's start, screened at a few points, and then proved
invariant term by term. What cannot be proved is not claimed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweeps.backend.lanes import distinct_columns, take
from sweeps.cells import Cells
from sweeps.dynamics.conservation import ROUNDING_BITS
from sweeps.dynamics.dependence import sparsity
from sweeps.dynamics.graph import MAX_ANALYSED_NODES, Floats, Graph, Mask, Node
from sweeps.dynamics.intervals import Interval, enclose, values_at
from sweeps.dynamics.reading import read_graph
from sweeps.dynamics.structure import domain, shared_params
from sweeps.dynamics.terms import expand
from sweeps.model import Model
from sweeps.model.definition import angle_mask

ON_SET_RTOL = 2.0**-ROUNDING_BITS  # a start that is this near a set is meant to be on it
OFF_SET_DISTANCE = 1e-6  # relative: far beyond rounding, but near enough for linear terms to decide
GENERIC_POINTS = 3  # at which the rate of a total's return to its level is compared
TWIN_REFINEMENTS = 4  # classes of equal states that split more often are left to the proof
MAX_WEIGHTED_STATES = 12  # with more, the directions of Euler steps are too alike to show a plane
EULER_STEP = 0.5  # the relative change, in one such step, of the state that changes fastest
PLANAR_RTOL = 1e-12  # directions that leave a plane by less, relative to their spread, lie in it
MAX_UNIT_DENOMINATOR = 1000  # in the ratio of two states' units, besides powers of 10
ROUGH_RTOL = 1e-6  # rates that differ by more than this share are not tried with their rounding
SCREENING_BATCH = 2**22  # nodes times cells that are screened at once

Indices = NDArray[np.int64]


class Total(NamedTuple):
    """The sum of consecutive states (`power` 1, a simplex) or of their squares (2, a sphere)."""

    start: int
    stop: int
    power: int
    weights: tuple[float, ...] = ()  # empty, unless the states of a sum have different units

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def of(self, u: Any) -> Any:
        """The total at the states (states, cells), in NumPy or in JAX."""
        return self.weighted(u**self.power).sum(axis=0)

    def weighted(self, values: Any) -> Any:
        """The total's rows of an array (states, cells), each times its weight."""
        rows = values[self.rows]
        return np.array(self.weights)[:, None] * rows if self.weights else rows


class InvariantSet(NamedTuple):
    """The set on which the `totals` keep their initial values, and states equal their `twins`."""

    totals: tuple[Total, ...] = ()  # no two share a state
    twins: tuple[int, ...] = ()  # for each state the first that it equals; empty if all differ


def find_sets(model: Model, cells: Cells, tallies: Mask) -> tuple[list[InvariantSet], Indices]:
    """The distinct invariant sets on which these cells start, and the index of each cell's set."""
    n, count = cells.initial.shape
    num_nodes = len(read_graph(model).graph.nodes)
    if n == 1 or not count or model.history is not None or num_nodes > MAX_ANALYSED_NODES:
        return [InvariantSet()], np.zeros(count, np.int64)
    sets: dict[InvariantSet, int] = {}
    set_of_cell = np.zeros(count, np.int64)
    for part in np.array_split(np.arange(count), math.ceil(count * num_nodes / SCREENING_BATCH)):
        batch = take(cells, part)
        with np.errstate(all="ignore"):
            totals = _invariant_totals(model, batch)
            twins = _invariant_twins(model, batch, take(tallies, part))
        for column, alike in distinct_columns(np.vstack([twins, *totals.values()])):
            held = tuple(total for total, holds in zip(totals, column[n:], strict=True) if holds)
            equal = () if (column[:n] == np.arange(n)).all() else tuple(column[:n].tolist())
            set_of_cell[part[alike]] = sets.setdefault(InvariantSet(held, equal), len(sets))
    return list(sets), set_of_cell


def _invariant_totals(model: Model, cells: Cells) -> dict[Total, Mask]:
    """The totals to project onto, each with its cells. Of two that overlap, the shorter wins."""
    held: dict[Total, Mask] = {}
    taken = np.zeros(cells.initial.shape, bool)
    candidates = [*_steady_at_start(model, cells), *_weighted_sums(model, cells)]
    for total, suggested in sorted(candidates, key=lambda pair: pair[0].stop - pair[0].start):
        holds = suggested & ~taken[total.rows].any(axis=0)
        if holds.any():
            holds[holds] = _may_repel(model, take(cells, holds), total)
        levels = np.where(holds, _rounded_level(cells.initial, total), np.nan)
        for level in np.unique(levels[holds]).tolist():
            same = levels == level
            residuals = partial(_total_residuals, total, level)
            holds[same] = _is_invariant(model, cells.params[:, same], residuals)
        if holds.any():
            held[total] = holds
            taken[total.rows] |= holds
    return held


def _rounded_level(initial: Floats, total: Total) -> Floats:
    """Each cell's total, without the rounding that keeps 0.7 + 0.2 + 0.1 from being 1."""
    level = total.of(initial)
    unit = 10.0 ** (9 - np.floor(np.log10(level)))
    short = np.round(level * unit) / unit
    return np.where(np.abs(short - level) <= ON_SET_RTOL * level, short, level)


def _steady_at_start(model: Model, cells: Cells) -> Iterator[tuple[Total, Mask]]:
    """Yield the positive totals whose rate is zero at the start, each with a mask of its cells.

    Rates often cancel by chance. So unless a total is that of a whole array or of all states, its
    first and last state must move, and one state must be coupled to all the others, as through a
    mean payoff.
    """
    if not (is_near := _is_nearly_steady(model, cells)).any():
        return
    cells = take(cells, is_near)
    n, u = len(model.states), cells.initial
    whole = {(0, n), *((block.rows.start, block.rows.stop) for block in model.state_blocks)}
    is_angle = angle_mask(model)
    coupled = sparsity(model) | sparsity(model).T
    rates = _rate_bounds(model, cells.params, u, range(n), 0.0)
    for power in (1, 2):
        change = _power_change(model, u, rates, power)
        moves = ~change.holds(0)
        for start in range(n - 1):
            low, high, level = (np.cumsum(x[start:], axis=0) for x in (*change, u**power))
            steady = (low <= 0) & (high >= 0) & np.isfinite(high - low) & (level > 0)
            is_whole = np.array([(start, stop) in whole for stop in range(start + 1, n + 1)])
            steady &= moves[start] & moves[start:] | is_whole[:, None]
            for last in (1 + np.flatnonzero(steady[1:].any(axis=1))).tolist():
                total = Total(start, start + last + 1, power)
                has_hub = coupled[total.rows, total.rows].all(axis=0).any()
                if (has_hub or is_whole[last]) and not is_angle[total.rows].any():
                    suggested = is_near.copy()
                    suggested[is_near] = steady[last]
                    yield total, suggested


def _is_nearly_steady(model: Model, cells: Cells) -> Mask:
    """A quick screen: mark the cells in which some total's rate at the start is roughly zero.

    The rates at a generic point give the scale, since all may vanish at the start.
    """
    u, (generic, t) = cells.initial, next(_generic_points(cells.initial))
    rates, usual = _rates(model, cells.params, u, 0.0), _rates(model, cells.params, generic, t)
    is_near = np.zeros(u.shape[1], bool)
    for power in (1, 2):
        change = _change_of_power(model, u, rates, power)
        slack = ROUGH_RTOL * (abs(change) + abs(_change_of_power(model, generic, usual, power)))
        slack += ROUGH_RTOL * abs(u) ** power if model.discrete else 0
        for start in range(len(u) - 1):
            total, allowed = change[start], slack[start]
            for row in range(start + 1, len(u)):
                total, allowed = total + change[row], allowed + slack[row]
                is_near |= ~(abs(total) > allowed)
    return is_near


def _weighted_sums(model: Model, cells: Cells) -> Iterator[tuple[Total, Mask]]:
    """Yield the unequally weighted sums that the first cell conserves, and the cells to try.

    Euler steps of any length stay on an invariant plane, so their directions span it.
    """
    n, u, params = len(model.states), cells.initial[:, :1], cells.params[:, :1]
    if n > MAX_WEIGHTED_STATES:
        return
    size, directions = np.where(u == 0, 1, np.abs(u)), []
    for _ in range(n + 1):
        change = _rates(model, params, u, 0.0) - u * model.discrete
        directions.append(change / size / np.abs(change / size).max())
        u = u + EULER_STEP * change / np.abs(change / np.where(u == 0, size, u)).max()
    if not np.isfinite(directions).all():
        return
    _, spreads, axes = np.linalg.svd(np.hstack(directions).T)
    normals = axes[spreads <= PLANAR_RTOL * spreads[0]].T
    # Sums that share no state make this projector block diagonal, and a row of it is their weights.
    for start, normal in enumerate(normals @ normals.T):
        rows = np.flatnonzero(np.abs(normal) > PLANAR_RTOL**0.5)
        if len(rows) < 2 or rows.tolist() != list(range(start, start + len(rows))):
            continue
        weights = normal[rows] / size[rows, 0]
        if (weights > 0).all() and not np.allclose(weights, weights[0], atol=0):
            ratios = tuple(map(_simple_ratio, weights / weights[0]))
            total = Total(start, start + len(rows), power=1, weights=ratios)
            yield total, total.of(cells.initial) > 0


def _simple_ratio(ratio: float) -> float:
    """The nearest ratio of two units that a person would choose: a simple fraction times 10^k."""
    decade = Fraction(10) ** round(math.log10(ratio))
    return float((Fraction(ratio) / decade).limit_denominator(MAX_UNIT_DENOMINATOR) * decade)


def _may_repel(model: Model, cells: Cells, total: Total) -> Mask:
    """Mark the cells where a total is steady at a generic point, and an error in it might grow.

    An error cannot grow if the total is conserved at every level, or returns to its level at one
    rate everywhere, as it does with births and deaths.
    """
    rows, power = total.rows, total.power
    level = total.of(cells.initial)

    def change_at(u: Floats, t: float, level_factor: float) -> Interval:
        u = u.copy()
        u[rows] *= (level_factor * level / total.of(u)) ** (1 / power)
        rates = _rate_bounds(model, cells.params, u, range(total.start, total.stop), t)
        weights = total.weighted(np.ones_like(u))
        ends = _power_change(model, u[rows], rates, power)
        return Interval(*((weights * end).sum(axis=0) for end in ends))

    samples = list(_generic_points(cells.initial))
    steady = change_at(*samples[0], 1).holds(0)
    if not steady.any():
        return steady
    low, high = np.array([change_at(u, t, 1 + OFF_SET_DISTANCE) for u, t in samples]).swapaxes(0, 1)
    low, high = low.max(axis=0), high.min(axis=0)
    overshoots = model.discrete & (high < -2 * OFF_SET_DISTANCE * level)
    return steady & ((low > high) | (low > 0) | overshoots)


def _invariant_twins(model: Model, cells: Cells, tallies: Mask) -> Indices:
    """For each state (states, cells), the first state that it equals at all times."""
    n = len(model.states)
    itself = np.arange(n)[:, None]
    # Twins must be alike in being populations, angles or tallies.
    kind = (np.array(model.populations) + 2 * angle_mask(model))[:, None] + 4 * tallies
    twins = _first_alike(
        n, lambda i, j: (cells.initial[j] == cells.initial[i]) & (kind[j] == kind[i])
    )
    unsettled = (twins != itself).any(axis=0)
    for _ in range(TWIN_REFINEMENTS):
        if unsettled.any():
            before, which = take(twins, unsettled), slice(None) if unsettled.all() else unsettled
            after = _split_by_rate(model, take(cells, unsettled), before)
            changed = (after != before).any(axis=0) & (after != itself).any(axis=0)
            twins[:, which], unsettled[which] = after, changed
    for classes, same in distinct_columns(twins.copy()):
        if (classes != itself[:, 0]).any():
            residuals = partial(_twin_residuals, classes.tolist())
            proved = _is_invariant(model, cells.params[:, same], residuals)
            twins[:, same] = np.where(proved, classes[:, None], itself)
    return twins


def _split_by_rate(model: Model, cells: Cells, twins: Indices) -> Indices:
    """Separate the twins whose rates differ at a generic point at which all twins are equal."""
    n, (u, t) = len(twins), next(_generic_points(cells.initial))
    u = np.take_along_axis(u, twins, axis=0)
    rates = _rates(model, cells.params, u, t)
    low, high = rates - ROUGH_RTOL * abs(rates), rates + ROUGH_RTOL * abs(rates)

    def are_alike(i: int, j: slice) -> Mask:
        return (twins[i] == twins[j]) & ~((low[j] > high[i]) | (low[i] > high[j]))

    if (close := (_first_alike(n, are_alike) != np.arange(n)[:, None]).any(axis=0)).any():
        bounds = _rate_bounds(model, cells.params[:, close], u[:, close], range(n), t)
        low[:, close], high[:, close] = bounds
    return _first_alike(n, are_alike)


def _first_alike(n: int, are_alike: Callable[[int, slice], Mask]) -> Indices:
    """For each state (states, cells), the first one that is like it."""
    return np.array([_first_true(are_alike(i, slice(i + 1))) for i in range(n)])


def _first_true(flags: Mask) -> Indices:
    """`flags.argmax(axis=0)` where the last row is true, which is slow along a short first axis."""
    first = np.full(flags.shape[1], len(flags) - 1)
    for row in reversed(range(len(flags) - 1)):
        first[flags[row]] = row
    return first


def _generic_points(initial: Floats) -> Iterator[tuple[Floats, float]]:
    """Positive states of the start's size, and times, at which nothing cancels by chance."""
    rng, size = np.random.default_rng(0), np.abs(initial)
    size = np.where(size > 0, size, np.where(size.any(axis=0), size.max(axis=0), 1))
    for _ in range(GENERIC_POINTS):
        yield size * rng.uniform(0.5, 1.5, (len(size), 1)), rng.uniform()


def _rates(model: Model, params: Floats, u: Floats, t: float) -> Floats:
    """The rates (states, cells), or a map's image. They are NaN if the graph does not tell."""
    graph, rates = read_graph(model).graph, read_graph(model).rates
    values = values_at(graph, graph.needed_for(rates), partial(_input_values, params, u, t))
    return np.array([np.broadcast_to(values[rate], u.shape[1]) for rate in rates])


def _input_values(params: Floats, u: Floats, t: float, node: Node) -> Any:
    """An input's value in each cell, or just once if all cells share it."""
    if node.op == "t":
        return t
    values = params[node.row] if node.op == "param" else u[node.row]
    return values[:1] if (values == values[0]).all() else values


def _rate_bounds(model: Model, params: Floats, u: Floats, rows: range, t: float) -> Interval:
    """Bounds (rows, cells) on the rates, or on a map's image, within rounding of the states `u`."""
    graph, rates = read_graph(model).graph, read_graph(model).rates

    def input_range(node: Node) -> Interval:
        values = _input_values(params, u, t, node)
        rounding = ON_SET_RTOL * np.abs(values) * (node.op == "state")
        return Interval(values - rounding, values + rounding)

    bounds = enclose(graph, graph.needed_for(rates[i] for i in rows), input_range)
    ends = zip(*(bounds[rates[i]] for i in rows), strict=True)
    return Interval(*(np.array([np.broadcast_to(x, u.shape[1]) for x in end]) for end in ends))


def _power_change(model: Model, u: Floats, rates: Interval, power: int) -> Interval:
    """Bounds on the change of each `u**power`, per unit of time or per iterate."""
    ends = _change_of_power(model, u, np.array(rates), power)
    return Interval(ends.min(axis=0), ends.max(axis=0))


def _change_of_power(model: Model, u: Floats, rates: Floats, power: int) -> Floats:
    if model.discrete:
        return rates**power - u**power
    return rates if power == 1 else power * u ** (power - 1) * rates


def _total_residuals(
    total: Total, level: float, graph: Graph, u: Sequence[int], rates: Sequence[int] | None = None
) -> list[int]:
    """The node of a total minus its level or, given `rates`, of a multiple of that one's rate."""
    if rates is None:
        parts = [graph.add("pow", x, graph.constant(total.power)) for x in u[total.rows]]
    else:
        pairs = zip(u[total.rows], rates[total.rows], strict=True)
        parts = [rate if total.power == 1 else graph.add("mul", x, rate) for x, rate in pairs]
    for i, weight in enumerate(total.weights):
        parts[i] = graph.add("mul", graph.constant(weight), parts[i])
    parts += [graph.constant(-level)] if rates is None else []
    return [reduce(partial(graph.add, "add"), parts)]


def _twin_residuals(
    twins: Sequence[int], graph: Graph, u: Sequence[int], rates: Sequence[int] | None = None
) -> list[int]:
    """The nodes of each state minus its twin or, given `rates`, of how fast that changes."""
    nodes = u if rates is None else rates
    return [graph.add("sub", nodes[i], nodes[twin]) for i, twin in enumerate(twins) if twin != i]


def _is_invariant(model: Model, params: Floats, residuals: partial[list[int]]) -> Mask:
    """Mark the cells whose equations and events provably keep the `residuals` of a set at zero."""
    equations, n = read_graph(model), len(model.states)
    graph = equations.graph.copy()
    num_slots = 1 + len(model.delays)
    slots = [[graph.add("state", value=(slot, i)) for i in range(n)] for slot in range(num_slots)]
    zero = [node for u in slots for node in residuals(graph, u)]
    motion = [equations.rates] if model.discrete else [slots[0], equations.rates]
    departures = residuals(graph, *motion)
    departures += [node for after in equations.changes for node in residuals(graph, after)]

    def holds_throughout(cell_params: Floats) -> bool:
        input_range = partial(domain, model, box=shared_params(cell_params))
        return all(
            coefficient.rounded and abs(coefficient.value) <= ON_SET_RTOL * coefficient.size
            for terms in expand(graph, departures, input_range, zero)
            for coefficient in terms.values()
        )

    # If not even one cell's proof succeeds, trying each would take longer than the sweep.
    if (everywhere := holds_throughout(params)) or not holds_throughout(params[:, :1]):
        return np.full(params.shape[1], everywhere)
    distinct, which = np.unique(params, axis=1, return_inverse=True)
    return np.array([holds_throughout(cell[:, None]) for cell in distinct.T])[which.ravel()]
