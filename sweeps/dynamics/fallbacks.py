"""Warnings that a model cannot be run in the usual way."""

import threading
import warnings
from typing import Literal
from weakref import WeakKeyDictionary

from sweeps.model import Model

Kind = Literal["xla", "time", "surfaces", "turns"]

_lock = threading.Lock()
_warned: WeakKeyDictionary[Model, set[Kind]] = WeakKeyDictionary()


def warn(model: Model, kind: Kind, message: str) -> None:
    """Warn of each kind once for a model, however many stages, batches and threads meet it."""
    with _lock:
        kinds = _warned.setdefault(model, set())
        if kind in kinds:
            return
        kinds.add(kind)
    warnings.warn(f"{model.name}: {message}", stacklevel=2)
