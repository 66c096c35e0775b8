"""Warnings that a model has to be run in a slower or less exact way than usual."""

import threading
import warnings
from typing import Literal
from weakref import WeakKeyDictionary

from sweeps.model import Model

Fallback = Literal["xla", "time", "surfaces", "turns"]

_lock = threading.Lock()
_warned: WeakKeyDictionary[Model, set[Fallback]] = WeakKeyDictionary()


def warn(model: Model, kind: Fallback, message: str) -> None:
    """Warn of each kind once for a model, however many stages, batches and threads meet it."""
    with _lock:
        kinds = _warned.setdefault(model, set())
        if kind in kinds:
            return
        kinds.add(kind)
    warnings.warn(f"{model.name}: {message}", stacklevel=2)


def has_warned(model: Model) -> bool:
    with _lock:
        return model in _warned
