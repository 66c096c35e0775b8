"""Classifying a file's events, which fire as a trigger turns true, as `at`, `every` or `when`.

Events at known times are scheduled. The others get a *margin*: a function that rises through zero
where the trigger turns true, for the integrator to locate.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from sweeps.formats.algebra import TRIGGERED, Algebra
from sweeps.formats.equations import FileEquations, FileJump
from sweeps.formats.errors import file_error
from sweeps.formats.trends import ROUNDING_RTOL, Intersection, Trends

SIMULTANEOUS_RTOL = 1e-9  # relative to a trigger's times: closer ones count as simultaneous
WINDOW_RTOL = 1e-6  # how far inside a window of time a step ends, clear of the event at its edge
JUST_BELOW_ZERO = -1e-300  # the margin of a strict inequality whose two sides are equal

_Assigned = Mapping[str, int]  # the node of each assigned state's new value


class GraphEvent(NamedTuple):
    """An event in the form that a model declares, with nodes for its functions and times."""

    kind: Literal["when", "every", "at"]
    values: _Assigned
    line: int
    condition: int | None = None
    first: int | None = None
    period: int | None = None


class _SwitchTime(NamedTuple):
    """A time at which a comparison may change its value, and the period if that repeats."""

    time: int
    period: int | None = None


class _SharedTime(NamedTuple):
    """The first event at a fixed time, which also makes the jumps of later ones at that time."""

    position: int  # among the events
    time: int
    queue: list[tuple[int, int]]  # the rank of each jump, and the test of whether it fires


def classify_events(equations: FileEquations) -> list[GraphEvent]:
    """Classify all events, in order of priority. Those at the same fixed time become one."""
    graph, groups = equations.graph, _merge_by_trigger(equations)
    jumps = [jump for jump, _ in groups]
    events: list[GraphEvent] = []
    first_at: dict[float, _SharedTime] = {}  # by its time with the default parameters
    for jump, ranks in groups:
        for event, fires in _Trigger(equations, jump, jumps).classify():
            if event.kind == "at" and (first := event.first) is not None and event.values:
                time = graph.value(first, equations.defaults)
                if time in first_at:
                    i, other, queue = first_at[time]
                    same = graph.one if other == first else graph.add("eq", other, first)
                    queue += [(rank, graph.all_of(same, fires)) for rank in ranks]
                    events[i] = events[i]._replace(values=_compose_queue(equations, queue, time))
                    fires = graph.all_of(graph.invert(same), fires)
                elif fires != graph.zero:
                    queue = [(rank, fires) for rank in ranks]
                    first_at[time] = _SharedTime(len(events), first, queue)
            if fires != graph.zero:
                values = {k: graph.where(fires, x, graph.state(k)) for k, x in event.values.items()}
                events.append(event._replace(values=values))
    return events


def _merge_by_trigger(equations: FileEquations) -> list[tuple[FileJump, list[int]]]:
    """Merge jumps that share a trigger. Each comes with the ranks (positions) of its originals."""
    graph, groups = equations.graph, dict[tuple[int, bool], tuple[FileJump, list[int]]]()
    for rank, jump in enumerate(equations.jumps):
        earlier, ranks = groups.get((jump.trigger, jump.at_start), (None, []))
        if earlier is not None:
            jump = earlier._replace(values=_compose(graph, earlier.values, jump, graph.one, {}))
        groups[jump.trigger, jump.at_start] = jump, [*ranks, rank]
    merged = groups.values()
    return [(jump, ranks) for jump, ranks in merged if jump.values and jump.trigger != graph.zero]


def _compose_queue(
    equations: FileEquations, queue: list[tuple[int, int]], time: float
) -> dict[str, int]:
    """The states' values after all jumps at one time have been made in order of rank.

    At t = 0, jumps whose triggers hold at once finish before those that need t > 0 are triggered.
    """
    graph, values = equations.graph, dict[str, int]()
    rounds: tuple[list[tuple[FileJump, int]], ...] = [], []
    for rank, fires in sorted(queue):
        jump = equations.jumps[rank]
        is_late = time == 0 and not graph.value(jump.trigger, equations.defaults)
        rounds[is_late].append((jump, fires))
    for jumps in rounds:
        triggered = values
        for jump, fires in jumps:
            values = _compose(graph, values, jump, fires, triggered)
    return values


def _compose(
    graph: Algebra, done: _Assigned, jump: FileJump, fires: int, triggered: _Assigned
) -> dict[str, int]:
    """Append a jump to the simultaneous ones before it, giving one assignment for them all.

    `done` holds the values assigned so far, and `triggered` those when the jump was triggered.
    """
    new = {graph.state(name): node for name, node in done.items()}
    for name in (x for node in jump.queued_values.values() for x in graph.names(node, "state")):
        new[graph.state(name, TRIGGERED)] = triggered.get(name, graph.state(name))
    still_holds, *nodes = graph.substitute([jump.trigger, *jump.queued_values.values()], new)
    if not jump.persistent and still_holds != jump.trigger:
        fires = graph.all_of(fires, still_holds)
    values = dict(zip(jump.queued_values, nodes, strict=True))
    otherwise = {name: done.get(name, graph.state(name)) for name in values}
    return {**done, **{k: graph.where(fires, x, otherwise[k]) for k, x in values.items()}}


class _Trigger:
    """Classifies one jump by the comparisons (`tests`) in its trigger."""

    def __init__(self, equations: FileEquations, jump: FileJump, jumps: list[FileJump]) -> None:
        self.equations, self.graph, self.jumps = equations, equations.graph, jumps
        never = {self.graph.add("lt", self.graph.t, self.graph.zero): self.graph.zero}
        self.jump = jump._replace(trigger=self.graph.substitute([jump.trigger], never)[0])
        self.time = Trends(equations, self.graph.t)
        self.logic = self.graph.logic_of(self.jump.trigger)
        self.tests = [x for x in self.logic if self.graph.nodes[x].op in ("lt", "eq")]

    def classify(self) -> Iterator[tuple[GraphEvent, int]]:
        """Yield the events that stand for this jump, each with the test of whether it applies."""
        graph, jump = self.graph, self.jump
        timed = {test: self._switch_times(test) for test in self.tests if self.time.depends(test)}
        instants = {test: graph.zero for test in timed if graph.nodes[test].op == "eq"}
        at_instants = instants and graph.substitute([jump.trigger], instants) == [graph.zero]
        if all(timed.values()) and (at_instants or not graph.depends_on(jump.trigger, "state")):
            yield from self._scheduled(timed)
        elif timed and all(timed.values()) and (parts := self._split_state_and_time()):
            yield from self._scheduled(timed)
            state_test, time_test = parts
            of_states = _Trigger(self.equations, jump._replace(trigger=state_test), self.jumps)
            yield GraphEvent("when", jump.values, jump.line, of_states._margin()), time_test
        elif dose := self._self_scheduled():
            yield dose, graph.one
        elif any(not timed[test] for test in instants):
            message = "the trigger asks for an equality at times that cannot be worked out."
            raise file_error(self.equations.place, jump.line, f"{message} Write it with >= or <=.")
        else:
            if jump.at_start:
                initial = self._timed_event(_SwitchTime(graph.zero), jump.values)
                yield initial, graph.at_time(jump.trigger, graph.zero)
            # These events change nothing, but end a step that could else skip a short window.
            for time, period in dict.fromkeys(x for times in timed.values() for x in times):
                scale = time if period is None else period
                offset = graph.add("mul", scale, graph.constant(WINDOW_RTOL))
                inside = _SwitchTime(graph.add("add", time, offset), period)
                yield self._timed_event(inside, {}), graph.one
            yield GraphEvent("when", jump.values, jump.line, self._margin()), graph.one

    def _split_state_and_time(self) -> tuple[int, int] | None:
        """Split an `and` or an `or` into a test of the states, and one of when that decides."""
        graph = self.graph
        # "a and b" is select(a, 0, b), and "a or b" is select(a, b, 1).
        for slot, neutral, join in ((1, graph.zero, graph.all_of), (2, graph.one, graph.any_of)):
            terms = {self.jump.trigger}
            for term in reversed(self.logic):
                op, args, _ = graph.nodes[term]
                if term in terms and op == "select" and args[slot] == neutral:
                    terms = terms - {term} | {args[0], args[3 - slot]}
            timed = sorted(filter(self.time.depends, terms))
            if timed and not any(graph.depends_on(x, "state") for x in timed):
                times = join(*timed)
                return join(*sorted(terms - {*timed})), times if slot == 1 else graph.invert(times)
        return None

    def _timed_event(self, switch: _SwitchTime, values: _Assigned) -> GraphEvent:
        graph, (time, period) = self.graph, switch
        if period is None:
            first = graph.add("max", time, graph.zero)
            return GraphEvent("at", values, self.jump.line, first=first)
        early = time if time == graph.zero else graph.add("mod", graph.negative(time), period)
        first = graph.add("sub", period, early)  # above 0, and at most one period
        return GraphEvent("every", values, self.jump.line, first=first, period=period)

    def _crossing(self, test: int) -> Intersection | None:
        """The time at which a comparison changes, if both its sides are exactly affine in time."""
        op, args, _ = self.graph.nodes[test]
        crossing = self.time.crossing(*args) if op in ("lt", "eq") else None
        return crossing if crossing and crossing.bound == self.graph.zero else None

    def _sawtooth(self, test: int) -> tuple[Intersection, _SwitchTime] | None:
        """Find where a comparison with a sawtooth changes within a tooth, and when teeth begin."""
        graph = self.graph
        needed = graph.needed_for([test])
        saws = [x for x in needed if graph.nodes[x].op in ("floor", "mod") and self.time.depends(x)]
        periods = self.time.periods([test]) if len(saws) == 1 else None
        if not periods:
            return None
        op, args, _ = graph.nodes[saws[0]]
        origin = self.time.crossing(args[0], graph.zero)
        within = graph.substitute([test], {saws[0]: args[0] if op == "mod" else graph.zero})[0]
        crossing = self._crossing(within)
        if not (origin and crossing) or origin.bound != graph.zero:
            return None
        return crossing, _SwitchTime(origin.position, periods[0])

    def _switch_times(self, test: int) -> list[_SwitchTime]:
        """All times at which a comparison may change, or none if they are not known."""
        if crossing := self._crossing(test):
            return [_SwitchTime(crossing.position)]
        if sawtooth := self._sawtooth(test):
            crossing, teeth = sawtooth
            return [teeth, _SwitchTime(crossing.position, teeth.period)]
        return []

    def _scheduled(
        self, timed: Mapping[int, list[_SwitchTime]]
    ) -> Iterator[tuple[GraphEvent, int]]:
        """The events of a trigger that can only turn true at known times.

        Each applies if the trigger is false just before its time, and true at or just after it.
        """
        graph, jump = self.graph, self.jump
        add, zero = graph.add, graph.zero
        rising = [x for test, times in timed.items() for x in self._rising(test, times)]
        repeats = any(x.period is not None for times in timed.values() for x in times)
        is_single = len(self.tests) == len(timed) == len(rising) == 1 and not repeats
        if is_single and graph.nodes[self.tests[0]].op == "lt":  # such as t > 5
            time, strict = rising[0].time, jump.trigger == self.tests[0]
            later = graph.invert(add("lt", time, zero)) if strict else add("lt", zero, time)
            yield self._timed_event(rising[0], jump.values), graph.one if jump.at_start else later
            return
        sizes = [x for times in timed.values() for switch in times for x in switch if x is not None]
        tiny = graph.constant(-JUST_BELOW_ZERO)
        longest = graph.fold("max", [tiny, *(add("abs", x) for x in sizes)])
        instant = add("mul", longest, graph.constant(SIMULTANEOUS_RTOL))
        trigger = graph.substitute([jump.trigger], {x: self._widened(x, instant) for x in timed})[0]
        before, now, after = (
            graph.at_time(trigger, add("add", graph.t, add("mul", instant, graph.constant(shift))))
            for shift in (-1, 0.25, 1)
        )
        seen: list[_SwitchTime] = []
        start = _SwitchTime(zero)
        for switch in dict.fromkeys([start, *rising] if jump.at_start or repeats else rising):
            first = self._timed_event(switch, {}).first
            assert first is not None
            is_start = graph.invert(add("lt", instant, graph.t)) if switch.period is None else zero
            was_true = graph.where(is_start, graph.constant(not jump.at_start), before)
            fires = graph.where(now, graph.invert(was_true), after)
            others = (x for x in seen if switch.period is None or x != start)
            fires = graph.all_of(fires, *(self._is_not_at(other, instant) for other in others))
            event = self._timed_event(switch, jump.values)
            yield event, fires if switch.period else graph.at_time(fires, first)
            seen.append(switch._replace(time=first))

    def _rising(self, test: int, times: list[_SwitchTime]) -> Iterator[_SwitchTime]:
        """The switch times of a comparison at which the trigger may turn true: t < 5 has none."""
        graph = self.graph
        turns_true = self.time.value(self._slope(test)) < 0
        # At the end of a tooth, a comparison turns back.
        for switch, value_after in zip(times[::-1], (turns_true, not turns_true), strict=False):
            before, after = (
                graph.substitute([self.jump.trigger], {test: graph.constant(value)})[0]
                for value in (not value_after, value_after)
            )
            if graph.nodes[test].op == "eq" or before != graph.one and after != graph.zero:
                yield switch

    def _slope(self, test: int) -> int:
        sawtooth = self._sawtooth(test)
        crossing = sawtooth[0] if sawtooth else self._crossing(test)
        assert crossing is not None
        return crossing.slope

    def _widened(self, test: int, instant: int) -> int:
        """Count a comparison's sides as equal for an instant, so that rounding cannot skip it."""
        graph, (op, (a, b), _) = self.graph, self.graph.nodes[test]
        add = graph.add
        tolerance = graph.fold("mul", [add("abs", self._slope(test)), instant, graph.constant(0.5)])
        gap = add("sub", b, a)
        return add("lt", tolerance, gap) if op == "lt" else add("lt", add("abs", gap), tolerance)

    def _is_not_at(self, other: _SwitchTime, instant: int) -> int:
        """The test that t is not a time of `other`, whose event has then made the jump already."""
        add = self.graph.add
        since = add("sub", self.graph.t, other.time)
        if other.period is not None:
            since = add("sub", add("mod", add("add", since, instant), other.period), instant)
        return add("lt", add("mul", instant, self.graph.constant(0.5)), add("abs", since))

    def _self_scheduled(self) -> GraphEvent | None:
        """Recognise as periodic an event that sets its next time: `at t > next: next += T`."""
        graph, jump, equations = self.graph, self.jump, self.equations
        counters = graph.names(jump.trigger, "state")
        if len(self.tests) != 1 or len(counters) != 1:
            return None
        name, test = counters[0], self.tests[0]
        counter, start = graph.state(name), equations.starts[name]
        setters = sum(name in other.values for other in self.jumps)
        is_counter = setters == 1 and name in jump.values and equations.rates[name] == graph.zero
        if not is_counter or name in equations.set_by_grid:
            return None
        gap = graph.add("sub", *graph.nodes[test].args)
        of_counter = Trends(equations, counter)
        at_zero = of_counter.affine(graph.at_time(gap, graph.zero))
        crossing = self._crossing(graph.substitute([test], {counter: start})[0])
        is_affine = at_zero is not None and at_zero.bound == graph.zero
        if not (is_affine and crossing and self._is_separable(gap, counter)):
            return None
        time = graph.add("div", graph.negative(graph.at_time(gap, graph.zero)), crossing.slope)
        next_time = graph.substitute([time], {counter: graph.at_time(jump.values[name], time)})[0]
        period = of_counter.affine(graph.add("sub", next_time, time))
        rises = jump.trigger == test  # rather than the test's negation
        if graph.nodes[test].op != "eq":
            rises = rises == (self.time.value(crossing.slope) < 0)
        if not (period and rises) or (period.slope, period.bound) != (graph.zero, graph.zero):
            return None
        first, interval = crossing.position, period.offset
        begin, length = (graph.value(node, equations.defaults) for node in (first, interval))
        strict = jump.trigger == test and graph.nodes[test].op == "lt"
        fires_first_time = begin > 0 or begin == 0 and (jump.at_start or strict)
        if not (fires_first_time and length > ROUNDING_RTOL * begin):
            return None
        return GraphEvent("every", jump.values, jump.line, first=first, period=interval)

    def _is_separable(self, gap: int, counter: int) -> bool:
        """Whether time enters with a slope that does not depend on the counter."""
        graph = self.graph
        samples = (graph.substitute([gap], {counter: graph.constant(x)})[0] for x in (2, 3))
        first, second = map(self.time.affine, samples)
        return first is not None and second is not None and first.slope == second.slope

    def _margin(self) -> int:
        """A formula that is 0 or more exactly where the trigger holds. `and` becomes min."""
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
                    margin = always if bool(value) == wanted else never
                elif op != "select":
                    margin = self._margin_of(number, wanted)
                else:
                    no, yes = (margins[case, wanted] for case in args[1:])
                    off, on = margins[args[0], False], margins[args[0], True]
                    if always in (no, yes):  # an `or`, whose margin stays above 0 between its parts
                        margin = combined("max", *((on, no) if yes == always else (off, yes)))
                    else:
                        margin = combined("max", combined("min", off, no), combined("min", on, yes))
                margins[number, wanted] = margin
        return margins[self.jump.trigger, True]

    def _margin_of(self, test: int, wanted: bool) -> int:
        """A formula that is 0 or more exactly where a comparison has the `wanted` value."""
        graph, (op, (a, b), _) = self.graph, self.graph.nodes[test]
        rates = (self.equations.rates[name] for name in graph.names(test, "state"))
        is_flag = not self.time.depends(test) and all(rate == graph.zero for rate in rates)
        if is_flag or self._switch_times(test):  # it changes only at events, or at known times
            signs = graph.one, graph.constant(-1)
            return graph.where(test, *(signs if wanted else signs[::-1]))
        gap = graph.add("sub", *((b, a) if wanted else (a, b)))
        if op == "eq":
            gap = graph.negative(graph.add("abs", gap)) if wanted else graph.add("abs", gap)
        if (op == "lt") == wanted:
            # A strict test must fail where the sides are equal. A separate term keeps the slope.
            equal = graph.add("eq", gap, graph.zero)
            shift = graph.where(equal, graph.constant(JUST_BELOW_ZERO), graph.zero)
            return graph.add("add", gap, shift)
        return gap
