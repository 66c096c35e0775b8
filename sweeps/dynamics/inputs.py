"""The stops: times at which steps must end, so that no input is stepped over however narrow.

An input is a part of a model that depends on time and not on the state. Its switches, and the
places where it changes quickly, are found by bisection in interval arithmetic, which cannot miss a
feature between its samples.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweeps.dynamics import fallbacks
from sweeps.dynamics.graph import SMOOTH, STEP_OPS, Floats, Mask, Node, Opaque
from sweeps.dynamics.intervals import Interval, enclose, point
from sweeps.dynamics.reading import read_graph
from sweeps.dynamics.timetable import common_period, input_phase_end
from sweeps.errors import InputError
from sweeps.model import Model
from sweeps.model.definition import param_rows

STEPS_PER_FORCING = 16  # the steps per forcing period that are taken anyway, and so need no stops
OPAQUE_STEPS = 1024  # the steps per period if time enters through an opaque operation
MAX_CHANGE_PER_PIECE = 0.25  # the share of its range by which a term may change between stops
TIME_RESOLUTION = 2.0**-46  # times that differ by less, relatively, are one: some tens of roundings
MAX_STOPS = 2**16

_BRANCHING = 8  # the parts into which a piece that may hold a switch is cut
# Where a switch is grazed or terms cancel, intervals leave ever more pieces in doubt. Once a cell
# has this many they are tiny, and the values at their ends decide.
_MAX_DOUBTFUL_PIECES = 2**13
_MAX_PIECES_IN_MEMORY = 2**20
_SEARCH_BATCH = 1024  # cells

_CellTimes = tuple[NDArray, Floats]  # pairs of a cell and a time


class _TimePieces(NamedTuple):
    """Intervals of time, sorted by cell and then by time."""

    cell: NDArray[np.intp]
    start: Floats
    end: Floats

    def split(self, parts: NDArray[np.intp]) -> "_TimePieces":
        """Cut each piece into its number of equal `parts`. A piece with 0 parts is dropped."""
        cell, count = np.repeat([self.cell, parts], parts, axis=1)
        start, end = np.repeat([self.start, self.end], parts, axis=1)
        i = np.arange(len(cell)) - np.repeat(np.cumsum(parts) - parts, parts)
        cuts = (np.where(k < count, start + (end - start) * k / count, end) for k in (i, i + 1))
        return _TimePieces(cell, *cuts)


class _TooManyPieces(Exception):
    """More pieces than can be held."""


def forcing_stops(model: Model, params: Floats, period: int = 0) -> Floats:
    """The stops (stops, cells) within a forcing period, the first by default, padded with inf.

    Periods and times count from the end of the input phase.
    """
    _input_terms(model).warn_if_opaque()
    return _period_stops(model, params, period)


def _period_stops(model: Model, params: Floats, period: int) -> Floats:
    length, start = common_period(model, params), input_phase_end(model, params)
    ends = start + period * length, start + (period + 1) * length
    return _input_terms(model).stops(params, *ends) - start


def input_phase_stops(model: Model, params: Floats) -> Floats:
    """The stops (stops, cells) within the input phase, padded with inf."""
    end = input_phase_end(model, params)
    if end.any():
        _input_terms(model).warn_if_opaque()
    stops = _input_terms(model).stops(params, np.zeros_like(end), np.where(end > 0, end, 1))
    return np.where(end > 0, stops, np.inf)


def stops_between(model: Model, params: Floats, start: float, end: float) -> Floats:
    """The stops of one cell between two times."""
    return _input_terms(model).stops(params[:, None], np.array([start]), np.array([end]))[:, 0]


def history_stops(model: Model, params: Floats, initial: Floats) -> Floats:
    """The stops (stops, cells) of the history, back to the longest delay. They are negative."""
    longest = params[param_rows(model, model.delays)].max(axis=0)
    terms = _InputTerms(model, read_graph(model).history, states_vary=False)
    terms.warn_if_opaque()
    return terms.stops(params, -longest, np.zeros_like(longest), initial)


@lru_cache(maxsize=128)
def has_switches(model: Model) -> bool:
    """Whether the rates may jump at some time."""
    return bool(_input_terms(model).switches or _input_terms(model).opaque)


@lru_cache(maxsize=16)
def _input_terms(model: Model) -> "_InputTerms":
    equations = read_graph(model)
    targets = [*equations.rates, *equations.noise, *equations.conditions]
    return _InputTerms(model, targets, states_vary=True)


def rate_moments(model: Model, params: Floats, state: Floats, period: int) -> Floats:
    """The mean and mean deviation (2, states) of a cell's rates over a period, at one state.

    They come from Gauss-Legendre quadrature between the stops, and are NaN where a rate is opaque.
    """
    graph, rates = read_graph(model).graph, read_graph(model).rates
    length = common_period(model, params[:, None])[0]
    uniform = length * np.linspace(period, period + 1, STEPS_PER_FORCING + 1)
    edges = np.union1d(uniform, _period_stops(model, params[:, None], period))
    edges = edges[np.isfinite(edges)]
    abscissae, weights = np.polynomial.legendre.leggauss(STEPS_PER_FORCING)
    times = (edges[:-1] + np.outer(1 + abscissae, np.diff(edges) / 2)).ravel()
    share = np.outer(weights, np.diff(edges) / 2).ravel() / length

    def input_range(node: Node) -> Interval:
        if node.op == "t":
            return point(times + input_phase_end(model, params[:, None]))
        return point(params[node.row] if node.op == "param" else state[node.row])

    ranges = enclose(graph, graph.needed_for(rates), input_range)
    middles = ((ranges[rate].low + ranges[rate].high) / 2 for rate in rates)
    values = np.array([np.broadcast_to(middle, times.shape) for middle in middles])
    mean = values @ share
    return np.stack([mean, np.abs(values - mean[:, None]) @ share])


class _InputTerms:
    """The switches and the nonlinear terms, among those behind `targets`, that depend only on t."""

    def __init__(self, model: Model, targets: Sequence[int], states_vary: bool) -> None:
        self.model, self.targets = model, targets
        self.graph = graph = read_graph(model).graph.copy()
        self.timed = [node for node in graph.needed_for(targets) if graph.depends_on(node, "t")]
        self.stateless: set[int] = set()  # nodes of time and constants only, and not opaque
        self.opaque: Opaque | None = None  # the first operation that hides what time does
        for number in graph.needed_for(self.timed):
            op, args, _ = graph.nodes[number]
            varies = states_vary and graph.depends_on(number, "state")
            if op == "opaque" and not varies and not self.opaque and self._hides_input(number):
                self.opaque = graph.opaque_operations([number])[0]
            if op != "opaque" and not varies and self.stateless.issuperset(args):
                self.stateless.add(number)
        inputs = [number for number in self.timed if number in self.stateless]
        self.switches = dict(self._switch_indices(inputs))
        self.nonlinear = [number for number in inputs if self._is_nonlinear(graph.nodes[number])]

    def warn_if_opaque(self) -> None:
        if self.opaque:
            fallbacks.warn(
                self.model,
                "time",
                f"its dependence on t involves `{self.opaque.name}`, which cannot be searched for "
                f"pulses and switches. So each period or stretch of input takes {OPAQUE_STEPS:,} "
                "steps or more, which may be several times slower, and a pulse shorter than one "
                "may be missed. If you can, write that term without it.",
            )

    def _hides_input(self, number: int) -> bool:
        """Whether an opaque node hides an input, or the times at which one acts."""
        users = (self.graph.nodes[user] for user in self.timed)
        return number in self.timed or any(number in user.args for user in users)

    def _switch_indices(self, inputs: Sequence[int]) -> Iterator[tuple[int, int]]:
        """Pair each node that has a jump or a corner with an integer node that changes there."""
        add = self.graph.add
        for number in inputs:
            op, args, _ = self.graph.nodes[number]
            if op in STEP_OPS:
                yield number, number
            elif op in ("max", "min"):
                yield number, add("lt", *args)
            elif op == "abs":
                yield number, add("lt", *args, self.graph.constant(0))
            elif op == "mod":
                yield number, add("floor", add("div", *args))

    def _is_nonlinear(self, node: Node) -> bool:
        if node.op == "div":
            return self.graph.depends_on(node.args[1], "t")
        return node.op in SMOOTH or node.op == "pow"

    @cached_property
    def needed_nodes(self) -> list[int]:
        """The switches, nonlinear terms and tests of time, and all that they need."""
        selections = (self.graph.nodes[number] for number in self.timed)
        tests = {node.args[0] for node in selections if node.op == "select"} & self.stateless
        tests &= set(self.timed)
        return self.graph.needed_for([*self.switches.values(), *self.nonlinear, *tests])

    def stops(self, params: Floats, start: Floats, end: Floats, initial: Any = None) -> Floats:
        """The stops between two times, searched once for all cells whose inputs are the same.

        Only a history needs the `initial` values.
        """
        used = [self.graph.nodes[number] for number in self.needed_nodes]
        used = [node for node in used if node.op in ("param", "state")]
        rows = [(params if node.op == "param" else initial)[node.row] for node in used]
        distinct, which = np.unique(np.array([start, end, *rows]), axis=1, return_inverse=True)
        batches = np.array_split(distinct, math.ceil(distinct.shape[1] / _SEARCH_BATCH), axis=1)
        by_cell: list[Floats] = []
        while batches:
            starts, ends, *values = batch = batches.pop(0)
            try:
                with np.errstate(all="ignore"):
                    search = _StopSearch(self, dict(zip(used, values, strict=True)), starts, ends)
                    by_cell += search.stops()
            except _TooManyPieces:
                if len(starts) == 1:
                    raise InputError(
                        f"{self.model.name}: between t = {starts[0]:g} and {ends[0]:g} its inputs "
                        f"switch or bend in more than {MAX_STOPS:,} places, which is the limit. "
                        "Give the shortest period that they share, or average the fastest."
                    ) from None
                batches[:0] = np.array_split(batch, 2, axis=1)
        table = np.full((max(map(len, by_cell)), len(by_cell)), np.inf)
        for cell, times in enumerate(by_cell):
            table[: len(times), cell] = times
        return table[:, which.ravel()]

    def in_use(self, ranges: dict[int, Interval]) -> dict[int, Mask]:
        """Mark the pieces on which each node matters: it is in no unused branch, nor times 0."""
        nodes = self.graph.nodes
        # Forwards: where each node is zero. Backwards: where its value reaches a target.
        is_off = {number: interval.is_zero for number, interval in ranges.items()}

        def may_choose(test: int, case: int) -> Mask | np.bool_:
            return ranges[test].holds(case) if test in ranges else np.True_

        for number in self.timed:
            op, args, _ = nodes[number]
            zero = [is_off.get(arg, np.bool_(self.graph.number(arg) == 0)) for arg in args]
            if number not in is_off and op in ("mul", "div"):
                is_off[number] = zero[0] | (zero[1] & (op == "mul"))
            elif number not in is_off and op == "select":
                case_is_off = (zero[1 + i] | ~may_choose(args[0], i) for i in range(len(args) - 1))
                is_off[number] = np.all(np.broadcast_arrays(*case_is_off), axis=0)

        used: dict = dict.fromkeys(self.targets, np.True_)
        for number in reversed(self.timed):
            op, args, _ = nodes[number]
            for i, arg in enumerate(args):
                matters = used[number]
                if op == "select" and i and len(args) == 3:
                    matters = matters & may_choose(args[0], i - 1)
                elif op == "mul":
                    matters = matters & ~is_off.get(args[1 - i], np.False_)
                used[arg] = used.get(arg, np.False_) | matters
        return used


class _StopSearch:
    """The search for the stops of a batch of cells, each between its own `start` and `end`."""

    def __init__(
        self, terms: _InputTerms, values: dict[Node, Floats], start: Floats, end: Floats
    ) -> None:
        self.terms, self.values, self.count = terms, values, len(start)
        self.start, self.end = start, end
        self.resolution = TIME_RESOLUTION * np.maximum(np.abs(start), np.abs(end))
        whole = _TimePieces(np.arange(self.count), start, end)
        parts = OPAQUE_STEPS if terms.opaque else STEPS_PER_FORCING
        self.uniform = whole.split(np.full(self.count, parts))

    def stops(self) -> list[Floats]:
        """The sorted stops of each cell."""
        cell, time = self._distinct(*self._switch_times())
        # The nonlinear terms are examined on the uniform pieces, cut at the switches.
        cuts = np.r_[cell, self.uniform.cell], np.r_[time, self.uniform.end]
        piece_cell, ends = self._distinct(*cuts, keep_end=True)
        is_first = np.r_[True, np.diff(piece_cell) > 0]
        starts = np.where(is_first, self.start[piece_cell], np.roll(ends, 1))
        fast_cell, fast_time = self._fast_changes(_TimePieces(piece_cell, starts, ends))
        cell, time = self._distinct(np.r_[cell, fast_cell], np.r_[time, fast_time])
        counts = np.bincount(cell, minlength=self.count)
        if counts.max() > MAX_STOPS:
            raise _TooManyPieces
        return np.split(time, np.cumsum(counts)[:-1])

    def _distinct(self, cell: NDArray, time: Floats, keep_end: bool = False) -> _CellTimes:
        """Sort times, merge those within the resolution, and drop those at the ends of the span."""
        order = np.lexsort((time, cell))
        cell, time = cell[order], time[order]
        resolution = self.resolution[cell]
        last = np.r_[(np.diff(cell) > 0) | (np.diff(time) > resolution[1:]), True][: len(cell)]
        inside = time > self.start[cell] + resolution
        inside &= keep_end | (time < self.end[cell] - resolution)
        return cell[last & inside], time[last & inside]

    def _ranges(self, cell: NDArray, start: Floats, end: Floats) -> dict[int, Interval]:
        if len(cell) > _MAX_PIECES_IN_MEMORY:
            raise _TooManyPieces
        inputs = {node: point(row[cell]) for node, row in self.values.items()}
        inputs[Node("t")] = Interval(start, end)
        return enclose(self.terms.graph, self.terms.needed_nodes, inputs.__getitem__)

    def _switch_times(self) -> _CellTimes:
        """The cell and the time of each switch, located to the last digit by subdivision."""
        pieces, cells, times = self.uniform, [self.uniform.cell[:0]], [self.uniform.end[:0]]
        while len(pieces.cell) and self.terms.switches:
            cell, start, end = pieces
            ranges = self._ranges(*pieces)
            used = self.terms.in_use(ranges)
            doubts = {
                switch: np.broadcast_to(used[node] & ~ranges[switch].is_point, cell.shape)
                for node, switch in self.terms.switches.items()
            }
            may_switch = np.any(list(doubts.values()), axis=0)
            crowded = np.bincount(cell, may_switch)[cell] > _MAX_DOUBTFUL_PIECES
            if crowded.any():
                first, last = self._ranges(cell, start, start), self._ranges(cell, end, end)
                differs = [doubts[node] & (first[node].low != last[node].low) for node in doubts]
                may_switch &= ~crowded | np.any(differs, axis=0)
            done = end - start <= 2 * np.finfo(float).eps * self.resolution[cell] / TIME_RESOLUTION
            cells.append(cell[may_switch & done])
            times.append(end[may_switch & done])
            pieces = pieces.split(np.where(may_switch & ~done, _BRANCHING, 0))
        return np.concatenate(cells), np.concatenate(times)

    def _fast_changes(self, pieces: _TimePieces) -> _CellTimes:
        """The cell and the time of each stop that the nonlinear terms need.

        Pieces are halved until no term changes much on any, and neighbours are alike in length.
        That grading leads the steps of noisy paths, which have no error control, into the tails of
        a pulse.
        """
        depth = np.full(len(pieces.cell), int(self.terms.opaque is not None))
        while self.terms.nonlinear:
            cell, start, end = pieces
            resolution, same_cell = self.resolution[cell], np.diff(cell) == 0
            # The ends are left out, since they may lie across a switch.
            start, end = start + resolution, np.maximum(end - resolution, start + resolution)
            ranges, at_start = self._ranges(cell, start, end), self._ranges(cell, start, start)
            used, at_end = self.terms.in_use(ranges), self._ranges(cell, end, end)
            firsts = np.flatnonzero(np.r_[True, ~same_cell])
            coarse = np.r_[same_cell & (np.diff(depth) > 1), False]
            coarse |= np.r_[False, same_cell & (np.diff(depth) < -1)]
            for node in self.terms.nonlinear:
                seen = np.where(used[node], [at_start[node].low, at_end[node].low], np.nan)
                top = np.fmax.reduceat(np.fmax(*seen), firsts)
                span = top - np.fmin.reduceat(np.fmin(*seen), firsts)
                allowed = MAX_CHANGE_PER_PIECE * span + TIME_RESOLUTION * np.abs(top)
                wide = used[node] & (ranges[node].high - ranges[node].low > allowed[cell])
                crowded = np.bincount(cell, wide)[cell] > _MAX_DOUBTFUL_PIECES
                coarse |= wide & (~crowded | (np.abs(seen[1] - seen[0]) > allowed[cell]))
            coarse &= end - start > 8 * resolution
            if not coarse.any():
                break
            pieces, depth = pieces.split(1 + coarse), np.repeat(depth + coarse, 1 + coarse)
        halved = depth > 0
        return np.tile(pieces.cell[halved], 2), np.r_[pieces.start[halved], pieces.end[halved]]
