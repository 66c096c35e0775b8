"""A summary of what a model declares, or of what was inferred from its file, as plain data."""

import inspect
from typing import Any

import numpy as np

from sweeps.grid import specialisation
from sweeps.model import Model
from sweeps.model.definition import NamedNoise, evaluate_time
from sweeps.model.events import Event, Time


def summarise_model(model: Model) -> dict[str, Any]:
    """Summarise a model. A time that depends on the parameters is given at their defaults."""
    noise, description, unending = model.noise, inspect.cleandoc(model.function.__doc__ or ""), ""
    if source := specialisation.file_source(model):
        description, unending = source.title, source.unending
    values = {**specialisation.with_followers(model).params, **model.states}
    independent = {*model.params, *model.states} - model.derived.keys()
    return {
        "description": description,
        "states": model.states,
        "params": model.params,
        "derived": {name: value for name, value in values.items() if name not in independent},
        "signed": model.signed,
        "angles": model.angles,
        "discrete": model.discrete,
        "delays": model.delays,
        "noise": noise.kind if isinstance(noise, NamedNoise) else noise and "custom",
        "forcing_period": _plain_time(model, model.forcing_period),
        "inputs_end": _plain_time(model, model.inputs_end),
        "unending": unending,
        "events": [_plain_event(model, event) for event in model.events],
        "labels": model.labels,
    }


def _plain_time(model: Model, time: Time | None) -> float | str | None:
    if not callable(time):
        return time
    if specialisation.file_source(model):  # such functions can be evaluated without JAX
        return float(time(model.params))
    return float(evaluate_time(model, time, np.array(list(model.params.values()))))


def _plain_event(model: Model, event: Event) -> dict[str, Any]:
    first, period = _plain_time(model, event.first), _plain_time(model, event.period)
    timing_by_kind: dict[str, dict[str, Any]] = {
        "when": {"when": "a condition is met"},
        "at": {"at": first},
        "every": {"every": period, "from": first},
    }
    sets = list(getattr(event.change, "outputs", ()))  # only a model file lists them untraced
    return {**timing_by_kind[event.kind], **({"sets": sets} if sets else {})}
