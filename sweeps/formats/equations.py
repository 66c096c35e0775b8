"""A description with every name resolved and every call written out, as nodes of one graph."""

import math
from collections.abc import Collection, Generator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from itertools import count
from typing import NamedTuple, TypeAlias

from sweeps.dynamics.graph import Node
from sweeps.errors import InputError, suggest
from sweeps.formats import limits
from sweeps.formats.algebra import BEFORE, NOW, TRIGGERED, Algebra, NotSmooth
from sweeps.formats.description import OPERATIONS, Description, Event, Expression, refusal
from sweeps.model.declaration import MOST_STATES

# Formulas nest deeper than Python's stack allows. So a task yields the tasks that it would call,
# is sent their nodes, and returns its own.
_Task: TypeAlias = Generator["_Task", int, int]


class Jump(NamedTuple):
    """An event. Its new `values` are formulas of the states before it.

    `queued_values` are the same for when other events have fired first at the same time. In them
    the states from before all those events are `TRIGGERED`.
    """

    trigger: int
    values: Mapping[str, int]
    queued_values: Mapping[str, int]
    at_start: bool
    line: int
    persistent: bool


@dataclass(frozen=True, eq=False)
class Equations:
    """A model file's formulas. They hold no nested object, and so pickle at any depth."""

    graph: Algebra
    place: str
    rates: Mapping[str, int]  # of each state, in order
    params: tuple[str, ...]
    starts: Mapping[str, int]  # of states and parameters, each after those that it uses
    defaults: Mapping[str, float]  # the values of those
    delays: tuple[str, ...]
    noise: Mapping[str, int]
    history: Mapping[str, int]
    jumps: tuple[Jump, ...]
    discrete: bool
    amounts: frozenset[str]
    angles: frozenset[str]
    labels: Mapping[str, str]
    lines: Mapping[str, int]
    chosen: frozenset[str] = frozenset()  # see `settled`
    inlined: Mapping[str, int] = field(default_factory=dict)  # the formulas of its followers

    @property
    def followers(self) -> list[str]:
        """The parameters that are formulas of other names, or no finite number."""
        return [
            name
            for name in self.params
            if name not in self.delays
            and (self.graph.is_formula(self.starts[name]) or not math.isfinite(self.defaults[name]))
        ]

    def settled(self, chosen: Collection[str] = ()) -> "Equations":
        """With each follower's formula in its place, so that it follows in every analysis.

        The `chosen` names get their values from a grid. A follower among them is a parameter like
        any other, and one that follows a chosen state has to be a state, to remember its start.
        """
        graph, followers = self.graph.copy(), set(self.followers)
        closed: dict[int, int] = {}  # each name's value at the start, from the parameters
        inlined: dict[int, int] = {}
        starts, rates, varied = {}, dict(self.rates), set[str]()
        for name, formula in self.starts.items():
            is_state = name in rates
            own = graph.state(name) if is_state else graph.param(name)
            if name in chosen:
                formula = graph.constant(self.defaults[name])
            used = graph.names(formula, "state") + graph.names(formula, "param")
            if is_state and name in chosen or varied.intersection(used):
                varied.add(name)
            follows = name in followers and name not in chosen
            if is_state or follows:
                closed[own] = graph.substituted([formula], closed)[0]
            if follows and name not in varied:
                inlined[own] = closed[own]
                continue
            starts[name] = graph.substituted([formula], inlined)[0]
            if follows:
                inlined[own] = graph.state(name)
                rates[name] = own if self.discrete else graph.zero

        def each(nodes: Mapping[str, int]) -> dict[str, int]:
            return dict(zip(nodes, graph.substituted(list(nodes.values()), inlined), strict=True))

        return replace(
            self,
            graph=graph,
            chosen=frozenset(chosen),
            inlined={graph.nodes[own].value: formula for own, formula in inlined.items()},
            rates=each(rates),
            params=tuple(name for name in self.params if name in starts and name not in rates),
            starts=starts,
            noise=each(self.noise),
            history=each(self.history),
            jumps=tuple(
                jump._replace(
                    trigger=graph.substituted([jump.trigger], inlined)[0],
                    values=each(jump.values),
                    queued_values=each(jump.queued_values),
                )
                for jump in self.jumps
            ),
        )


def resolve(description: Description) -> Equations:
    """The equations. Raises InputError for an unknown name, a circle, or too much."""
    return _Resolver(description).equations()


class _Resolver:
    def __init__(self, description: Description) -> None:
        self.own, self.graph = description, Algebra()
        assigned = {name for event in description.events for step in event.steps for name in step}
        self.states = description.states | {
            name: formula for name, formula in description.params.items() if name in assigned
        }
        self.params = {k: v for k, v in description.params.items() if k not in self.states}
        self.known: dict[tuple, int] = {}
        self.active: dict[tuple, None] = {}  # what is being resolved, outermost first
        self.delays: dict[int, str] = {}  # the name of each length of delay
        self.operations = 0

    def refusal(self, line: int, message: str) -> InputError:
        return refusal(self.own.place, line, message)

    def equations(self) -> Equations:
        own, graph = self.own, self.graph
        self._check_counts()
        rates = {name: self._run(self._rate(name)) for name in self.states}
        noise, history = (
            {name: self._present(formula, name, what) for name, formula in formulas.items()}
            for what, formulas in (("noise", own.noise), ("a history", own.history))
        )
        jumps = tuple(map(self._jump, own.events))
        starts = {name: self._start(name, x) for name, x in (self.states | self.params).items()}
        used = {each.value[0] for rate in rates.values() for each in self._states_of(rate)}
        delays = {name: lag for lag, name in self.delays.items() if name in used}
        starts |= {name: lag for name, lag in delays.items() if name not in starts}
        starts = {name: starts[name] for name in self._in_order(starts)}
        defaults: dict[str, float] = {}
        for name, formula in starts.items():
            defaults[name] = value = graph.value(formula, defaults) + 0.0
            if not math.isfinite(value) and (name in rates or name in delays):
                message = f"{name} starts at {value}. Give it a finite value."
                raise self.refusal(own.lines.get(name, 0), message)
        if own.stratonovich:
            for name, amplitude in noise.items():
                rates[name] = graph.add("add", rates[name], self._ito_drift(name, amplitude))
        return Equations(
            graph=graph,
            place=own.place,
            rates=rates,
            params=tuple(dict.fromkeys([*self.params, *delays])),
            starts=starts,
            defaults=defaults,
            delays=tuple(delays),
            noise=noise if set(noise.values()) - {graph.zero} else {},
            history=history if delays else {},
            jumps=jumps,
            discrete=own.discrete,
            amounts=frozenset(own.amounts),
            angles=frozenset(own.angles),
            labels=own.labels,
            lines=own.lines,
        )

    def _ito_drift(self, name: str, amplitude: int) -> int:
        """What a state's rate gains when its Stratonovich noise g is written as Ito's: g g' / 2.

        Each Brownian motion drives one state, so only the derivative by that state enters.
        """
        graph, state = self.graph, Node("state", (), (NOW, name))
        if state not in graph.inputs(amplitude):
            return graph.zero
        try:
            slope = graph.derivative(
                graph.squared(amplitude),
                lambda each: graph.constant(each == state),
                between_jumps=True,
            )
        except NotSmooth:
            message = f"the noise of {name} is Stratonovich's, and its derivative is not known."
            raise self.refusal(
                self.own.lines.get(name, 0), f"{message} Write it without lgamma."
            ) from None
        return graph.add("mul", graph.constant(0.25), slope)

    def _check_counts(self) -> None:
        if not self.states:
            raise self.refusal(0, "it has no state. Add a reaction or a differential equation.")
        for what, found, most in (
            ("states", len(self.states), MOST_STATES),
            ("parameters", len(self.params), limits.MOST_PARAMS),
            ("events", len(self.own.events), limits.MOST_EVENTS),
        ):
            if found > most:
                raise self.refusal(0, f"it has {found:,} {what}, and the limit is {most:,}.")

    def _states_of(self, node: int) -> Iterator[Node]:
        return (each for each in self.graph.inputs(node) if each.op == "state")

    def _present(self, formula: Expression, owner: str | int, what: str) -> int:
        """A formula that may not look into the past. `owner` is a line, or a name that has one."""
        line = self.own.lines.get(owner, 0) if isinstance(owner, str) else owner
        node = self._run(self._node(formula, {}, line))
        if any(each.value[0] not in (NOW, BEFORE) for each in self._states_of(node)):
            raise self.refusal(formula.line or line, f"a delay in {what} is not supported.")
        return node

    def _start(self, name: str, formula: Expression) -> int:
        graph = self.graph
        node = self._run(self._node(formula, {}, self.own.lines.get(name, 0)))
        new = {graph.state(*x.value[::-1]): graph.state(x.value[1]) for x in self._states_of(node)}
        return self._substituted(node, new | {graph.t: graph.zero}, formula.line)

    def _in_order(self, starts: Mapping[str, int]) -> list[str]:
        names = self.graph.names
        uses = {name: names(node, "state") + names(node, "param") for name, node in starts.items()}
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            raise self._circle(error.args[1][::-1], "initial values") from None

    def _circle(self, names: list[str], what: str) -> InputError:
        path = " -> ".join(names if len(names) < 12 else [*names[:10], "...", names[-1]])
        message = f"these {what} are defined by each other: {path}. Give one of them a value."
        return self.refusal(self.own.lines.get(names[0], 0), message)

    def _jump(self, event: Event) -> Jump:
        graph, values, queued = self.graph, dict[str, int](), dict[str, int]()
        for index, step in enumerate(event.steps):
            for name in step.keys() - self.states.keys():
                message = f'the event sets "{name}", which is no state or parameter.'
                raise self.refusal(event.line, f"{message} {suggest(name, self.states)}")
            new = {graph.state(name): node for name, node in values.items()}
            new_if_queued = {graph.state(name): node for name, node in queued.items()}
            for name, formula in step.items():
                node = self._present(formula, event.line, "an event")
                for when, other in (each.value for each in self._states_of(node)):
                    state = graph.state(other, when)
                    if when == BEFORE:
                        new[state] = new_if_queued[state] = graph.state(other)
                    elif index == 0 and event.from_trigger_time:
                        new_if_queued[state] = graph.state(other, TRIGGERED)
                values[name] = self._substituted(node, new, event.line)
                queued[name] = graph.substituted([node], new_if_queued)[0]
        trigger = graph.truth(self._present(event.trigger, event.line, "an event"))
        return Jump(trigger, values, queued, event.at_start, event.line, event.persistent)

    def _substituted(self, node: int, new: Mapping[int, int], line: int) -> int:
        self._spend(len(self.graph.needed_for([node])), line)
        return self.graph.substituted([node], new)[0]

    def _spend(self, operations: int, line: int) -> None:
        self.operations += operations
        if self.operations > limits.MOST_OPERATIONS:
            raise self.refusal(
                line,
                "with their functions written out, the formulas are too long. "
                f"The limit is {limits.MOST_OPERATIONS:,} operations.",
            )

    @staticmethod
    def _run(task: _Task) -> int:
        tasks, node = [task], None
        while tasks:
            try:
                tasks.append(tasks[-1].send(node))  # type: ignore[arg-type]
                node = None
            except StopIteration as done:
                tasks.pop()
                node = done.value
        assert node is not None
        return node

    def _once(self, key: tuple[str, str], args: tuple[int, ...], task: _Task) -> _Task:
        """The node of a quantity, a rate or a call, which must not be defined by itself."""
        if (key, args) not in self.known:
            if key in self.active:
                names = [name for _, name in list(self.active)[list(self.active).index(key) :]]
                raise self._circle([*names, key[1]], "formulas")
            self.active[key] = None
            self.known[key, args] = yield task
            del self.active[key]
        return self.known[key, args]

    def _rate(self, name: str) -> _Task:
        if name not in self.own.rates:
            return self.graph.state(name) if self.own.discrete else self.graph.zero
        task = self._node(self.own.rates[name], {}, self.own.lines.get(name, 0))
        return (yield self._once(("rate", name), (), task))

    def _node(self, formula: Expression, scope: Mapping[str, int], line: int) -> _Task:
        graph, (op, parts, value, _) = self.graph, formula
        line, args = formula.line or line, []
        for part in parts:
            args.append((yield self._node(part, scope, line)))
        if op == "number":
            node = graph.constant(float(value))
        elif op == "time":
            node = graph.t
        elif op == "name":
            node = scope[str(value)] if value in scope else (yield self._named(str(value), line))
        elif op == "call":
            node = yield self._called(str(value), tuple(args), line)
        elif OPERATIONS[op] not in (None, len(args)) or op in ("min", "max") and not args:
            wanted = OPERATIONS[op] or 1
            message = f"{op} takes {wanted} argument{'s' * (wanted > 1)}, and has {len(args)}."
            raise self.refusal(line, message)
        elif op == "delay":
            node = self._delayed(args[0], args[1], line)
        elif op == "rate":
            node = yield self._derivative(args[0], line)
        elif op == "before":
            names = graph.names(args[0], "state")
            new = {graph.state(name): graph.state(name, BEFORE) for name in names}
            node = self._substituted(args[0], new, line)
        else:
            node = graph.operation(op, args)
        self._spend(1, line)
        return node

    def _named(self, name: str, line: int) -> _Task:
        own = self.own
        if name in self.states:
            return self.graph.state(name)
        if name in self.params:
            return self.graph.param(name)
        if name in own.quantities:
            task = self._node(own.quantities[name], {}, own.lines.get(name, 0))
            return (yield self._once(("quantity", name), (), task))
        if name in own.lines and name not in own.functions:
            raise self.refusal(own.lines[name] or line, f'"{name}" has no value. Give it one.')
        fix = suggest(name, [*self.states, *self.params, *own.quantities])
        fix = fix if fix.startswith("Did") else "Define it, or check its spelling."
        raise self.refusal(line, f'"{name}" is not defined. {fix}')

    def _called(self, name: str, args: tuple[int, ...], line: int) -> _Task:
        if name not in self.own.functions:
            fix = suggest(name, self.own.functions) if self.own.functions else "Define it."
            raise self.refusal(line, f'there is no function "{name}". {fix}')
        arguments, body = self.own.functions[name]
        if len(arguments) != len(args):
            wanted = f"{len(arguments)} argument{'s' * (len(arguments) != 1)}"
            raise self.refusal(line, f"{name} takes {wanted}, and is given {len(args)}.")
        task = self._node(body, dict(zip(arguments, args, strict=True)), line)
        return (yield self._once(("call", name), args, task))

    def _delayed(self, node: int, lag: int, line: int) -> int:
        graph = self.graph
        if not graph.is_fixed(lag):
            message = "a delay that changes with time or with a state is not supported."
            raise self.refusal(line, f"{message} Make it a number or a parameter.")
        if any(each.value[0] != NOW for each in self._states_of(node)):
            raise self.refusal(line, "a delay inside a delay is not supported. Add their lengths.")
        if lag == graph.zero:
            return node
        if lag not in self.delays:
            op, _, name = graph.nodes[lag]
            if op != "param" or self.params[name].op != "number":
                taken = {*self.states, *self.params, *self.own.quantities, *self.delays.values()}
                name = next(x for i in count(1) if (x := f"delay_{i}") not in taken)
            self.delays[lag] = name
        when = self.delays[lag]
        new = {graph.state(name): graph.state(name, when) for name in graph.names(node, "state")}
        return self._substituted(node, new | {graph.t: graph.add("sub", graph.t, lag)}, line)

    def _derivative(self, node: int, line: int) -> _Task:
        graph, rates = self.graph, {self.graph.nodes[self.graph.t]: self.graph.one}
        for each in list(self._states_of(node)):
            if each.value[0] != NOW:
                raise self.refusal(line, "the rate of a delayed quantity is not supported.")
            rates[each] = yield self._rate(each.value[1])
        self._spend(len(graph.needed_for([node])), line)
        try:
            return graph.derivative(node, lambda each: rates.get(each, graph.zero))
        except NotSmooth:
            message = "the rate of change of this formula is needed, but it may jump."
            raise self.refusal(line, f"{message} Write a jump as an event.") from None
