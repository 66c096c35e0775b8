"""Wording that the errors and warnings of all readers share."""

from collections.abc import Iterable

from sweeps.errors import InputError, suggest


def located(place: str, line: int, message: str) -> str:
    """Prefix a message with a file and a line, or only with the file if the line is 0."""
    return f"{place}, line {line}: {message}" if line else f"{place}: {message}"


def file_error(place: str, line: int, message: str) -> InputError:
    return InputError(located(place, line, message))


def advice_for_undefined(name: str, defined: Iterable[str]) -> str:
    advice = suggest(name, defined)
    return advice if advice.startswith("Did") else "Define it, or check its spelling."
