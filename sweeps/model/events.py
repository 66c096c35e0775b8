"""Events: changes of the state that take no time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Time: TypeAlias = float | str | Callable[..., Any]
"""A number, a parameter's name, or a function of the parameters `p`."""


@dataclass(frozen=True)
class Event:
    """What `when`, `every` and `at` make."""

    kind: Literal["when", "every", "at"]
    change: Callable[..., Any]
    condition: Callable[..., Any] | None = None
    first: Time | None = None
    period: Time | None = None


def when(condition: Callable[..., Any], change: Callable[..., Any]) -> Event:
    """An event that fires whenever `condition(t, u, p)` rises through zero.

    `change(t, u, p)` returns a dict of the states that jump, with their new values.
    """
    return Event("when", change, condition)


def every(period: Time, change: Callable[..., Any], *, first: Time | None = None) -> Event:
    """An event that fires at the time `first`, by default one period, and each period after it.

    A time is a number, a parameter's name, or a function of `p`. `change` is as in `when`.
    """
    return Event("every", change, None, period if first is None else first, period)


def at(time: Time, change: Callable[..., Any]) -> Event:
    """An event that fires once. Its arguments are as in `every`."""
    return Event("at", change, None, time)
