"""From a description to a model, and from that to the model that one grid needs."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from sweeps.formats import signs
from sweeps.formats.description import Description, refusal
from sweeps.formats.equations import Equations, resolve
from sweeps.formats.formulas import Formulas
from sweeps.formats.inputs import as_time, inputs
from sweeps.formats.triggers import Firing, firings
from sweeps.model import Model
from sweeps.model.declaration import check_declaration
from sweeps.model.events import Event, Time

MOST_WARNINGS = 20  # that are shown for one file


@dataclass(frozen=True, eq=False)
class Source:
    """What a model keeps of its file."""

    equations: Equations  # before they are settled
    title: str
    warnings: tuple[str, ...]
    unending: str = ""  # where it depends on t in a way that neither ends nor repeats


@dataclass(frozen=True, eq=False, repr=False)
class Rates(Formulas):
    """The function of a model that was read from a file."""

    source: Source


def source_of(model: Model) -> Source | None:
    """None for a model that was written in Python, and for a snapshot."""
    return model.function.source if isinstance(model.function, Rates) else None


def build(description: Description, name: str) -> Model:
    """The model. Gives the description's warnings, once it is known to be readable."""
    source = Source(resolve(description), description.title, tuple(description.warnings))
    model = _model(source, source.equations.settled(), name)
    for warning in source.warnings[:MOST_WARNINGS]:
        warnings.warn(warning, stacklevel=2)
    if more := source.warnings[MOST_WARNINGS:]:
        warnings.warn(f"{description.place} has {len(more):,} more warnings.", stacklevel=2)
    return model


def followers(model: Model) -> dict[str, float]:
    """The values of the parameters that are formulas unless a grid gives them one."""
    source = source_of(model)
    own = source.equations.followers if source else ()
    return {name: source.equations.defaults[name] for name in own if source}


def used_params(model: Model) -> set[str]:
    """The parameters on which the rates, the noise or the jumps of a file's model depend."""
    parts = model.function, model.noise, *(x for e in model.events for x in (e.change, e.condition))
    steps = (step for part in parts if isinstance(part, Formulas) for step in part.steps)
    return {*model.delays, *(step.value for step in steps if step.op == "param")}


def follower_as_time(model: Model, name: str) -> Time:
    """A parameter as a time: by its name, or else by the formula that it follows."""
    source = source_of(model)
    if source is None or name in model.params:
        return name
    equations = source.equations.settled(model.params.keys() & set(source.equations.followers))
    return as_time(equations, equations.inlined[name])


def fitted(model: Model, ranges: signs.Ranges, end: float | str | None = None) -> Model:
    """The model for a grid that gives these states and parameters values in these ranges.

    Inputs that neither end nor repeat are held still from the time `end`, if there is one.
    """
    source = source_of(model)
    if source is None:
        return model
    whole = source.equations
    # A value that is the default changes nothing, unless it stands in for a formula.
    ranges = {
        name: ends
        for name, ends in ranges.items()
        if ends != (whole.defaults[name],) * 2 or whole.graph.is_formula(whole.starts[name])
    }
    end = end if source.unending else None
    if not ranges and end is None:
        return model
    equations = whole.settled(ranges)
    reshaped = (tuple(equations.rates), equations.params) != (
        tuple(model.states),
        tuple(model.params),
    )
    counts = any(name in ranges for jump in whole.jumps for name in jump.values)
    own = (
        _model(source, equations, model.name, end)
        if reshaped or counts or end is not None
        else model
    )
    signed = {*own.signed, *signs.signed(equations, ranges, own.angles)} - {*own.angles}
    if signed == set(own.signed):
        return own
    return replace(own, signed=tuple(name for name in own.states if name in signed))


def _held(
    equations: Equations, events: list[Firing], end: float | str
) -> tuple[Equations, list[Firing]]:
    """With the clock stopped at a time, and so with no periodic event after it."""
    graph = equations.graph
    last = (
        equations.inlined.get(end, graph.param(end))
        if isinstance(end, str)
        else graph.constant(end)
    )
    clock, over = graph.add("min", graph.t, last), graph.add("lt", last, graph.t)

    def each(nodes: Mapping[str, int]) -> dict[str, int]:
        return {name: graph.at_time(node, clock) for name, node in nodes.items()}

    def held(event: Firing) -> Firing:
        values = each(event.values)
        if event.kind == "every":
            values = {k: graph.where(over, graph.state(k), x) for k, x in values.items()}
        condition = event.condition and graph.at_time(event.condition, clock)
        return event if event.kind == "at" else event._replace(values=values, condition=condition)

    stopped = replace(equations, rates=each(equations.rates), noise=each(equations.noise))
    return stopped, list(map(held, events))


def _model(
    source: Source, equations: Equations, name: str, end: float | str | None = None
) -> Model:
    events = firings(equations)
    if end is not None:
        equations, events = _held(equations, events, end)
    graph, states, defaults = equations.graph, equations.rates, equations.defaults
    formulas, time = partial(Formulas.of, equations), partial(as_time, equations)
    lines = {
        node: equations.lines.get(state, 0)
        for state, node in (*states.items(), *equations.noise.items())
    }
    for event in events:
        if event.kind != "at":
            own = [*event.values.values(), *[event.condition] * (event.kind == "when")]
            lines |= {node: event.line for node in own if node is not None}
    timing = inputs(equations, list(lines))
    for node in timing.unending[:1]:
        message = "this depends on t in a way that neither ends nor repeats"
        source = replace(source, unending=str(refusal(equations.place, lines[node], message)))
    read = [*lines, *(x for event in events for x in event.values.values())]
    angles = signs.angles(equations, read)
    rates = formulas(list(states.values()))

    def declared(event: Firing) -> Event:
        first, period = (None if x is None else time(x) for x in (event.first, event.period))
        condition = None if event.condition is None else formulas(event.condition)
        first = period if event.first == event.period else first
        return Event(event.kind, formulas(event.values), condition, first, period)

    noise = [equations.noise.get(state, graph.zero) for state in states]
    history = [equations.history.get(state, graph.state(state)) for state in states]
    names = {"t", *states, *equations.params}
    model = Model(
        name=name,
        function=Rates(rates.steps, rates.outputs, source),
        states={state: defaults[state] for state in states},
        params={param: defaults[param] for param in equations.params},
        signed=tuple(x for x in signs.signed(equations, {}, angles) if x not in angles),
        delays=equations.delays,
        history=formulas(history) if equations.history else None,
        noise=formulas(noise) if equations.noise else None,
        forcing_period=timing.forcing_period,
        events=tuple(map(declared, events)),
        discrete=equations.discrete,
        angles=angles,
        inputs_end=timing.inputs_end,
        labels={key: text for key, text in equations.labels.items() if key in names},
        derived={
            x: formulas(node) for x, node in equations.starts.items() if graph.is_formula(node)
        },
    )
    check_declaration(replace(model, name=equations.place))
    return model
