"""Snapshots: models whose functions are tapes, so that nothing can change what they compute.

Compiled code is kept per model object. Two snapshots are the same object only if they compute the
same thing, which makes that safe.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp

from sweeps.grid.tape import Tape, digest_of
from sweeps.model import Model, Names

ROLES = ("function", "noise", "history")

_lock = threading.Lock()
_snapshots: WeakValueDictionary[str, Model] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Taped:
    """One of a model's functions. The tape's inputs are t, the states, parameters and past."""

    tape: Tape
    params: tuple[str, ...]
    delays: tuple[str, ...]
    original: Callable[..., Any] | None  # kept only if the tape has a doubt

    def __call__(self, t: Any, u: Sequence[Any], p: Names, past: Any = None) -> tuple[Any, ...]:
        lagged = (value for name in self.delays for value in past[name])
        args = (t, *u, *(p[name] for name in self.params), *lagged)
        dtype = self.tape.inputs[0].dtype
        return tuple(
            self.tape(*(x if _has_type(x, dtype) else jnp.asarray(x, dtype) for x in args))
        )


def _has_type(value: object, dtype: object) -> bool:
    return isinstance(value, jax.Array) and value.dtype == dtype


def is_snapshot(model: Model) -> bool:
    """Whether none of the model's functions is still the user's code."""
    functions = [getattr(model, role) for role in ROLES]
    return all(isinstance(function, Taped) for function in functions if callable(function))


def trace_hash(snapshot: Model) -> str:
    """A hash of what a snapshot computes. Its name and defaults are left to the stored grid."""
    parts = [getattr(snapshot, role) for role in ROLES]
    return digest_of(
        [part.tape.digest if isinstance(part, Taped) else part for part in parts],
        list(snapshot.states),
        list(snapshot.params),
        snapshot.populations,
        snapshot.delays,
        snapshot.forcing_period,
    )


def doubt(snapshot: Model) -> str:
    """What the snapshot uses that its hash cannot vouch for, or "" if there is no such thing."""
    return next((tape.doubt for tape in _tapes(snapshot) if tape.doubt), "")


def interned(snapshot: Model) -> Model:
    """The one object that stands for all snapshots like this one."""
    if doubt(snapshot):
        return snapshot
    states, params = dict(snapshot.states), dict(snapshot.params)
    key = digest_of(trace_hash(snapshot), snapshot.name, states, params)
    with _lock:
        return _snapshots.setdefault(key, replace(snapshot, states=states, params=params))


def portable(snapshot: Model) -> Model:
    """The snapshot for pickling. A tape with a doubt holds live objects, so its function goes."""
    parts = {role: getattr(snapshot, role) for role in ROLES}
    return replace(snapshot, **{r: getattr(f, "original", None) or f for r, f in parts.items()})


def _tapes(snapshot: Model) -> Iterator[Tape]:
    for role in ROLES:
        if isinstance(function := getattr(snapshot, role), Taped):
            yield function.tape
