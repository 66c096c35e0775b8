"""Which back end runs a function of lanes: one of our compiler's two targets, or XLA.

"native" is code for a CPU's vectors, and "kernel" gives each cell to a thread of a GPU. "auto"
takes the one that suits the device, once it has passed a `trial` there. This imports no JAX.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from sweeps.backend import trial
from sweeps.backend.devices import Device
from sweeps.errors import InputError, suggest

BACKENDS = ("native", "kernel", "xla")
BACKEND_CHOICES = ("auto", *BACKENDS)
VARIABLE = "SWEEPS_BACKEND"

# Code for the CPU relies on the C library and calling convention of Linux and macOS.
CAN_GENERATE = sys.platform != "win32"


class _Request(NamedTuple):
    choice: str
    used: set[str]


_request: ContextVar[_Request | None] = ContextVar("backend", default=None)


def checked(choice: str | None, device: str = "auto") -> str:
    """A user's choice for this choice of device. With None it is that of the environment."""
    place = "backend"
    if choice is None:
        choice, place = os.environ.get(VARIABLE, "").strip().lower() or "auto", VARIABLE
    if choice not in BACKEND_CHOICES:
        fix = suggest(str(choice), BACKEND_CHOICES)
        raise InputError(f'{place}: there is no back end "{choice}". {fix}')
    if choice == "native" and device == "gpu":
        raise InputError(f'{place} "native" runs only on a CPU. For a GPU, use "auto" or "kernel".')
    if choice in ("native", "kernel") and not CAN_GENERATE:
        raise InputError(f'{place} "{choice}" needs Linux or macOS. Use "auto" or "xla".')
    return choice


def device_for(choice: str, device: str) -> str:
    """The choice of device, narrowed to where this back end can run."""
    return "cpu" if choice == "native" else device


@contextmanager
def using(choice: str) -> Iterator[set[str]]:
    """Apply a checked choice in this thread. It yields the back ends that `note_used` is told."""
    request = _Request(choice, set())
    token = _request.set(request)
    try:
        yield request.used
    finally:
        _request.reset(token)


def note_used(backend: str) -> None:
    if request := _request.get():
        request.used.add(backend)


def for_sweep(device: Device) -> str:
    """The back end for a sweep's stages on this device."""
    choice = _choice()
    if device.platform == "cpu":
        return choice if choice == "kernel" else for_host()
    if choice == "auto":
        return "kernel" if trial.passes("kernel", device) else "xla"
    return choice


def for_host() -> str:
    """The back end for the rest, which runs on the CPU whatever a sweep's device."""
    if (choice := _choice()) in ("native", "xla"):
        return choice
    return "native" if CAN_GENERATE and trial.passes("native") else "xla"


def begin_trial(choice: str) -> None:
    """Start on the trial that `for_host` may need, so that it runs beside the first tracing."""
    if choice not in ("native", "xla") and CAN_GENERATE:
        threading.Thread(
            target=trial.fault, args=("native",), name="sweeps-trial", daemon=True
        ).start()


def _choice() -> str:
    request = _request.get()
    return request.choice if request else checked(None)
