"""Snapshots: copies of a model in which every function has been replaced by its recorded tape.

No later change to a global or a closure can alter what a snapshot computes. Compiled code is cached
per model object, which is safe because two snapshots are the same object only if they compute the
same thing.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp

from sweeps.model.definition import Model, NamedNoise
from sweeps.model.events import Event
from sweeps.model.tape import Tape, digest_of

Role = Literal["function", "noise", "history", "change", "condition", "initial value", "time"]

_lock = threading.Lock()
_snapshots: WeakValueDictionary[str, Model] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class TapedFunction:
    """A tape that is called like the model's function from which it was recorded.

    The tape's inputs are t, the states, the parameters and the delayed states, where an array is
    one input. The tape of a time has only the parameters.
    """

    tape: Tape
    params: tuple[str, ...]
    delays: tuple[str, ...]
    original: Callable[..., Any] | None  # kept only if the tape's hash cannot vouch for it
    role: Role = "function"

    def __call__(self, *args: Any) -> Any:
        if self.role == "time":
            inputs = [args[0][name] for name in self.params]
        else:
            t, u, p, *past = args
            lagged = (value for name in self.delays for value in past[0][name])
            inputs = [t, *u, *(p[name] for name in self.params), *lagged]
        pairs = zip(inputs, self.tape.inputs, strict=True)
        values = self.tape(*(_as_dtype(value, wanted.dtype) for value, wanted in pairs))
        return values[0] if self.role in ("time", "condition", "initial value") else tuple(values)


class ModelFunction(NamedTuple):
    """One of the functions of a model."""

    function: Any
    role: Role
    subject: str  # its name in a message, such as "the history function of fear"


def _as_dtype(value: Any, dtype: Any) -> jax.Array:
    matches = isinstance(value, jax.Array) and value.dtype == dtype
    return value if matches else jnp.asarray(value, dtype)


def map_functions(model: Model, transform: Callable[[Any, Role, str], Any]) -> Model:
    """The model with `transform(function, role, subject)` in place of each of its functions."""

    def optional(part: Any, role: Role, what: str) -> Any:
        if part is None or isinstance(part, NamedNoise) or role == "time" and not callable(part):
            return part
        return transform(part, role, f"{what} of {model.name}")

    def map_event(event: Event, which: str) -> Event:
        condition = event.condition
        if event.kind == "when":
            condition = transform(condition, "condition", f"the condition {which} of {model.name}")
        change = transform(event.change, "change", f"the change {which} of {model.name}")
        first = period = optional(event.period, "time", f"the period {which}")
        if event.first is not event.period:
            first = optional(event.first, "time", f"the time {which}")
        return replace(event, condition=condition, change=change, first=first, period=period)

    return replace(
        model,
        function=transform(model.function, "function", model.name),
        noise=optional(model.noise, "noise", "the noise function"),
        history=optional(model.history, "history", "the history function"),
        forcing_period=optional(model.forcing_period, "time", "the forcing period"),
        inputs_end=optional(model.inputs_end, "time", "inputs_end"),
        events=tuple(map_event(event, f"of event {i}") for i, event in enumerate(model.events, 1)),
        derived={
            name: transform(value, "initial value", f"the initial value of {name} in {model.name}")
            for name, value in model.derived.items()
        },
    )


def list_functions(model: Model) -> list[ModelFunction]:
    listed: list[ModelFunction] = []
    map_functions(model, lambda *fields: listed.append(ModelFunction(*fields)))
    return listed


def is_snapshot(model: Model) -> bool:
    """Whether none of the model's functions is still the user's code."""
    return all(isinstance(part.function, TapedFunction) for part in list_functions(model))


def trace_hash(snapshot: Model) -> str:
    """A hash of what a snapshot computes. Its name and defaults are left to the stored grid."""
    hashed = map_functions(snapshot, lambda function, *_: function.tape.digest)
    # These count only if one of them is set, which keeps the hashes of models without them.
    extras = hashed.events, hashed.discrete, hashed.angles, hashed.inputs_end, dict(hashed.derived)
    return digest_of(
        [hashed.function, hashed.noise, hashed.history],
        list(hashed.states),
        list(hashed.params),
        hashed.populations,
        hashed.delays,
        hashed.forcing_period,
        *(extras if any(extras) else ()),
    )


def unhashable_part(snapshot: Model) -> str:
    """The name of something in the snapshot that cannot be hashed, such as a callback; or ""."""
    functions = (part.function for part in list_functions(snapshot))
    tapes = (function.tape for function in functions if isinstance(function, TapedFunction))
    return next((tape.doubt for tape in tapes if tape.doubt), "")


def identity(snapshot: Model) -> str:
    """A hash of what a snapshot computes, and of its name, defaults and labels."""
    declared = snapshot.states, snapshot.params, snapshot.labels
    return digest_of(trace_hash(snapshot), snapshot.name, *map(dict, declared))


def interned(snapshot: Model) -> Model:
    """The canonical object for all equal snapshots, so that they share their compiled code."""
    if unhashable_part(snapshot):
        return snapshot
    key, states, params = identity(snapshot), dict(snapshot.states), dict(snapshot.params)
    with _lock:
        return _snapshots.setdefault(key, replace(snapshot, states=states, params=params))


def portable(snapshot: Model) -> Model:
    """The snapshot in a form that can be pickled.

    A tape that cannot be hashed holds live objects, so the user's function is sent in its place.
    """
    return map_functions(snapshot, lambda taped, *_: getattr(taped, "original", None) or taped)
