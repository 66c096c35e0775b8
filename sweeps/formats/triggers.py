"""From an event's trigger, which is true or false, to `at`, `every` and `when`."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from sweeps.formats.algebra import TRIGGERED, Algebra
from sweeps.formats.description import refusal
from sweeps.formats.equations import Equations, Jump
from sweeps.formats.trends import SAME, Line, Trends

MOMENT = 1e-9  # of the times in a trigger: what comes within this is simultaneous
INSIDE = 1e-6  # likewise: so far into a window a step ends, clear of the event at its edge
BELOW_ZERO = -1e-300  # the margin of a strict inequality whose two sides are equal


class Firing(NamedTuple):
    """An event as a model declares it, in nodes."""

    kind: Literal["when", "every", "at"]
    values: Mapping[str, int]
    line: int
    condition: int | None = None
    first: int | None = None
    period: int | None = None


class _Moment(NamedTuple):
    """When a comparison of time may change: once, or also after each period."""

    time: int
    period: int | None = None


class _Shared(NamedTuple):
    """The first event at a set time, which also makes the jumps of the others at that time."""

    position: int  # among the events
    time: int
    queue: list[tuple[int, int]]  # the rank of each jump, and the test of whether it fires


def firings(equations: Equations) -> list[Firing]:
    """The events, in the order of their priorities and then of the file."""
    graph, groups = equations.graph, _by_trigger(equations)
    jumps = [jump for jump, _ in groups]
    events: list[Firing] = []
    first_at: dict[float, _Shared] = {}  # by its time with the default parameters
    for jump, ranks in groups:
        for firing, fires in _Trigger(equations, jump, jumps).firings():
            if firing.kind == "at" and firing.first is not None and firing.values:
                time = graph.value(firing.first, equations.defaults)
                if time in first_at:
                    i, other, queue = first_at[time]
                    same = (
                        graph.one if other == firing.first else graph.add("eq", other, firing.first)
                    )
                    queue += [(rank, graph.both(same, fires)) for rank in ranks]
                    events[i] = events[i]._replace(values=_in_turn(equations, queue, time))
                    fires = graph.both(graph.no(same), fires)
                elif fires != graph.zero:
                    queue = [(rank, fires) for rank in ranks]
                    first_at[time] = _Shared(len(events), firing.first, queue)
            if fires != graph.zero:
                values = {
                    k: graph.where(fires, x, graph.state(k)) for k, x in firing.values.items()
                }
                events.append(firing._replace(values=values))
    return events


def _by_trigger(equations: Equations) -> list[tuple[Jump, list[int]]]:
    """One jump for each trigger, with the ranks of the model's jumps that it is made of."""
    graph, groups = equations.graph, dict[tuple[int, bool], tuple[Jump, list[int]]]()
    for rank, jump in enumerate(equations.jumps):
        earlier, ranks = groups.get((jump.trigger, jump.at_start), (None, []))
        if earlier is not None:
            jump = earlier._replace(values=_after(graph, earlier.values, jump, graph.one, {}))
        groups[jump.trigger, jump.at_start] = jump, [*ranks, rank]
    return [
        (jump, ranks)
        for jump, ranks in groups.values()
        if jump.values and jump.trigger != graph.zero
    ]


def _in_turn(equations: Equations, queue: list[tuple[int, int]], time: float) -> dict[str, int]:
    """The values after all the jumps at one time.

    At the start, those whose triggers hold at t = 0 are over before those of t > 0 are triggered.
    """
    graph, values = equations.graph, dict[str, int]()
    rounds: tuple[list[tuple[Jump, int]], ...] = [], []
    for rank, fires in sorted(queue):
        jump = equations.jumps[rank]
        is_late = time == 0 and not graph.value(jump.trigger, equations.defaults)
        rounds[is_late].append((jump, fires))
    for jumps in rounds:
        triggered = values
        for jump, fires in jumps:
            values = _after(graph, values, jump, fires, triggered)
    return values


def _after(
    graph: Algebra, done: Mapping[str, int], jump: Jump, fires: int, triggered: Mapping[str, int]
) -> dict[str, int]:
    """The values of two jumps at one time, made as one, since the second may not see the first.

    `done` are the values that have been set by now, and `triggered` those when it was triggered.
    """
    new = {graph.state(name): node for name, node in done.items()}
    for name in (x for node in jump.queued_values.values() for x in graph.names(node, "state")):
        new[graph.state(name, TRIGGERED)] = triggered.get(name, graph.state(name))
    still, *nodes = graph.substituted([jump.trigger, *jump.queued_values.values()], new)
    if not jump.persistent and still != jump.trigger:
        fires = graph.both(fires, still)
    values = dict(zip(jump.queued_values, nodes, strict=True))
    otherwise = {name: done.get(name, graph.state(name)) for name in values}
    return {**done, **{k: graph.where(fires, x, otherwise[k]) for k, x in values.items()}}


class _Trigger:
    def __init__(self, equations: Equations, jump: Jump, jumps: list[Jump]) -> None:
        self.equations, self.graph, self.jumps = equations, equations.graph, jumps
        never = {self.graph.add("lt", self.graph.t, self.graph.zero): self.graph.zero}
        self.jump = jump._replace(trigger=self.graph.substituted([jump.trigger], never)[0])
        self.time = Trends(equations, self.graph.t)
        self.logic = self._logic()
        self.tests = [x for x in self.logic if self.graph.nodes[x].op in ("lt", "eq")]

    def _logic(self) -> list[int]:
        """The trigger's comparisons and all that combines them, arguments first."""
        found, waiting = set(), [self.jump.trigger]
        while waiting:
            if (number := waiting.pop()) not in found:
                found.add(number)
                op, args, _ = self.graph.nodes[number]
                waiting += args if op == "select" else ()
        return sorted(found)

    def firings(self) -> Iterator[tuple[Firing, int]]:
        """Each, with the test of whether it then makes its jump."""
        graph, jump = self.graph, self.jump
        timed = {test: self._moments(test) for test in self.tests if self.time.depends(test)}
        instants = {test: graph.zero for test in timed if graph.nodes[test].op == "eq"}
        at_instants = instants and graph.substituted([jump.trigger], instants) == [graph.zero]
        if all(timed.values()) and (at_instants or not graph.depends_on(jump.trigger, "state")):
            yield from self._scheduled(timed)
        elif timed and all(timed.values()) and (parts := self._separated()):
            yield from self._scheduled(timed)
            of_states = _Trigger(self.equations, jump._replace(trigger=parts[0]), self.jumps)
            yield Firing("when", jump.values, jump.line, of_states._margin()), parts[1]
        elif counted := self._counted():
            yield counted, graph.one
        elif any(not timed[test] for test in instants):
            message = "the trigger asks for an equality at times that cannot be worked out."
            raise refusal(self.equations.place, jump.line, f"{message} Write it with >= or <=.")
        else:
            if jump.at_start:
                yield (
                    self._firing(_Moment(graph.zero), jump.values),
                    graph.at_time(jump.trigger, graph.zero),
                )
            # These change nothing. They end a step, which could else pass over a short window.
            for time, period in dict.fromkeys(x for moments in timed.values() for x in moments):
                inside = graph.add(
                    "mul", time if period is None else period, graph.constant(INSIDE)
                )
                yield self._firing(_Moment(graph.add("add", time, inside), period), {}), graph.one
            yield Firing("when", jump.values, jump.line, self._margin()), graph.one

    def _separated(self) -> tuple[int, int] | None:
        """If tests of the states and of time are joined by one operator: the first, and the times
        at which they decide."""
        graph = self.graph
        for place, neutral, join in ((1, graph.zero, graph.both), (2, graph.one, graph.either)):
            terms = {self.jump.trigger}
            for term in reversed(self.logic):
                op, args, _ = graph.nodes[term]
                if term in terms and op == "select" and args[place] == neutral:
                    terms = terms - {term} | {args[0], args[3 - place]}
            timed = sorted(filter(self.time.depends, terms))
            if timed and not any(graph.depends_on(x, "state") for x in timed):
                times = join(*timed)
                return join(*sorted(terms - {*timed})), times if place == 1 else graph.no(times)
        return None

    def _firing(self, moment: _Moment, values: Mapping[str, int]) -> Firing:
        graph, (time, period) = self.graph, moment
        if period is None:
            return Firing("at", values, self.jump.line, None, graph.add("max", time, graph.zero))
        early = time if time == graph.zero else graph.add("mod", graph.negative(time), period)
        first = graph.add("sub", period, early)  # above 0, and at most one period
        return Firing("every", values, self.jump.line, None, first, period)

    def _crossing(self, test: int) -> Line | None:
        """Where a comparison of straight lines in time changes."""
        op, args, _ = self.graph.nodes[test]
        found = self.time.crossing(*args) if op in ("lt", "eq") else None
        return found if found and found.slack == self.graph.zero else None

    def _tooth(self, test: int) -> tuple[Line, _Moment] | None:
        """For a comparison with a sawtooth: where it changes within a tooth, and the teeth."""
        graph = self.graph
        own = graph.needed_for([test])
        saws = [x for x in own if graph.nodes[x].op in ("floor", "mod") and self.time.depends(x)]
        periods = self.time.periods([test]) if len(saws) == 1 else None
        if not periods:
            return None
        op, args, _ = graph.nodes[saws[0]]
        origin = self.time.crossing(args[0], graph.zero)
        within = graph.substituted([test], {saws[0]: args[0] if op == "mod" else graph.zero})[0]
        crossing = self._crossing(within)
        if not (origin and crossing) or origin.slack != graph.zero:
            return None
        return crossing, _Moment(origin.offset, periods[0])

    def _moments(self, test: int) -> list[_Moment]:
        """All times at which a comparison may change, or none if they are not known."""
        if crossing := self._crossing(test):
            return [_Moment(crossing.offset)]
        if tooth := self._tooth(test):
            return [tooth[1], _Moment(tooth[0].offset, tooth[1].period)]
        return []

    def _scheduled(self, timed: Mapping[int, list[_Moment]]) -> Iterator[tuple[Firing, int]]:
        """The events of a trigger that can only turn true at known times."""
        graph, jump = self.graph, self.jump
        add, zero = graph.add, graph.zero
        rising = [x for test, own in timed.items() for x in self._rising(test, own)]
        repeats = any(x.period is not None for own in timed.values() for x in own)
        if (
            len(self.tests) == len(timed) == len(rising) == 1
            and graph.nodes[self.tests[0]].op == "lt"
            and not repeats
        ):
            time, strict = rising[0].time, jump.trigger == self.tests[0]
            later = graph.no(add("lt", time, zero)) if strict else add("lt", zero, time)
            yield self._firing(rising[0], jump.values), graph.one if jump.at_start else later
            return
        sizes = [x for own in timed.values() for moment in own for x in moment if x is not None]
        longest = graph.fold("max", [graph.constant(-BELOW_ZERO), *(add("abs", x) for x in sizes)])
        moment = add("mul", longest, graph.constant(MOMENT))
        trigger = graph.substituted([jump.trigger], {x: self._widened(x, moment) for x in timed})[0]
        before, now, after = (
            graph.at_time(trigger, add("add", graph.t, add("mul", moment, graph.constant(shift))))
            for shift in (-1, 0.25, 1)
        )
        seen: list[_Moment] = []
        for own in dict.fromkeys([_Moment(zero)] * (jump.at_start or repeats) + rising):
            first = self._firing(own, {}).first
            assert first is not None
            starts = graph.no(add("lt", moment, graph.t)) if own.period is None else zero
            was = graph.where(starts, graph.constant(not jump.at_start), before)
            fires = graph.where(now, graph.no(was), after)
            others = (x for x in seen if own.period is None or x != (zero, None))
            fires = graph.both(fires, *(self._apart(other, moment) for other in others))
            yield (
                self._firing(own, jump.values),
                fires if own.period else graph.at_time(fires, first),
            )
            seen.append(own._replace(time=first))

    def _rising(self, test: int, moments: list[_Moment]) -> Iterator[_Moment]:
        """Those of a comparison's moments at which the trigger may turn true: t < 5 has none."""
        graph = self.graph
        turns_true = self.time.value(self._slope(test)) < 0
        # At the end of a tooth, a comparison turns back.
        for moment, ends in zip(moments[::-1], (turns_true, not turns_true), strict=False):
            before, after = (
                graph.substituted([self.jump.trigger], {test: graph.constant(value)})[0]
                for value in (not ends, ends)
            )
            if graph.nodes[test].op == "eq" or before != graph.one and after != graph.zero:
                yield moment

    def _slope(self, test: int) -> int:
        tooth = self._tooth(test)
        crossing = tooth[0] if tooth else self._crossing(test)
        assert crossing is not None
        return crossing.slope

    def _widened(self, test: int, moment: int) -> int:
        """A comparison whose sides count as equal for a moment, so that rounding cannot skip it."""
        graph, (op, (a, b), _) = self.graph, self.graph.nodes[test]
        add = graph.add
        near = graph.fold("mul", [add("abs", self._slope(test)), moment, graph.constant(0.5)])
        gap = add("sub", b, a)
        return add("lt", near, gap) if op == "lt" else add("lt", add("abs", gap), near)

    def _apart(self, other: _Moment, moment: int) -> int:
        """Whether it is not the time of another event, which has then made the jump already."""
        add = self.graph.add
        since = add("sub", self.graph.t, other.time)
        if other.period is not None:
            since = add("sub", add("mod", add("add", since, moment), other.period), moment)
        return add("lt", add("mul", moment, self.graph.constant(0.5)), add("abs", since))

    def _counted(self) -> Firing | None:
        """A dose whose event moves its own next time, as in `at t > next: next = next + T`."""
        graph, jump, equations = self.graph, self.jump, self.equations
        counters = graph.names(jump.trigger, "state")
        if len(self.tests) != 1 or len(counters) != 1:
            return None
        name, test = counters[0], self.tests[0]
        counter, start = graph.state(name), equations.starts[name]
        setters = sum(name in other.values for other in self.jumps)
        if (
            setters != 1
            or name not in jump.values
            or equations.rates[name] != graph.zero
            or name in equations.chosen
        ):
            return None
        gap = graph.add("sub", *graph.nodes[test].args)
        count = Trends(equations, counter)
        step = count.line(graph.at_time(gap, graph.zero))
        held = graph.substituted([test], {counter: start})[0]
        crossing = self._crossing(held)
        if not (step and crossing) or step.slack != graph.zero or not self._is_sum(gap, counter):
            return None
        time = graph.add("div", graph.negative(graph.at_time(gap, graph.zero)), crossing.slope)
        following = graph.substituted([time], {counter: graph.at_time(jump.values[name], time)})[0]
        period = count.line(graph.add("sub", following, time))
        rises = (self.time.value(crossing.slope) < 0) == (jump.trigger == test)
        rises = jump.trigger == test if graph.nodes[test].op == "eq" else rises
        if not (period and rises) or (period.slope, period.slack) != (graph.zero, graph.zero):
            return None
        first, length = (
            graph.value(x, equations.defaults) for x in (crossing.offset, period.offset)
        )
        strict = jump.trigger == test and graph.nodes[test].op == "lt"
        starts = first > 0 or first == 0 and (jump.at_start or strict)
        if not (starts and length > SAME * first):
            return None
        return Firing("every", jump.values, jump.line, None, crossing.offset, period.offset)

    def _is_sum(self, gap: int, counter: int) -> bool:
        """Whether time enters with a slope that does not depend on the counter."""
        graph = self.graph
        lines = [
            self.time.line(graph.substituted([gap], {counter: graph.constant(x)})[0])
            for x in (2, 3)
        ]
        return lines[0] is not None and lines[1] is not None and lines[0].slope == lines[1].slope

    def _margin(self) -> int:
        """A number that is 0 or more just where the trigger holds."""
        graph, margins = self.graph, dict[tuple[int, bool], int]()
        always, never = graph.constant(float("inf")), graph.constant(-float("inf"))

        def combined(op: str, a: int, b: int) -> int:
            neutral, decisive = (always, never) if op == "min" else (never, always)
            if decisive in (a, b):
                return decisive
            return b if a == neutral else a if b == neutral else graph.add(op, a, b)

        for number in self.logic:
            op, args, value = graph.nodes[number]
            for wanted in (True, False):
                if op == "const":
                    found = always if bool(value) == wanted else never
                elif op != "select":
                    found = self._margin_of(number, wanted)
                else:
                    no, yes = (margins[case, wanted] for case in args[1:])
                    off, on = margins[args[0], False], margins[args[0], True]
                    if always in (no, yes):  # an `or`, whose margin stays above 0 between its parts
                        found = combined("max", *((on, no) if yes == always else (off, yes)))
                    else:
                        found = combined("max", combined("min", off, no), combined("min", on, yes))
                margins[number, wanted] = found
        return margins[self.jump.trigger, True]

    def _margin_of(self, test: int, wanted: bool) -> int:
        graph, (op, (a, b), _) = self.graph, self.graph.nodes[test]
        rates = (self.equations.rates[name] for name in graph.names(test, "state"))
        is_flag = not self.time.depends(test) and all(rate == graph.zero for rate in rates)
        if is_flag or self._moments(test):  # it changes only at events, or at known times
            signs = graph.one, graph.constant(-1)
            return graph.where(test, *(signs if wanted else signs[::-1]))
        gap = graph.add("sub", *((b, a) if wanted else (a, b)))
        if op == "eq":
            gap = graph.negative(graph.add("abs", gap)) if wanted else graph.add("abs", gap)
        if (op == "lt") == wanted:
            # A term of its own, so that the margin keeps its slope where the sides are equal.
            equal = graph.add("eq", gap, graph.zero)
            return graph.add("add", gap, graph.where(equal, graph.constant(BELOW_ZERO), graph.zero))
        return gap
