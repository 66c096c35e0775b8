"""Events: changes of the state that take no time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Time: TypeAlias = float | str | Callable[..., Any]
"""A number, a parameter's name, or a function of the parameters `p`."""


@dataclass(frozen=True)
class Event:
    """A jump of the state, as made by `when`, `every` or `at`."""

    kind: Literal["when", "every", "at"]
    change: Callable[..., Any]
    condition: Callable[..., Any] | None = None
    first: Time | None = None
    period: Time | None = None


def when(condition: Callable[..., Any], change: Callable[..., Any]) -> Event:
    """Make an event that fires whenever a function of the state rises through zero.

    Args:
        condition: A function `(t, u, p)` that returns one number.
        change: A function `(t, u, p)` that returns a dict of the states that jump, with their new
            values.

    Returns:
        An event for the `events` of `model`.

    Example:
        >>> spike = sweeps.when(lambda t, u, p: u.v - 1, lambda t, u, p: {"v": 0.0})
        >>> neuron = sweeps.model(states={"v": 0}, events=[spike])(lambda t, u, p: 2 - u.v)
        >>> len(neuron.conditions)
        1
    """
    return Event("when", change, condition=condition)


def every(period: Time, change: Callable[..., Any], *, first: Time | None = None) -> Event:
    """Make an event that fires periodically.

    Args:
        period: The time between firings: a number, a parameter's name, or a function of `p`.
        change: A function `(t, u, p)` that returns a dict of the states that jump.
        first: The time of the first firing, in the same forms. By default it is one period.

    Returns:
        An event for the `events` of `model`.

    Example:
        >>> harvest = sweeps.every(2.0, lambda t, u, p: {"x": u.x / 2})
        >>> sweeps.model(states={"x": 1}, events=[harvest])(lambda t, u, p: 1 - u.x).periods
        (2.0,)
    """
    return Event("every", change, first=period if first is None else first, period=period)


def at(time: Time, change: Callable[..., Any]) -> Event:
    """Make an event that fires once.

    Args:
        time: When it fires: a number, a parameter's name, or a function of `p`.
        change: A function `(t, u, p)` that returns a dict of the states that jump.

    Returns:
        An event for the `events` of `model`.

    Example:
        >>> dose = sweeps.at(5.0, lambda t, u, p: {"x": u.x + 1})
        >>> len(sweeps.model(states={"x": 0}, events=[dose])(lambda t, u, p: -u.x).events)
        1
    """
    return Event("at", change, first=time)
