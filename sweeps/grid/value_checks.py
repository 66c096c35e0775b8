"""Checks of single values that a user gave.

`place` says where the value stands, and starts the error message: `fear.toml: [params] r`.
"""

import math
import reprlib
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from sweeps.errors import InputError, suggest


def shown(value: Any) -> str:
    """Format a value briefly for a message, as TOML would spell it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return f'"{value[:60]}"'
    return f"{value:.12g}" if isinstance(value, float) else reprlib.repr(value)


def number(value: Any, place: str) -> float:
    """Check that a value is one finite number, and return it as a float."""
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


def whole_number(value: Any, place: str, low: int, high: int | None = None) -> int:
    """Check that a value is a whole number from `low` to `high`. 256.0 counts as 256."""
    given = number(value, place)
    if not given.is_integer() or given < low or (high is not None and given > high):
        limits = f"of {low} or more" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{place} is {shown(given)}. Give a whole number {limits}.")
    return int(given)


def table(value: Any, place: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """Check that a value is a table or None, with no keys but `keys` if those are given."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{place} is {shown(value)}. Give a table of name = value.")
    entries = {str(key): entry for key, entry in value.items()}
    for key in entries:
        if keys is not None and key not in keys:
            raise InputError(f'{place} has an unknown key "{key}". {suggest(key, keys)}')
    return entries
