"""The times at which steps must end, so that no input is stepped over however narrow it is.

An input is a part of a model that depends on time and not on the state. Its switches, and the
places where it changes quickly, are found by bisection in interval arithmetic, which cannot miss
a feature between its samples.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweeps.dynamics import fallbacks
from sweeps.dynamics.graph import SMOOTH, STEPS, Graph, Node, Opaque
from sweeps.dynamics.intervals import Interval, enclose, point
from sweeps.dynamics.reading import read
from sweeps.dynamics.structure import Floats, Mask
from sweeps.dynamics.timetable import common_period, prelude_end
from sweeps.errors import InputError
from sweeps.model import Model
from sweeps.model.definition import param_rows

PIECES = 16  # no step is longer than a forcing period over this, so these need no stops
UNREAD_PIECES = 1024  # in their place, if time enters through an operation that is opaque
RESOLVED = 0.25  # of a term's range: within a piece no term changes by more
FINEST = 2.0**-46  # of the span: some tens of roundings, within which two times are one
MOST_STOPS = 2**16

_BRANCHING = 8  # of the search for switches
# Where a switch is grazed or terms cancel, intervals leave ever more pieces in doubt. Once a cell
# has this many they are tiny, and the values at their ends decide.
_CROWD = 2**13
_MOST_PIECES = 2**20  # held at once
_CELLS_AT_ONCE = 1024
_BENDS = (*SMOOTH, "pow", "div")


class _Pieces(NamedTuple):
    """Stretches of time, in order within each cell, and the cells in order."""

    cell: NDArray[np.intp]
    start: Floats
    end: Floats

    def split(self, parts: NDArray[np.intp]) -> "_Pieces":
        """Each piece in so many equal ones. It is dropped for none."""
        cell, count = np.repeat([self.cell, parts], parts, axis=1)
        start, end = np.repeat([self.start, self.end], parts, axis=1)
        i = np.arange(len(cell)) - np.repeat(np.cumsum(parts) - parts, parts)
        cuts = (np.where(k < count, start + (end - start) * k / count, end) for k in (i, i + 1))
        return _Pieces(cell, *cuts)


class _TooMany(Exception):
    """More pieces than can be held."""


def forcing_stops(model: Model, params: Floats, period: int = 0) -> Floats:
    """The stops (stops, cells) within a forcing period, the first by default, padded with inf.

    Periods and times count from the end of the prelude.
    """
    _inputs(model).warn_if_unread(model)
    return _period_stops(model, params, period)


def _period_stops(model: Model, params: Floats, period: int) -> Floats:
    length, start = common_period(model, params), prelude_end(model, params)
    ends = start + period * length, start + (period + 1) * length
    return _inputs(model).stops(model, params, params[:0], *ends) - start


def prelude_stops(model: Model, params: Floats) -> Floats:
    """The same before the inputs end."""
    end = prelude_end(model, params)
    if end.any():
        _inputs(model).warn_if_unread(model)
    stops = _inputs(model).stops(model, params, params[:0], 0 * end, np.where(end > 0, end, 1))
    return np.where(end > 0, stops, np.inf)


def stops_between(model: Model, params: Floats, start: float, end: float) -> Floats:
    """Those of one cell."""
    cell = params[:, None]
    return _inputs(model).stops(model, cell, cell[:0], np.array([start]), np.array([end]))[:, 0]


def history_stops(model: Model, params: Floats, initial: Floats) -> Floats:
    """The same in the history, back to the longest delay. These times are negative."""
    longest = params[param_rows(model, model.delays)].max(axis=0)
    terms = _Terms(read(model).graph, read(model).history, states_vary=False)
    terms.warn_if_unread(model)
    return terms.stops(model, params, initial, -longest, 0 * longest)


@lru_cache(maxsize=128)
def has_switches(model: Model) -> bool:
    """Whether the rates may jump at some time."""
    return bool(_inputs(model).switches or _inputs(model).unread)


@lru_cache(maxsize=16)
def _inputs(model: Model) -> "_Terms":
    graph, rates, noise, _, conditions, _ = read(model)
    return _Terms(graph, [*rates, *noise, *conditions], states_vary=True)


def rates_over_period(model: Model, params: Floats, state: Floats, period: int) -> Floats:
    """The mean and the mean deviation (2, states) of one cell's rates, with its state held still.

    They are NaN where a rate is opaque.
    """
    graph, rates = read(model)[:2]
    length = common_period(model, params[:, None])[0]
    even = length * np.linspace(period, period + 1, PIECES + 1)
    edges = np.union1d(even, _period_stops(model, params[:, None], period))
    edges = edges[np.isfinite(edges)]
    nodes, weights = np.polynomial.legendre.leggauss(PIECES)
    times = (edges[:-1] + np.outer(1 + nodes, np.diff(edges) / 2)).ravel()
    share = np.outer(weights, np.diff(edges) / 2).ravel() / length

    def given(node: Node) -> Interval:
        if node.op == "t":
            return point(times + prelude_end(model, params[:, None]))
        return point(params[node.value] if node.op == "param" else state[node.value[1]])

    found = enclose(graph, graph.needed_for(rates), given)
    values = np.array([(found[rate].low + found[rate].high) / 2 + 0 * times for rate in rates])
    mean = values @ share
    return np.stack([mean, np.abs(values - mean[:, None]) @ share])


class _Terms:
    """The switches and the nonlinear terms that some nodes take from time alone."""

    def __init__(self, graph: Graph, targets: Sequence[int], states_vary: bool) -> None:
        self.graph, self.targets = graph.copy(), targets
        self.timed = [node for node in graph.needed_for(targets) if graph.depends_on(node, "t")]
        self.pure: set[int] = set()  # computed from time and constants, in ways that can be read
        self.unread: Opaque | None = None  # the first operation that hides what time does
        for number in graph.needed_for(self.timed):
            op, args, value = graph.nodes[number]
            varies = states_vary and graph.depends_on(number, "state")
            if op == "opaque" and not varies and not self.unread and self._feeds_time(number):
                self.unread = graph.opaque_operations([number])[0]
            if op != "opaque" and not varies and self.pure.issuperset(args):
                self.pure.add(number)
        own = [number for number in self.timed if number in self.pure]
        self.switches = dict(self._switches(own))
        self.bends = [number for number in own if self._bends(graph.nodes[number])]

    def warn_if_unread(self, model: Model) -> None:
        if self.unread:
            fallbacks.warn(
                model,
                "time",
                f"its dependence on t involves `{self.unread.name}`, which cannot be searched for "
                f"pulses and switches. So each period or stretch of input takes {UNREAD_PIECES:,} "
                "steps or more, which may be several times slower, and a pulse shorter than one "
                "may be missed. If you can, write that term without it.",
            )

    def _feeds_time(self, number: int) -> bool:
        """Whether an opaque node hides an input, or the times at which one acts."""
        users = (self.graph.nodes[user] for user in self.timed)
        return number in self.timed or any(number in user.args for user in users)

    def _switches(self, own: Sequence[int]) -> Iterator[tuple[int, int]]:
        """Each node with a jump or a corner, and the whole number that changes there."""
        add = self.graph.add
        for number in own:
            op, args, _ = self.graph.nodes[number]
            if op in STEPS:
                yield number, number
            elif op in ("max", "min"):
                yield number, add("lt", *args)
            elif op == "abs":
                yield number, add("lt", *args, self.graph.constant(0))
            elif op == "mod":
                yield number, add("floor", add("div", *args))

    def _bends(self, node: Node) -> bool:
        return node.op in _BENDS and (node.op != "div" or self.graph.depends_on(node.args[1], "t"))

    @cached_property
    def _evaluated(self) -> list[int]:
        selections = (self.graph.nodes[number] for number in self.timed)
        tests = {node.args[0] for node in selections if node.op == "select"} & self.pure
        tests &= set(self.timed)
        return self.graph.needed_for([*self.switches.values(), *self.bends, *tests])

    def stops(
        self, model: Model, params: Floats, initial: Floats, start: Floats, end: Floats
    ) -> Floats:
        """The stops between these times, found once for all cells that share their inputs."""
        used = [self.graph.nodes[number] for number in self._evaluated]
        used = [node for node in used if node.op in ("param", "state")]
        rows = [
            params[node.value] if node.op == "param" else initial[node.value[1]] for node in used
        ]
        distinct, which = np.unique(np.array([start, end, *rows]), axis=1, return_inverse=True)
        waiting = np.array_split(distinct, -(-distinct.shape[1] // _CELLS_AT_ONCE), axis=1)
        found: list[Floats] = []
        while waiting:
            part = waiting.pop(0)
            try:
                with np.errstate(all="ignore"):
                    search = _Search(self, dict(zip(used, part[2:], strict=True)), *part[:2])
                    found += search.stops()
            except _TooMany:
                if part.shape[1] == 1:
                    raise InputError(
                        f"{model.name}: between t = {part[0, 0]:g} and {part[1, 0]:g} its inputs "
                        f"switch or bend in more than {MOST_STOPS:,} places, which is the limit. "
                        "Give the shortest period that they share, or average the fastest."
                    ) from None
                waiting[:0] = np.array_split(part, 2, axis=1)
        table = np.full((max(map(len, found)), len(found)), np.inf)
        for cell, times in enumerate(found):
            table[: len(times), cell] = times
        return table[:, which.ravel()]

    def over(self, times: Interval, values: dict[Node, Floats]) -> dict[int, Interval]:
        return enclose(
            self.graph,
            self._evaluated,
            lambda node: times if node.op == "t" else point(values[node]),
        )

    def in_use(self, found: dict[int, Interval]) -> dict[int, Mask]:
        """On which pieces each node matters: not in a branch that is off, nor times zero."""
        nodes, never = self.graph.nodes, np.False_
        off = {number: interval.is_zero for number, interval in found.items()}

        def chosen(test: int, case: int) -> Mask | np.bool_:
            return found[test].holds(case) if test in found else ~never

        for number in self.timed:
            op, args, _ = nodes[number]
            zero = [off.get(arg, np.bool_(self.graph.number(arg) == 0)) for arg in args]
            if number not in off and op in ("mul", "div"):
                off[number] = zero[0] | (zero[1] & (op == "mul"))
            elif number not in off and op == "select":
                ways = (zero[1 + i] | ~chosen(args[0], i) for i in range(len(args) - 1))
                off[number] = np.all(np.broadcast_arrays(*ways), axis=0)

        used: dict = dict.fromkeys(self.targets, ~never)
        for number in reversed(self.timed):
            op, args, _ = nodes[number]
            for i, arg in enumerate(args):
                matters = used[number]
                if op == "select" and i and len(args) == 3:
                    matters = matters & chosen(args[0], i - 1)
                elif op == "mul":
                    matters = matters & ~off.get(args[1 - i], never)
                used[arg] = used.get(arg, never) | matters
        return used


class _Search:
    """The search for the stops of some cells."""

    def __init__(
        self, terms: _Terms, values: dict[Node, Floats], start: Floats, end: Floats
    ) -> None:
        self.terms, self.values, self.count = terms, values, len(start)
        self.start, self.end = start, end
        self.finest = FINEST * np.maximum(np.abs(start), np.abs(end))
        whole = _Pieces(np.arange(self.count), start, end)
        self.even = whole.split(np.full(self.count, UNREAD_PIECES if terms.unread else PIECES))

    def stops(self) -> list[Floats]:
        """Each cell's, in order."""
        cell, time = self._distinct(*self._switches())
        cuts = self._distinct(np.r_[cell, self.even.cell], np.r_[time, self.even.end], ends=True)
        first = np.r_[True, np.diff(cuts[0]) > 0]
        starts = np.where(first, self.start[cuts[0]], np.roll(cuts[1], 1))
        more_cell, more = self._bends(_Pieces(cuts[0], starts, cuts[1]))
        cell, time = self._distinct(np.r_[cell, more_cell], np.r_[time, more])
        counts = np.bincount(cell, minlength=self.count)
        if counts.max() > MOST_STOPS:
            raise _TooMany
        return np.split(time, np.cumsum(counts)[:-1])

    def _distinct(self, cell: NDArray, time: Floats, ends: bool = False) -> tuple[NDArray, Floats]:
        """Sorted, with one of each cluster, and none at the start or, unless `ends`, at the end."""
        order = np.lexsort((time, cell))
        cell, time = cell[order], time[order]
        finest = self.finest[cell]
        last = np.r_[(np.diff(cell) > 0) | (np.diff(time) > finest[1:]), True][: len(cell)]
        inside = (time > self.start[cell] + finest) & (ends | (time < self.end[cell] - finest))
        return cell[last & inside], time[last & inside]

    def _over(self, cell: NDArray, start: Floats, end: Floats) -> dict[int, Interval]:
        if len(cell) > _MOST_PIECES:
            raise _TooMany
        values = {node: row[cell] for node, row in self.values.items()}
        return self.terms.over(Interval(start, end), values)

    def _switches(self) -> tuple[NDArray, Floats]:
        """Where a whole number changes, to the last digit."""
        pieces, cells, times = self.even, [self.even.cell[:0]], [self.even.end[:0]]
        while len(pieces.cell) and self.terms.switches:
            cell, start, end = pieces
            found = self._over(*pieces)
            used = self.terms.in_use(found)
            doubts = {
                switch: used[node] & ~found[switch].is_point & (cell >= 0)
                for node, switch in self.terms.switches.items()
            }
            open_ = np.any(list(doubts.values()), axis=0)
            crowded = np.bincount(cell, open_)[cell] > _CROWD
            if crowded.any():
                first, last = self._over(cell, start, start), self._over(cell, end, end)
                differs = [doubt & (first[s].low != last[s].low) for s, doubt in doubts.items()]
                open_ &= ~crowded | np.any(differs, axis=0)
            done = end - start <= 2 * np.finfo(float).eps * self.finest[cell] / FINEST
            cells.append(cell[open_ & done])
            times.append(end[open_ & done])
            pieces = pieces.split(np.where(open_ & ~done, _BRANCHING, 0))
        return np.concatenate(cells), np.concatenate(times)

    def _bends(self, pieces: _Pieces) -> tuple[NDArray, Floats]:
        """Halve the pieces until every term is resolved, and neighbours are alike in length.

        That grading leads the steps of noisy paths, which no error controls, into a bump's tails.
        """
        depth = np.full(len(pieces.cell), int(self.terms.unread is not None))
        while self.terms.bends:
            cell, start, end = pieces
            finest, together = self.finest[cell], np.diff(cell) == 0
            # The ends are left out, since they may lie across a switch.
            start, end = start + finest, np.maximum(end - finest, start + finest)
            found, samples = self._over(cell, start, end), self._over(cell, start, start)
            used, ends = self.terms.in_use(found), self._over(cell, end, end)
            firsts = np.flatnonzero(np.r_[True, ~together])
            coarse = np.r_[together & (np.diff(depth) > 1), False]
            coarse |= np.r_[False, together & (np.diff(depth) < -1)]
            for node in self.terms.bends:
                seen = np.where(used[node], [samples[node].low, ends[node].low], np.nan)
                top = np.fmax.reduceat(np.fmax(*seen), firsts)
                span = top - np.fmin.reduceat(np.fmin(*seen), firsts)
                allowed = RESOLVED * span + FINEST * np.abs(top)
                wide = used[node] & (found[node].high - found[node].low > allowed[cell])
                crowded = np.bincount(cell, wide)[cell] > _CROWD
                coarse |= wide & (~crowded | (np.abs(seen[1] - seen[0]) > allowed[cell]))
            coarse &= end - start > 8 * finest
            if not coarse.any():
                break
            pieces, depth = pieces.split(1 + coarse), np.repeat(depth + coarse, 1 + coarse)
        own = depth > 0
        return np.tile(pieces.cell[own], 2), np.r_[pieces.start[own], pieces.end[own]]
