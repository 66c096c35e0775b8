"""Names and numbers as a paper would print them."""

import re
from collections.abc import Mapping

from sweeps.grid.names import spelled

_GREEK = frozenset(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "  # noqa: SIM905
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()
)
_SHORT_FOR = {"eps": "epsilon"}
_STEM_AND_SUBSCRIPT = re.compile(r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z0-9]{1,4})|_)?")


def symbol(name: str) -> str:
    """A name in matplotlib's mathtext: `tau`, `m1`, `K_x` and `initial_x` become symbols."""
    if name.startswith("initial_"):
        return symbol(name.removeprefix("initial_")) + "(0)"
    match = _STEM_AND_SUBSCRIPT.fullmatch(spelled(name))
    if match is None:
        return name
    stem, subscript = _SHORT_FOR.get(match[1], match[1]), match[2] or match[3]
    if stem in _GREEK:
        stem = "\\" + stem
    elif len(stem) > 1:
        return name
    if subscript in _GREEK:
        subscript = "\\" + subscript
    return f"${stem}_{{{subscript}}}$" if subscript else f"${stem}$"


def number(value: float, digits: int = 4) -> str:
    """A short number with a true minus sign."""
    text = f"{value + 0.0:.{digits}g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text).replace("-", "\N{MINUS SIGN}")


def settings(values: Mapping[str, float | str], separator: str = ", ") -> str:
    """Fixed values, such as "τ = 0.05, m₁ = 0". A state stands for itself."""
    return separator.join(
        symbol(value) if isinstance(value, str) else f"{symbol(name)} = {number(value)}"
        for name, value in values.items()
    )


def field_name(field: str) -> str:
    """A variable of a result, in words."""
    words = field.removeprefix("state_").replace("_", " ")
    words = words.replace("lyapunov", "Lyapunov exponent")
    return {"min": "minimum", "max": "maximum", "std": "standard deviation"}.get(words, words)
