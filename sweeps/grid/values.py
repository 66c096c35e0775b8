"""Checks of single values. `place` is always the start of a sentence: `fear.toml: [params] r`."""

import math
import reprlib
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from sweeps.errors import InputError, suggest


def shown(value: Any) -> str:
    """A value, short enough for a message."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return f'"{value[:60]}"'
    return f"{value:.12g}" if isinstance(value, float) else reprlib.repr(value)


def number(value: Any, place: str) -> float:
    """One finite number."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        fix = ", without quotes" if isinstance(value, str) else ""
        raise InputError(f"{place} is {shown(value)}. Give one number{fix}.")
    try:
        if math.isfinite(value):
            return float(value) + 0.0  # no negative zero
    except OverflowError:
        raise InputError(f"{place} is too large. Give a number below 1e308.") from None
    raise InputError(f"{place} is {value}. Give a finite number.")


def whole(value: Any, place: str, least: int, most: int | None = None) -> int:
    """A whole number within limits; 256.0 will do for 256."""
    given = number(value, place)
    if not given.is_integer() or given < least or (most is not None and given > most):
        limits = f"of {least} or more" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{place} is {shown(given)}. Give a whole number {limits}.")
    return int(given)


def table(value: Any, place: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A table, which may hold only `keys` if they are given."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{place} is {shown(value)}. Give a table of name = value.")
    entries = {str(key): entry for key, entry in value.items()}
    for key in entries:
        if keys is not None and key not in keys:
            raise InputError(f'{place} has an unknown key "{key}". {suggest(key, keys)}')
    return entries
