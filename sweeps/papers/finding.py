"""What a check finds, and how it is compared with print and put into words."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

EXACT = 1e-8  # the relative accuracy of a computed value, against a number that is meant exactly
DIGITS = 6


class Finding(NamedTuple):
    """The outcome of checking one claim."""

    what: str
    computed: dict[str, Any]  # under the keys of the printed values, and perhaps more
    holds: bool | None  # None if the computation could not decide
    evidence: str


def agrees(printed: str | float, computed: float) -> bool:
    """A number in quotes holds within one unit of its last digit; a bare one is meant exactly."""
    if isinstance(printed, str):
        return abs(float(printed) - computed) <= 10.0 ** int(Decimal(printed).as_tuple().exponent)
    return abs(printed - computed) <= EXACT * max(abs(printed), abs(computed))


def shown(value: Any, digits: int = DIGITS) -> str:
    """A value in a sentence. Printed numbers are strings, and so keep their digits."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    if isinstance(value, list | tuple):
        return f"({', '.join(shown(entry, digits) for entry in value)})"
    return "none" if value is None else str(value).replace("_", " ")


def described(values: Mapping[str, Any], keys: Iterable[str]) -> str:
    """Some of the printed or computed values, in a cell of a table."""
    found = {key: values[key] for key in keys if key in values}
    if "lower" in found:
        return f"{shown(found['lower'])} to {shown(found['upper'])}"
    if "survivors" in found:
        who = ", ".join(found["survivors"])
        if not who:
            return "all extinct"
        return f"{shown(found['kind'])}: {who}" if "kind" in found else f"{who} survive"
    return ", ".join(map(shown, found.values())) or "none found"


def complex_shown(root: list[float]) -> str:
    """An eigenvalue, with its conjugate."""
    real, imaginary = root
    return shown(real, 4) + (f" ± {shown(abs(imaginary), 4)}i" if imaginary else "")
