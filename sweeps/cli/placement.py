"""Where a command computes. Only one that sweeps in this process may start a GPU."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from sweeps.backend import devices

Options = Mapping[str, Any]
Choice = Callable[[Options], str | None]
"""From a command's options to "auto", "cpu" or "gpu"; or to None if it does not need JAX."""

Command = TypeVar("Command", bound=Callable[..., None])
_choices: dict[Callable[..., None], Choice] = {}


def runs_on(choice: Choice) -> Callable[[Command], Command]:
    """Declare a command's device. Without this it runs on the CPU."""

    def declare(command: Command) -> Command:
        _choices[command] = choice
        return command

    return declare


def placed(command: Callable[..., None], options: Options) -> AbstractContextManager[None]:
    """The context in which to call a command with these options."""
    choice = _choices[command](options) if command in _choices else "cpu"
    return nullcontext() if choice is None else devices.using(str(choice))
