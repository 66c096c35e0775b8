"""Snapshots: models whose functions are tapes, so that nothing can change what they compute.

Compiled code is kept per model object. Two snapshots are the same object only if they compute the
same thing, which makes that safe.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal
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
class Taped:
    """One of a model's functions. The tape's inputs are t, the states, parameters and past.

    An array is one input. A time's tape has only the parameters.
    """

    tape: Tape
    params: tuple[str, ...]
    delays: tuple[str, ...]
    original: Callable[..., Any] | None  # kept only if the tape has a doubt
    role: Role = "function"

    def __call__(self, *given: Any) -> Any:
        padded: tuple = (None, (), *given, None) if self.role == "time" else (*given, None)
        t, u, p, past = padded[:4]
        lagged = (value for name in self.delays for value in past[name])
        args = (*[t] * (t is not None), *u, *(p[name] for name in self.params), *lagged)
        pairs = zip(args, self.tape.inputs, strict=True)
        values = self.tape(*(_typed(x, wanted.dtype) for x, wanted in pairs))
        return values[0] if self.role in ("time", "condition", "initial value") else tuple(values)


def _typed(value: Any, dtype: Any) -> jax.Array:
    right = isinstance(value, jax.Array) and value.dtype == dtype
    return value if right else jnp.asarray(value, dtype)


def with_functions(model: Model, new: Callable[[Any, Role, str], Any]) -> Model:
    """The model with `new(function, role, what to call it)` in place of each of its functions."""

    def of(part: Any, role: Role, who: str) -> Any:
        plain = (
            part is None or isinstance(part, NamedNoise) or role == "time" and not callable(part)
        )
        return part if plain else new(part, role, who)

    def of_event(number: int, event: Event) -> Event:
        whose = f"of event {number} of {model.name}"
        condition = event.condition
        if event.kind == "when":
            condition = new(condition, "condition", f"the condition {whose}")
        return replace(
            event,
            condition=condition,
            change=new(event.change, "change", f"the change {whose}"),
            period=(period := of(event.period, "time", f"the period {whose}")),
            first=period
            if event.first is event.period
            else of(event.first, "time", f"the time {whose}"),
        )

    return replace(
        model,
        function=new(model.function, "function", model.name),
        noise=of(model.noise, "noise", f"the noise function of {model.name}"),
        history=of(model.history, "history", f"the history function of {model.name}"),
        forcing_period=of(model.forcing_period, "time", f"the forcing period of {model.name}"),
        inputs_end=of(model.inputs_end, "time", f"inputs_end of {model.name}"),
        events=tuple(of_event(*numbered) for numbered in enumerate(model.events, 1)),
        derived={
            name: new(function, "initial value", f"the initial value of {name} in {model.name}")
            for name, function in model.derived.items()
        },
    )


def functions(model: Model) -> list[tuple[Any, Role, str]]:
    """What `with_functions` goes through."""
    found: list[tuple[Any, Role, str]] = []
    with_functions(model, lambda *part: found.append(part))
    return found


def is_snapshot(model: Model) -> bool:
    """Whether none of the model's functions is still the user's code."""
    return all(isinstance(function, Taped) for function, *_ in functions(model))


def trace_hash(snapshot: Model) -> str:
    """A hash of what a snapshot computes. Its name and defaults are left to the stored grid."""
    own = with_functions(snapshot, lambda function, *_: function.tape.digest)
    # These count only where they are used, which keeps the hashes of models without them.
    further = own.events, own.discrete, own.angles, own.inputs_end, dict(own.derived)
    return digest_of(
        [own.function, own.noise, own.history],
        list(own.states),
        list(own.params),
        own.populations,
        own.delays,
        own.forcing_period,
        *further * any(further),
    )


def doubt(snapshot: Model) -> str:
    """What the snapshot uses that its hash cannot vouch for, or "" if there is no such thing."""
    return next((tape.doubt for tape in _tapes(snapshot) if tape.doubt), "")


def interned(snapshot: Model) -> Model:
    """The one object that stands for all snapshots like this one."""
    if doubt(snapshot):
        return snapshot
    states, params = dict(snapshot.states), dict(snapshot.params)
    key = digest_of(trace_hash(snapshot), snapshot.name, states, params, dict(snapshot.labels))
    with _lock:
        return _snapshots.setdefault(key, replace(snapshot, states=states, params=params))


def portable(snapshot: Model) -> Model:
    """The snapshot for pickling. A tape with a doubt holds live objects, so its function goes."""
    return with_functions(snapshot, lambda taped, *_: getattr(taped, "original", None) or taped)


def _tapes(snapshot: Model) -> Iterator[Tape]:
    return (function.tape for function, *_ in functions(snapshot) if isinstance(function, Taped))
