"""Comparing computed values with printed ones, and putting both into words."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from sweeps.papers.reading import Case

EXACT_RTOL = 1e-8  # for a printed number that is meant exactly


class ClaimCheck(NamedTuple):
    """The outcome of checking one claim."""

    what: str  # the subject of the claim, in words
    computed: dict[str, Any]  # under the keys of the printed values, and perhaps more
    holds: bool | None  # None if the computation could not decide
    evidence: str


def check_equal(
    case: Case, what: str, computed: dict[str, Any], evidence: str, decided: bool = True
) -> ClaimCheck:
    """Check a claim that holds if each printed value equals the computed one of the same key."""
    holds = all(computed.get(key) == value for key, value in case["printed"].items())
    return ClaimCheck(what, computed, holds if decided else None, evidence)


def agrees(printed: str | float, computed: float) -> bool:
    """Whether a value is within a unit of the last digit of a string, or equals a bare number."""
    if isinstance(printed, str):
        return abs(float(printed) - computed) <= 10.0 ** int(Decimal(printed).as_tuple().exponent)
    return abs(printed - computed) <= EXACT_RTOL * max(abs(printed), abs(computed))


def as_text(value: Any, digits: int = 6) -> str:
    """Format a value for a sentence. Printed numbers are strings, and so keep their digits."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    if isinstance(value, list | tuple):
        return f"({', '.join(as_text(entry, digits) for entry in value)})"
    return "none" if value is None else str(value).replace("_", " ")


def describe_values(values: Mapping[str, Any], keys: Iterable[str]) -> str:
    """Format those printed or computed values that have these `keys`, for a cell of a table."""
    chosen = {key: values[key] for key in keys if key in values}
    if "lower" in chosen:
        return f"{as_text(chosen['lower'])} to {as_text(chosen['upper'])}"
    if "survivors" in chosen:
        who = ", ".join(chosen["survivors"])
        if not who:
            return "all extinct"
        return f"{as_text(chosen['kind'])}: {who}" if "kind" in chosen else f"{who} survive"
    return ", ".join(map(as_text, chosen.values())) or "none found"
