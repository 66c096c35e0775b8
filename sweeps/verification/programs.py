"""The compiled functions that the threads of a verification share."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import lru_cache, partial
from typing import Any

from sweeps.backend.compiling import Compiled, Effort
from sweeps.backend.devices import cpu_device
from sweeps.reference.equations import ModelEquations
from sweeps.reference.orbit import Method

_compiling = threading.Lock()
_this_thread = threading.local()


def stop_on(cancelled: threading.Event) -> None:
    """Have this thread's calls raise once the event is set, so Ctrl-C need not wait for a cell."""
    _this_thread.cancelled = cancelled


def call(
    function: Callable[..., Any], equations: ModelEquations, method: Method, *arrays: Any
) -> Any:
    """`function(equations, method, *arrays)`, compiled once however many threads ask for it."""
    if hasattr(_this_thread, "cancelled") and _this_thread.cancelled.is_set():
        raise CancelledError
    slot = _slot(function, equations, method)
    if not slot:
        with _compiling:
            if not slot:
                bound = partial(function, equations, method)
                slot.append(Compiled(bound, arrays, cpu_device(), effort=Effort.SMALL).ready())
    return slot[0](*arrays)


@lru_cache(maxsize=16)
def _slot(*_: object) -> list[Compiled]:
    return []
