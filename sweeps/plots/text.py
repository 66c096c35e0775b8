"""Names and numbers as a paper would print them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cache

from sweeps.grid.names import spelled

_GREEK = frozenset(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "  # noqa: SIM905
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()
)
_FIELDS = {"min": "minimum", "max": "maximum", "std": "standard deviation"}
_SHORT_FOR = {"eps": "epsilon"}
_STEM_AND_SUBSCRIPT = re.compile(
    r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z0-9]{1,4})|_)?(?:\[([0-9,]+)])?"
)
_MARKUP = str.maketrans("", "", "${}_^")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Labels = Mapping[str, str]
"""Words or units, by the name of a state, a parameter, an array or `t`."""


def _parts(name: str) -> tuple[str, list[str]] | None:
    """The letter and the subscripts of a name that is written as a symbol."""
    match = _STEM_AND_SUBSCRIPT.fullmatch(spelled(name))
    if match is None:
        return None
    stem = _SHORT_FOR.get(match[1], match[1])
    return (
        (stem, list(filter(None, match.groups()[1:]))) if stem in _GREEK or not stem[1:] else None
    )


def symbol(name: str) -> str:
    """A name in matplotlib's mathtext: `tau`, `m1`, `K_x`, `A[0,1]` and `initial_x` are symbols."""
    if name.startswith("initial_"):
        return symbol(name.removeprefix("initial_")) + "(0)"
    if not (parts := _parts(name)):
        return verbatim(name)
    stem, *lower = ("\\" * (part in _GREEK) + part for part in (parts[0], *parts[1]))
    return f"${stem}_{{{','.join(lower)}}}$" if lower else f"${stem}$"


def plain_symbol(name: str) -> str:
    """The same in plain text, as far as Unicode goes: τ, m₁, K_x, A₀,₁ and x(0)."""
    if name.startswith("initial_"):
        return plain_symbol(name.removeprefix("initial_")) + "(0)"
    if not (parts := _parts(name)):
        return name
    stem, lower = _letter(parts[0]), ",".join(map(_letter, parts[1]))
    return stem + (lower.translate(_LOWERED) if re.fullmatch("[0-9,]*", lower) else f"_{lower}")


def _letter(name: str) -> str:
    if name not in _GREEK:
        return name
    case = "SMALL" if name.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


def label_of(name: str, labels: Labels) -> str:
    """A name's label, or "". An entry has that of its array, and `initial_x` that of `x`."""
    state = name.removeprefix("initial_")
    found = (labels.get(key) for key in (name, state, state.partition("[")[0]))
    return next((label for label in found if label is not None), "")


def titled(name: str, labels: Labels) -> str:
    """A name with its label, for an axis or a legend: "k (fear of y)", or "predator y" alone."""
    if not (label := label_of(name, labels).strip()):
        return symbol(name)
    if name in label.split() and len(name) == 1 and name not in "aAI" or label == name:
        return typeset(label)
    return (
        f"{symbol(name)}, {typeset(label)}"
        if "(" in label
        else f"{symbol(name)} ({typeset(label)})"
    )


def glossary(names: Iterable[str], labels: Labels) -> list[str]:
    """A note that explains the symbols of a figure too crowded for their labels, if any has one."""
    known = [f"{symbol(n)}: {typeset(label_of(n, labels))}" for n in names if label_of(n, labels)]
    return ["; ".join(known) + "."] if known else []


def wrapped(text: str, width: int) -> str:
    """Text in lines of about `width` characters. Mathtext is never broken, and counts as short."""
    lines, length = list[str](), 0
    for word in re.findall(r"(?:\\\$|\$[^$]*\$|[^ \n])+", text):
        size = len(re.sub(r"\\[A-Za-z]+", "x", word).translate(_MARKUP))
        if lines and length + 1 + size <= width:
            lines[-1], length = f"{lines[-1]} {word}", length + 1 + size
        else:
            lines.append(word)
            length = size
    return "\n".join(lines)


def plain(text: str) -> str:
    """A figure's words for a terminal: the symbols of `symbol` without their markup."""

    def bare(math: re.Match[str]) -> str:
        name = math[1].replace("\\", "")
        return plain_symbol(
            re.sub(r"_\{(\d+,.*)}", r"[\1]", name).replace("{", "").replace("}", "")
        )

    return re.sub(r"(?<!\\)\$([^$]+)\$", bare, text).replace("\\$", "$")


def verbatim(name: str) -> str:
    """A name that matplotlib draws letter for letter, and never reads as mathtext."""
    return name.replace("$", r"\$")


@cache
def typeset(text: str) -> str:
    """A user's words, with their dollar signs escaped unless they enclose valid mathtext."""
    if "$" not in text:
        return text
    if "\n" in text:  # matplotlib reads each line by itself
        return "\n".join(map(typeset, text.split("\n")))
    from matplotlib.mathtext import MathTextParser

    try:
        if len(re.findall(r"(?<!\\)\$", text)) % 2 == 0:
            MathTextParser("path").parse(text)
            return text
    except (ValueError, RecursionError):
        pass
    return re.sub(r"(?<!\\)\$", r"\\$", text)


def number(value: float, digits: int = 4) -> str:
    """A short number with a true minus sign."""
    text = f"{value + 0.0:.{digits}g}"
    text = re.sub(r"e\+?(-?)0*", r"e\1", text).replace("inf", "\N{INFINITY}")
    return text.replace("-", "\N{MINUS SIGN}")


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
    return _FIELDS.get(words, verbatim(words))
