"""Building a model from a file's description, and adapting it to the values that a grid sets."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from sweeps.formats import signs
from sweeps.formats.description import Description
from sweeps.formats.equations import FileEquations, Resolver
from sweeps.formats.errors import located
from sweeps.formats.formulas import Formulas
from sweeps.formats.inputs import as_time, infer_forcing
from sweeps.formats.triggers import GraphEvent, classify_events
from sweeps.model import Model
from sweeps.model.declaration import check_declaration
from sweeps.model.events import Event, Time

MAX_SHOWN_WARNINGS = 20  # for one file


@dataclass(frozen=True, eq=False)
class ModelSource:
    """What a model keeps of its file."""

    equations: FileEquations  # before derived parameters are inlined
    title: str
    warnings: tuple[str, ...]
    unending: str = ""  # a message, if the model depends on t in a way that never ends or repeats


@dataclass(frozen=True, eq=False, repr=False)
class FileRates(Formulas):
    """The right-hand side of a model that was read from a file."""

    source: ModelSource


def source_of(model: Model) -> ModelSource | None:
    """The file behind a model. A model that was written in Python has none, nor has a snapshot."""
    return model.function.source if isinstance(model.function, FileRates) else None


def build(description: Description, name: str) -> Model:
    """Build the model, and only if that succeeds, issue the description's warnings."""
    equations = Resolver(description).equations()
    source = ModelSource(equations, description.title, tuple(description.warnings))
    model = _make_model(source, equations.inline_derived(), name)
    for warning in description.warnings[:MAX_SHOWN_WARNINGS]:
        warnings.warn(warning, stacklevel=2)
    if more := description.warnings[MAX_SHOWN_WARNINGS:]:
        warnings.warn(f"{description.place} has {len(more):,} more warnings.", stacklevel=2)
    return model


def used_params(model: Model) -> set[str]:
    """The parameters on which the rates, the noise or the jumps of a file's model depend."""
    parts = model.function, model.noise, *(x for e in model.events for x in (e.change, e.condition))
    steps = (step for part in parts if isinstance(part, Formulas) for step in part.steps)
    return {*model.delays, *(step.value for step in steps if step.op == "param")}


def param_as_time(model: Model, source: ModelSource, name: str) -> Time:
    """The time that a parameter stands for: its name, or its formula if it is derived."""
    if name in model.params:
        return name
    set_by_grid = model.params.keys() & set(source.equations.derived_params)
    equations = source.equations.inline_derived(set_by_grid)
    return as_time(equations, equations.inlined[name])


def adapt_to_grid(
    model: Model, source: ModelSource, ranges: signs.Ranges, end: float | str | None
) -> Model:
    """Adapt a file's model to a grid that gives states and parameters values in these ranges.

    Inputs that neither end nor repeat are held constant from the time `end`, if there is one.
    """
    original = source.equations
    # A value that is the default changes nothing, unless it stands in for a formula.
    ranges = {
        name: ends
        for name, ends in ranges.items()
        if ends != (original.defaults[name],) * 2
        or original.graph.has_inputs(original.starts[name])
    }
    end = end if source.unending else None
    if not ranges and end is None:
        return model
    equations = original.inline_derived(ranges)
    same_names = (tuple(equations.rates), equations.params) == ((*model.states,), (*model.params,))
    sets_jumping_state = any(name in ranges for jump in original.jumps for name in jump.values)
    if not same_names or sets_jumping_state or end is not None:
        model = _make_model(source, equations, model.name, end)
    signed = {*model.signed, *signs.signed_states(equations, ranges, model.angles)}
    signed -= {*model.angles}
    if signed == set(model.signed):
        return model
    return replace(model, signed=tuple(name for name in model.states if name in signed))


def _freeze_inputs(
    equations: FileEquations, events: list[GraphEvent], end: float | str
) -> tuple[FileEquations, list[GraphEvent]]:
    """Replace t by min(t, end) in the equations and events, and stop periodic events at `end`."""
    graph = equations.graph
    if isinstance(end, str):
        last = equations.inlined.get(end, graph.param(end))
    else:
        last = graph.constant(end)
    clock, is_over = graph.add("min", graph.t, last), graph.add("lt", last, graph.t)

    def with_clock(nodes: Mapping[str, int]) -> dict[str, int]:
        return {name: graph.at_time(node, clock) for name, node in nodes.items()}

    def freeze(event: GraphEvent) -> GraphEvent:
        values = with_clock(event.values)
        if event.kind == "every":
            values = {k: graph.where(is_over, graph.state(k), x) for k, x in values.items()}
        condition = event.condition and graph.at_time(event.condition, clock)
        return event if event.kind == "at" else event._replace(values=values, condition=condition)

    rates, noise = with_clock(equations.rates), with_clock(equations.noise)
    return replace(equations, rates=rates, noise=noise), list(map(freeze, events))


def _make_model(
    source: ModelSource, equations: FileEquations, name: str, end: float | str | None = None
) -> Model:
    events = classify_events(equations)
    if end is not None:
        equations, events = _freeze_inputs(equations, events, end)
    graph, states, defaults = equations.graph, equations.rates, equations.defaults
    formulas, time = partial(Formulas.of, equations), partial(as_time, equations)
    # The formulas that decide the long run, each with its line in the file.
    by_state = *states.items(), *equations.noise.items()
    lines = {node: equations.lines.get(state, 0) for state, node in by_state}
    for event in events:
        if event.kind != "at":  # a single event has no bearing on the long run
            lines |= dict.fromkeys(event.values.values(), event.line)
            if event.condition is not None:
                lines[event.condition] = event.line
    forcing = infer_forcing(equations, list(lines))
    if forcing.unending:
        message = "this depends on t in a way that neither ends nor repeats"
        line = lines[forcing.unending[0]]
        source = replace(source, unending=located(equations.place, line, message))
    used_nodes = [*lines, *(x for event in events for x in event.values.values())]
    angles = signs.angle_states(equations, used_nodes)
    rates = formulas(list(states.values()))

    def to_event(event: GraphEvent) -> Event:
        first, period = (None if x is None else time(x) for x in (event.first, event.period))
        condition = None if event.condition is None else formulas(event.condition)
        first = period if event.first == event.period else first
        return Event(event.kind, formulas(event.values), condition, first=first, period=period)

    noise = [equations.noise.get(state, graph.zero) for state in states]
    history = [equations.history.get(state, graph.state(state)) for state in states]
    derived = {x: formulas(node) for x, node in equations.starts.items() if graph.has_inputs(node)}
    names = {"t", *states, *equations.params}
    model = Model(
        name=name,
        function=FileRates(rates.steps, rates.outputs, source),
        states={state: defaults[state] for state in states},
        params={param: defaults[param] for param in equations.params},
        signed=tuple(x for x in signs.signed_states(equations, {}, angles) if x not in angles),
        delays=equations.delays,
        history=formulas(history) if equations.history else None,
        noise=formulas(noise) if equations.noise else None,
        forcing_period=forcing.forcing_period,
        events=tuple(map(to_event, events)),
        discrete=equations.discrete,
        angles=angles,
        inputs_end=forcing.inputs_end,
        labels={key: text for key, text in equations.labels.items() if key in names},
        derived=derived,
    )
    check_declaration(replace(model, name=equations.place))
    return model
