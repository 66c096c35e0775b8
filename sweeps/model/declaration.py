"""The `model` decorator, and the checks of what it is given."""

import math
import reprlib
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from keyword import iskeyword
from numbers import Real
from typing import Any

import numpy as np

from sweeps.errors import InputError, refuse_traced, suggest
from sweeps.model.definition import Model, NamedNoise, all_names, declared_times
from sweeps.model.entries import Block, Shapes, blocks, entries, expand_arrays
from sweeps.model.events import Event, Time

MAX_MODEL_STATES = 256  # the monodromy matrix of a cycle takes the square of this in memory
MAX_PARAM_ENTRIES = 2 * MAX_MODEL_STATES**2


def model(
    *,
    states: Mapping[str, Any],
    params: Mapping[str, Any] | None = None,
    signed: bool | Sequence[str] = False,
    delays: Sequence[str] = (),
    history: Callable[..., Any] | None = None,
    noise: Callable[..., Any] | NamedNoise | None = None,
    forcing_period: Time | None = None,
    events: Sequence[Event] = (),
    discrete: bool = False,
    angles: Sequence[str] = (),
    inputs_end: Time | None = None,
    labels: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """Turn a function `(t, u, p)` that returns the time derivatives into a model.

    Args:
        states: Names and default initial values, each a number or an array.
        params: Names and default values, likewise.
        signed: The states (True for all) that are not populations: they may be negative and never
            go extinct.
        delays: The parameters that are delays. The function is then `(t, u, p, past)`, and
            `past.tau` is the state at `t - tau`.
        history: `history(t, u, p)` gives the states at times `t <= 0` from the initial values `u`.
            By default they are constant.
        noise: Ito noise with one Brownian motion per state: `g(t, u, p)` returns the amplitudes.
            `proportional` and `around_equilibrium` are ready-made.
        forcing_period: The parameter that holds the period of a model that depends on `t`.
        events: Jumps of the state, made by `when`, `every` and `at`.
        discrete: The function returns the next state in place of the derivatives.
        angles: The states that are taken modulo 2 pi.
        inputs_end: A time up to which the model may depend on `t` in any way.
        labels: Words or units for states, parameters and `t`, in figures and tables.

    Returns:
        A decorator that makes a `Model` of the function.

    Raises:
        InputError: A name or value is invalid, or two features cannot be used together.

    Example:
        >>> @sweeps.model(states={"x": 0.1}, params={"r": 1, "K": 10})
        ... def logistic(t, u, p):
        ...     return p.r * u.x * (1 - u.x / p.K)
        >>> logistic.name, logistic.params
        ('logistic', {'r': 1.0, 'K': 10.0})
    """

    def decorate(function: Callable[..., Any]) -> Model:
        name = getattr(function, "__name__", "model")
        state_values, state_shapes = _read_defaults(name, "states", states, MAX_MODEL_STATES)
        param_values, param_shapes = _read_defaults(name, "params", params or {}, MAX_PARAM_ENTRIES)
        shapes = state_shapes | param_shapes
        signed_names = state_values if signed is True else _normalised_names(signed or ())
        built = Model(
            name=name,
            function=function,
            states=state_values,
            params=param_values,
            signed=expand_arrays(signed_names, shapes),
            delays=_normalised_names(delays),
            history=history,
            noise=_noise_per_entry(noise, blocks(list(state_values), shapes), shapes),
            forcing_period=forcing_period,
            events=tuple(events) if isinstance(events, list | tuple) else (events,),  # type: ignore[arg-type]
            discrete=bool(discrete),
            angles=expand_arrays(_normalised_names(angles), shapes),
            inputs_end=inputs_end,
            labels=_read_labels(name, labels or {}),
            shapes=shapes,
        )
        check_declaration(built)
        return built

    return decorate


def _normalised_names(names: str | Sequence[str]) -> tuple[str, ...]:
    # Python reads identifiers in NFKC form, so `p.µ` asks for the Greek letter.
    listed = [names] if isinstance(names, str) else names
    return tuple(unicodedata.normalize("NFKC", str(name)) for name in listed)


def _read_defaults(
    name: str, keyword: str, given: Mapping[str, Any], max_entries: int
) -> tuple[dict[str, float], dict[str, tuple[int, ...]]]:
    """Check `states` or `params`, and return each entry's value and each array's shape."""
    if not isinstance(given, Mapping):
        raise InputError(
            f'{name}: {keyword}={given!r} has no values. Write {keyword}={{"name": 1.0, ...}}.'
        )
    refuse_traced(given, f"{name}: {keyword}")
    values: dict[str, float] = {}
    shapes = {}
    for key, value in zip(_normalised_names(list(given)), given.values(), strict=True):
        if not key.isidentifier() or key[0] == "_" or (keyword == "states" and iskeyword(key)):
            raise InputError(
                f'{name}: {keyword} has "{key}", which cannot be a name. '
                "Use a Python identifier that starts with a letter."
            )
        try:
            array = np.array(math.nan if np.iscomplexobj(value) else value, float)
        except (TypeError, ValueError):
            array = np.array(math.nan)
        if not (array.size and np.isfinite(array).all()):
            raise InputError(
                f"{name}: {keyword} has {key} = {reprlib.repr(value)}. Give one finite number, "
                "or an array of them whose rows have one length."
            )
        if len(values) + array.size > max_entries:
            raise InputError(
                f"{name}: with {key}, {keyword} has {len(values) + array.size:,} entries, and the "
                f"limit is {max_entries:,}. Use fewer."
            )
        values |= zip(entries(key, array.shape), array.ravel().tolist(), strict=True)
        if array.ndim:
            shapes[key] = array.shape
    return values, shapes


def _noise_per_entry(noise: Any, states: Sequence[Block], shapes: Shapes) -> Any:
    """Expand ready-made noise from one level per declared state to one per entry.

    The level of an array is a single parameter, or an array of parameters of the same shape.
    """
    if not isinstance(noise, NamedNoise) or len(noise.levels) != len(states):
        return noise
    levels: list[str | None] = []
    for level, state in zip(noise.levels, states, strict=True):
        if level is not None and shapes.get(level) == state.shape:
            levels += entries(level, state.shape)
        else:
            levels += [level] * math.prod(state.shape)
    return NamedNoise(noise.kind, tuple(levels))


def _read_labels(name: str, given: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(given, Mapping) or not all(isinstance(x, str) for x in given.values()):
        raise InputError(f'{name}: labels={reprlib.repr(given)}. Write labels={{"t": "days"}}.')
    return dict(zip(_normalised_names(list(given)), given.values(), strict=True))


def check_declaration(model: Model) -> None:
    """Raise InputError for names that are unknown, and for kinds of model that cannot be mixed."""
    if not model.states:
        raise InputError(f'{model.name}: states is empty. Write states={{"x": 1.0, ...}}.')
    if (count := len(model.states)) > MAX_MODEL_STATES:
        raise InputError(f"{model.name} has {count:,} states, and the limit is {MAX_MODEL_STATES}.")
    state_names = {block.name for block in model.state_blocks}
    for both in state_names & {block.name for block in model.param_blocks}:
        raise InputError(f'{model.name}: "{both}" is a state and a parameter. Rename one.')
    _check_events(model)
    levels = model.noise.levels if isinstance(model.noise, NamedNoise) else ()

    def check_known(keyword: str, used: Iterable[Any], known: Collection[str], which: str) -> None:
        for name in used:
            if isinstance(name, str) and name not in known:
                problem = f'{keyword} names "{name}", which {which}'
                raise InputError(f"{model.name}: {problem}. {suggest(name, known)}")

    check_known("signed", model.signed, model.states, "is not in states")
    check_known("angles", model.angles, model.states, "is not in states")
    check_known("delays", model.delays, model.params, "is not in params")
    check_known("noise", levels, model.params, "is not in params")
    for what, time, _ in declared_times(model):
        check_known(what, [time], model.params, "is not in params")
    check_known("labels", model.labels, all_names(model), "the model does not have")
    if isinstance(model.noise, NamedNoise) and len(levels) != len(model.states):
        raise InputError(
            f"{model.name}: noise names {len(levels)} levels for {count} states. "
            "Name one per state, or None for a state without noise."
        )
    if model.history is not None and not model.delays:
        raise InputError(f"{model.name}: history is given but no delay. Add delays=(...).")
    _check_supported_together(model)


def _check_events(model: Model) -> None:
    for number, event in enumerate(model.events, 1):
        if not isinstance(event, Event):
            raise InputError(
                f"{model.name}: event {number} is {reprlib.repr(event)}. Write when(condition, "
                "change), every(period, change) or at(time, change)."
            )
        if event.kind == "every" and not event.period or event.kind == "at" and event.first is None:
            what, given = ("period", event.period) if event.kind == "every" else ("time", None)
            raise InputError(
                f"{model.name}: the {what} of event {number} is {given}. Give a {what} above 0."
            )
    for what, time, is_period in declared_times(model):
        if isinstance(time, str) or callable(time):
            continue
        valid = isinstance(time, Real) and not isinstance(time, bool) and 0 <= time < math.inf
        if not valid or is_period and time == 0:
            bound = "above 0" if is_period else "of 0 or more"
            raise InputError(
                f"{model.name}: {what} is {time!r}. Give a number {bound}, or a parameter's name."
            )


def _check_supported_together(model: Model) -> None:
    def refuse(first: str, second: str, fix: str) -> None:
        raise InputError(f"{model.name}: {first} together with {second} is not supported. {fix}.")

    needs_continuous_time = {
        "events": model.events,
        "delays": model.delays,
        "noise": model.noise is not None,
        "forcing_period": model.forcing_period is not None,
        "inputs_end": model.inputs_end is not None,
    }
    for name, is_used in needs_continuous_time.items():
        if model.discrete and is_used:
            refuse("discrete=True", name, "Write it into the map, with further states if need be")
    if model.noise is None:
        return
    if any(event.kind == "when" for event in model.events):
        refuse("noise", "a `when` event", "Use `every` or `at`, or drop the noise")
    if model.angles:
        refuse("noise", "angles", "Make the cosine and the sine two states")
    if getattr(model.noise, "kind", "") == "around_equilibrium":
        for name in ("events", "inputs_end"):
            if needs_continuous_time[name]:
                refuse("around_equilibrium noise", name, "Write the noise as a function")
