"""Wording that the errors of all readers share."""

from collections.abc import Iterable

from sweeps.errors import InputError, suggest


def file_error(place: str, line: int, message: str) -> InputError:
    """An error that names a line of a file, or only the file if the line is 0."""
    return InputError(f"{place}, line {line}: {message}" if line else f"{place}: {message}")


def advice_for_undefined(name: str, defined: Iterable[str]) -> str:
    advice = suggest(name, defined)
    return advice if advice.startswith("Did") else "Define it, or check its spelling."
