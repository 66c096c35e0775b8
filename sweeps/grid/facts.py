"""What a model declares, or what was read from its file, as plain data to show."""

import inspect
from typing import Any

import numpy as np

from sweeps.grid import fitting
from sweeps.model import Model
from sweeps.model.definition import NamedNoise, time_of
from sweeps.model.events import Event, Time


def facts(model: Model) -> dict[str, Any]:
    """A time that is a function of the parameters is given by its value at their defaults."""
    noise, description, unending = model.noise, inspect.cleandoc(model.function.__doc__ or ""), ""
    if fitting.is_from_file(model):
        from sweeps.formats.building import source_of

        source = source_of(model)
        assert source is not None
        description, unending = source.title, source.unending
    values = {**fitting.with_followers(model).params, **model.states}
    given = {*model.params, *model.states} - model.derived.keys()
    return {
        "description": description,
        "states": model.states,
        "params": model.params,
        "derived": {name: value for name, value in values.items() if name not in given},
        "signed": model.signed,
        "angles": model.angles,
        "discrete": model.discrete,
        "delays": model.delays,
        "noise": noise.kind if isinstance(noise, NamedNoise) else noise and "custom",
        "forcing_period": _time(model, model.forcing_period),
        "inputs_end": _time(model, model.inputs_end),
        "unending": unending,
        "events": [_event(model, event) for event in model.events],
        "labels": model.labels,
    }


def _time(model: Model, time: Time | None) -> float | str | None:
    if not callable(time):
        return time
    if fitting.is_from_file(model):  # whose functions need no JAX
        return float(time(model.params))
    return float(time_of(model, time, np.array(list(model.params.values()))))


def _event(model: Model, event: Event) -> dict[str, Any]:
    first, period = _time(model, event.first), _time(model, event.period)
    kinds: dict[str, dict[str, Any]] = {
        "when": {"when": "a condition is met"},
        "at": {"at": first},
        "every": {"every": period, "from": first},
    }
    sets = list(getattr(event.change, "outputs", ()))  # known without tracing only for a file
    return {**kinds[event.kind], **({"sets": sets} if sets else {})}
