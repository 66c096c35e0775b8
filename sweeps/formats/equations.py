"""Resolving a description into one expression graph, with names looked up and calls inlined."""

import math
from collections.abc import Collection, Generator, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from itertools import count
from typing import NamedTuple, TypeAlias

from sweeps.dynamics.graph import Node
from sweeps.errors import InputError, suggest
from sweeps.formats import limits
from sweeps.formats.algebra import BEFORE, NOW, TRIGGERED, Algebra, NotSmooth
from sweeps.formats.description import ARITIES, Description, Expression, FileEvent
from sweeps.formats.errors import advice_for_undefined, file_error
from sweeps.model.declaration import MAX_MODEL_STATES

# Formulas nest deeper than Python's stack allows, so recursion goes through a trampoline: a task
# yields each task that it would call, is sent that task's node, and returns a node itself.
_Task: TypeAlias = Generator["_Task", int, int]


class FileJump(NamedTuple):
    """An event in nodes. The new `values` of states are formulas of the states just before it.

    `queued_values` replace them if other events have fired first at the same time. Those formulas
    read the states from before all such events as `TRIGGERED`.
    """

    trigger: int
    values: Mapping[str, int]
    queued_values: Mapping[str, int]
    at_start: bool
    line: int
    persistent: bool


@dataclass(frozen=True, eq=False)
class FileEquations:
    """A model file's formulas, as nodes of `graph`. Being flat, they pickle at any depth."""

    graph: Algebra
    place: str
    rates: Mapping[str, int]  # of each state, in order
    params: tuple[str, ...]
    starts: Mapping[str, int]  # initial values of states and parameters, in order of dependence
    defaults: Mapping[str, float]  # what `starts` evaluate to
    delays: tuple[str, ...]
    noise: Mapping[str, int]
    history: Mapping[str, int]
    jumps: tuple[FileJump, ...]
    discrete: bool
    amounts: frozenset[str]
    angles: frozenset[str]
    labels: Mapping[str, str]
    lines: Mapping[str, int]
    set_by_grid: frozenset[str] = frozenset()  # the argument of `inline_derived`
    inlined: Mapping[str, int] = field(default_factory=dict)  # the formulas that it substituted

    @property
    def derived_params(self) -> list[str]:
        """The parameters that are formulas of other names, or whose value is not finite."""
        formulas = {name for name, node in self.starts.items() if self.graph.has_inputs(node)}
        not_finite = {name for name, value in self.defaults.items() if not math.isfinite(value)}
        derived = (formulas | not_finite).difference(self.delays)
        return [name for name in self.params if name in derived]

    def inline_derived(self, set_by_grid: Collection[str] = ()) -> "FileEquations":
        """Substitute each derived parameter's formula for it, so that every analysis respects it.

        A derived parameter that is `set_by_grid` becomes an ordinary one. One that depends on a
        state that the grid sets becomes a constant state, to remember that initial value.
        """
        graph, derived = self.graph.copy(), set(self.derived_params)
        at_start: dict[int, int] = {}  # each name's initial value, in terms of ordinary parameters
        inlined: dict[int, int] = {}
        starts, rates, varies_with_start = {}, dict(self.rates), set[str]()
        for name, formula in self.starts.items():
            is_state = name in rates
            symbol = graph.state(name) if is_state else graph.param(name)
            if name in set_by_grid:
                formula = graph.constant(self.defaults[name])
            used = graph.names(formula, "state") + graph.names(formula, "param")
            if is_state and name in set_by_grid or varies_with_start.intersection(used):
                varies_with_start.add(name)
            is_derived = name in derived and name not in set_by_grid
            if is_state or is_derived:
                at_start[symbol] = graph.substitute([formula], at_start)[0]
            if is_derived and name not in varies_with_start:
                inlined[symbol] = at_start[symbol]
                continue
            starts[name] = graph.substitute([formula], inlined)[0]
            if is_derived:
                inlined[symbol] = graph.state(name)
                rates[name] = symbol if self.discrete else graph.zero

        def inline(nodes: Mapping[str, int]) -> dict[str, int]:
            return dict(zip(nodes, graph.substitute(list(nodes.values()), inlined), strict=True))

        return replace(
            self,
            graph=graph,
            set_by_grid=frozenset(set_by_grid),
            inlined={graph.nodes[symbol].value: formula for symbol, formula in inlined.items()},
            rates=inline(rates),
            params=tuple(name for name in self.params if name in starts and name not in rates),
            starts=starts,
            noise=inline(self.noise),
            history=inline(self.history),
            jumps=tuple(
                jump._replace(
                    trigger=graph.substitute([jump.trigger], inlined)[0],
                    values=inline(jump.values),
                    queued_values=inline(jump.queued_values),
                )
                for jump in self.jumps
            ),
        )


class Resolver:
    """Translates expressions into nodes, and counts its operations to bound the work on a file."""

    def __init__(self, description: Description) -> None:
        self.file, self.graph = description, Algebra()
        assigned = {name for event in description.events for step in event.steps for name in step}
        self.states = description.states | {
            name: formula for name, formula in description.params.items() if name in assigned
        }
        self.params = {k: v for k, v in description.params.items() if k not in self.states}
        self.resolved: dict[tuple, int] = {}  # the node of each quantity, rate and call
        self.in_progress: dict[tuple, None] = {}  # those being resolved, outermost first
        self.delays: dict[int, str] = {}  # the parameter that stands for each delay's length
        self.operations = 0

    def line_of(self, name: str) -> int:
        return self.file.lines.get(name, 0)

    def error(self, line: int, message: str) -> InputError:
        return file_error(self.file.place, line, message)

    def equations(self) -> FileEquations:
        """Resolve the file. Raises InputError for unknown names, cycles and exceeded limits."""
        file, graph = self.file, self.graph
        self._check_counts()
        rates = {name: self._run(self._rate(name)) for name in self.states}
        noise, history = (
            {name: self._undelayed(x, self.line_of(name), what) for name, x in formulas.items()}
            for what, formulas in (("noise", file.noise), ("a history", file.history))
        )
        jumps = tuple(map(self._jump, file.events))
        symbols = self.states | self.params
        starts = {name: self._initial_value(name, formula) for name, formula in symbols.items()}
        used = {when for rate in rates.values() for when, _ in self._states_of(rate)}
        delays = {name: lag for lag, name in self.delays.items() if name in used}
        starts |= {name: lag for name, lag in delays.items() if name not in starts}
        starts = {name: starts[name] for name in self._dependency_order(starts)}
        defaults: dict[str, float] = {}
        for name, formula in starts.items():
            defaults[name] = value = graph.value(formula, defaults) + 0.0  # turns -0.0 into 0.0
            if not math.isfinite(value) and (name in rates or name in delays):
                message = f"{name} starts at {value}. Give it a finite value."
                raise self.error(self.line_of(name), message)
        if file.stratonovich:
            for name, amplitude in noise.items():
                rates[name] = graph.add("add", rates[name], self._ito_drift(name, amplitude))
        return FileEquations(
            graph=graph,
            place=file.place,
            rates=rates,
            params=tuple(dict.fromkeys([*self.params, *delays])),
            starts=starts,
            defaults=defaults,
            delays=tuple(delays),
            noise=noise if set(noise.values()) - {graph.zero} else {},
            history=history if delays else {},
            jumps=jumps,
            discrete=file.discrete,
            amounts=frozenset(file.amounts),
            angles=frozenset(file.angles),
            labels=file.labels,
            lines=file.lines,
        )

    def _ito_drift(self, name: str, amplitude: int) -> int:
        """The drift g g' / 2 = (g²)' / 4 that converts a state's Stratonovich noise g to Ito's.

        Each Brownian motion drives one state, so only the derivative by that state enters.
        """
        graph, state = self.graph, Node("state", value=(NOW, name))
        if state not in graph.inputs(amplitude):
            return graph.zero
        square = graph.square(amplitude)
        try:
            slope = graph.derivative(
                square, lambda x: graph.constant(x == state), between_jumps=True
            )
        except NotSmooth:
            message = f"the noise of {name} is Stratonovich's, and its derivative is not known."
            raise self.error(self.line_of(name), f"{message} Write it without lgamma.") from None
        return graph.add("mul", graph.constant(0.25), slope)

    def _check_counts(self) -> None:
        if not self.states:
            raise self.error(0, "it has no state. Add a reaction or a differential equation.")
        for what, size, limit in (
            ("states", len(self.states), MAX_MODEL_STATES),
            ("parameters", len(self.params), limits.MAX_FILE_PARAMS),
            ("events", len(self.file.events), limits.MAX_FILE_EVENTS),
        ):
            if size > limit:
                raise self.error(0, f"it has {size:,} {what}, and the limit is {limit:,}.")

    def _states_of(self, node: int) -> list[tuple[str, str]]:
        """The states that a node reads, each as when it is read and its name."""
        return [each.value for each in self.graph.inputs(node) if each.op == "state"]

    def _undelayed(self, formula: Expression, line: int, what: str) -> int:
        """Resolve a formula in which delays are not allowed. `what` names it in the error."""
        node = self._run(self._node(formula, {}, line))
        if any(when not in (NOW, BEFORE) for when, _ in self._states_of(node)):
            raise self.error(formula.line or line, f"a delay in {what} is not supported.")
        return node

    def _initial_value(self, name: str, formula: Expression) -> int:
        """Resolve a formula at t = 0, where a delayed state also has its initial value."""
        graph, node = self.graph, self._run(self._node(formula, {}, self.line_of(name)))
        new = {graph.state(x, when): graph.state(x) for when, x in self._states_of(node)}
        return self._substitute(node, new | {graph.t: graph.zero}, formula.line)

    def _dependency_order(self, starts: Mapping[str, int]) -> list[str]:
        names = self.graph.names
        uses = {name: names(node, "state") + names(node, "param") for name, node in starts.items()}
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            raise self._cycle_error(error.args[1][::-1], "initial values") from None

    def _cycle_error(self, names: list[str], what: str) -> InputError:
        path = " -> ".join(names if len(names) < 12 else [*names[:10], "...", names[-1]])
        message = f"these {what} are defined by each other: {path}. Give one of them a value."
        return self.error(self.line_of(names[0]), message)

    def _jump(self, event: FileEvent) -> FileJump:
        """Compose an event's steps into one simultaneous assignment."""
        graph, values, queued = self.graph, dict[str, int](), dict[str, int]()
        for index, step in enumerate(event.steps):
            for name in step.keys() - self.states.keys():
                message = f'the event sets "{name}", which is no state or parameter.'
                raise self.error(event.line, f"{message} {suggest(name, self.states)}")
            new = {graph.state(name): node for name, node in values.items()}
            new_if_queued = {graph.state(name): node for name, node in queued.items()}
            for name, formula in step.items():
                node = self._undelayed(formula, event.line, "an event")
                for when, other in self._states_of(node):
                    state = graph.state(other, when)
                    if when == BEFORE:
                        new[state] = new_if_queued[state] = graph.state(other)
                    elif index == 0 and event.from_trigger_time:
                        new_if_queued[state] = graph.state(other, TRIGGERED)
                values[name] = self._substitute(node, new, event.line)
                queued[name] = graph.substitute([node], new_if_queued)[0]
        trigger = graph.truth(self._undelayed(event.trigger, event.line, "an event"))
        return FileJump(
            trigger,
            values,
            queued,
            at_start=event.at_start,
            line=event.line,
            persistent=event.persistent,
        )

    def _substitute(self, node: int, new: Mapping[int, int], line: int) -> int:
        self._count(len(self.graph.needed_for([node])), line)
        return self.graph.substitute([node], new)[0]

    def _count(self, operations: int, line: int) -> None:
        self.operations += operations
        if self.operations > limits.MAX_FILE_OPERATIONS:
            message = "with their functions written out, the formulas are too long."
            fix = f"The limit is {limits.MAX_FILE_OPERATIONS:,} operations."
            raise self.error(line, f"{message} {fix}")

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

    def _memoized(self, key: tuple[str, str], args: tuple[int, ...], task: _Task) -> _Task:
        """Resolve a quantity, a rate or a call only once, and refuse it if it refers to itself."""
        if (key, args) not in self.resolved:
            if key in self.in_progress:
                names = [name for _, name in self.in_progress]
                first = list(self.in_progress).index(key)
                raise self._cycle_error([*names[first:], key[1]], "formulas")
            self.in_progress[key] = None
            self.resolved[key, args] = yield task
            del self.in_progress[key]
        return self.resolved[key, args]

    def _rate(self, name: str) -> _Task:
        if name not in self.file.rates:
            return self.graph.state(name) if self.file.discrete else self.graph.zero
        task = self._node(self.file.rates[name], {}, self.line_of(name))
        return (yield self._memoized(("rate", name), (), task))

    def _node(self, formula: Expression, scope: Mapping[str, int], line: int) -> _Task:
        """Resolve a formula. `scope` holds the arguments of the function whose body it is in."""
        graph, (op, parts, value, _) = self.graph, formula
        line, args = formula.line or line, []
        for part in parts:
            args.append((yield self._node(part, scope, line)))
        if op == "number":
            node = graph.constant(float(value))
        elif op == "time":
            node = graph.t
        elif op == "name":
            node = scope[str(value)] if value in scope else (yield self._lookup(str(value), line))
        elif op == "call":
            node = yield self._inline_call(str(value), tuple(args), line)
        elif ARITIES[op] not in (None, len(args)) or op in ("min", "max") and not args:
            wanted = ARITIES[op] or 1
            message = f"{op} takes {wanted} argument{'s' * (wanted > 1)}, and has {len(args)}."
            raise self.error(line, message)
        elif op == "delay":
            node = self._delayed(args[0], args[1], line)
        elif op == "rate":
            node = yield self._derivative(args[0], line)
        elif op == "before":
            names = graph.names(args[0], "state")
            new = {graph.state(name): graph.state(name, BEFORE) for name in names}
            node = self._substitute(args[0], new, line)
        else:
            node = graph.operation(op, args)
        self._count(1, line)
        return node

    def _lookup(self, name: str, line: int) -> _Task:
        file = self.file
        if name in self.states:
            return self.graph.state(name)
        if name in self.params:
            return self.graph.param(name)
        if name in file.quantities:
            task = self._node(file.quantities[name], {}, self.line_of(name))
            return (yield self._memoized(("quantity", name), (), task))
        if name in file.lines and name not in file.functions:
            raise self.error(file.lines[name] or line, f'"{name}" has no value. Give it one.')
        fix = advice_for_undefined(name, [*self.states, *self.params, *file.quantities])
        raise self.error(line, f'"{name}" is not defined. {fix}')

    def _inline_call(self, name: str, args: tuple[int, ...], line: int) -> _Task:
        if name not in self.file.functions:
            fix = suggest(name, self.file.functions) if self.file.functions else "Define it."
            raise self.error(line, f'there is no function "{name}". {fix}')
        arguments, body = self.file.functions[name]
        if len(arguments) != len(args):
            wanted = f"{len(arguments)} argument{'s' * (len(arguments) != 1)}"
            raise self.error(line, f"{name} takes {wanted}, and is given {len(args)}.")
        task = self._node(body, dict(zip(arguments, args, strict=True)), line)
        return (yield self._memoized(("call", name), args, task))

    def _delayed(self, node: int, lag: int, line: int) -> int:
        """Rewrite a formula to its value `lag` ago. A lag that is no plain parameter gets one."""
        graph = self.graph
        if not graph.is_fixed(lag):
            message = "a delay that changes with time or with a state is not supported."
            raise self.error(line, f"{message} Make it a number or a parameter.")
        if any(when != NOW for when, _ in self._states_of(node)):
            raise self.error(line, "a delay inside a delay is not supported. Add their lengths.")
        if lag == graph.zero:
            return node
        if lag not in self.delays:
            op, _, name = graph.nodes[lag]
            if op != "param" or self.params[name].op != "number":
                taken = {*self.states, *self.params, *self.file.quantities, *self.delays.values()}
                name = next(x for i in count(1) if (x := f"delay_{i}") not in taken)
            self.delays[lag] = name
        when = self.delays[lag]
        new = {graph.state(name): graph.state(name, when) for name in graph.names(node, "state")}
        return self._substitute(node, new | {graph.t: graph.add("sub", graph.t, lag)}, line)

    def _derivative(self, node: int, line: int) -> _Task:
        """The time derivative of a formula along the solution."""
        graph, rates = self.graph, {self.graph.nodes[self.graph.t]: self.graph.one}
        for when, name in self._states_of(node):
            if when != NOW:
                raise self.error(line, "the rate of a delayed quantity is not supported.")
            rates[Node("state", value=(NOW, name))] = yield self._rate(name)
        self._count(len(graph.needed_for([node])), line)
        try:
            return graph.derivative(node, lambda each: rates.get(each, graph.zero))
        except NotSmooth:
            message = "the rate of change of this formula is needed, but it may jump."
            raise self.error(line, f"{message} Write a jump as an event.") from None
