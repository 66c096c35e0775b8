"""Parse a grid file as TOML, forgiving what editors and pasting do to text."""

import re
import tomllib
from typing import Any

from sweeps.errors import InputError
from sweeps.formats.text import decode, plain_newlines

_UNREADABLE = "\ufffd"  # what `decode` puts in place of bytes that are not UTF-8

_TOKEN = re.compile(
    r"""(?P<string>\"\"\".*?\"\"\"|'''.*?'''|"(?:\\[^\n]|[^"\\\n])*"|'[^'\n]*')
      | (?P<comment>\#[^\n]*)
      | (?P<curly>[“„‘][^\n"“”‘’]*[”“’])
      | (?P<key>\w[\w-]*(?:\[[\d, ]+\](?=[^\S\n]*=)|(?=[^\S\n]*[=.])))
      | (?P<word>\w+)
      | (?P<space>[^\S\n\t ]|[\ufeff\u200b])
      | (?P<minus>[−–])""",
    re.VERBOSE | re.DOTALL,
)
_INITIAL_KEY = re.compile(r"""^\s*initial\s*\.\s*["']?(\w+(?:\[[\d, ]+\])?)["']?\s*=""")

# A pattern in a line that is not valid TOML, and the advice for it.
_TOML_HINTS = (
    (r"^```", "Remove the ``` lines that came with the pasted text."),
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write numbers with a decimal point and no commas."),
    (r"(?<![\w.])\.\d|\d\.(?!\w)", "Write a digit on each side of the point, as in 0.5 or 2.0."),
    (r"=\s*(True|False)\b", "Write true or false in lower case."),
    (r"\d\s*[/*^]+\s*\d", "Write the number itself: TOML has no arithmetic."),
    (r"^[^=]*:|\{[^=]*:", "Write name = value."),
    (r"=\s*(?!true|false|nan|inf)[A-Za-z]", 'Put text in quotes, as in "log".'),
    (r"\{[^}]*$", "Close the { on the same line."),
)


def parse_toml(content: bytes | str, place: str) -> dict[str, Any]:
    """The tables of a grid file. An axis `initial.x` comes back under the key "initial.x"."""
    text = decode(content) if isinstance(content, bytes) else plain_newlines(content)
    lines = _TOKEN.sub(_repair_token, text).split("\n")
    for number, line in enumerate(lines, 1):
        if _UNREADABLE in line or "\0" in line:
            message = f"{place}, line {number}: a character outside a comment is not UTF-8 text."
            raise InputError(f"{message} Save the file as plain text in UTF-8.")
    try:
        return tomllib.loads("\n".join(_keep_axis_order(lines)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_error_message(str(error), text, place)) from None
    except (RecursionError, ValueError):
        raise InputError(f"{place}: a value is too long or too deeply nested.") from None


def _repair_token(token: re.Match[str]) -> str:
    """Rewrite what is invalid but unambiguous: keys like τ or A[0,1], and typeset punctuation."""
    text = token[0]
    match token.lastgroup:
        case "comment":
            return ""
        case "curly":
            return f'"{text[1:-1]}"'
        case "key" if not text.isascii() or "[" in text:
            return f'"{text}"'
        case "space":
            return " "
        case "minus":
            return "-"
    return text


def _keep_axis_order(lines: list[str]) -> list[str]:
    """Quote `initial.x` in [grid], or TOML would gather all such axes at the first one's place."""
    kept, in_grid_table = [], False
    for line in lines:
        if header := re.fullmatch(r"\s*\[\s*([A-Za-z][\w. ]*?)\s*\]\s*", line):
            in_grid_table = header[1] == "grid"
        kept.append(_INITIAL_KEY.sub(r'"initial.\1" =', line) if in_grid_table else line)
    return kept


def _syntax_error_message(error: str, text: str, place: str) -> str:
    lines = text.rstrip().split("\n")
    problem, _, where = error.rpartition(" (at ")
    position = re.match(r"line (\d+)", where)
    number = min(int(position[1]), len(lines)) if position else len(lines)
    line = lines[number - 1].strip()
    if "overwrite" in problem or "twice" in problem or "Duplicate" in problem:
        hint = "This name is given twice: keep one."
    else:
        code = line.partition("#")[0]
        hint = next((hint for pattern, hint in _TOML_HINTS if re.search(pattern, code)), "")
    return f"{place}, line {number}: not valid TOML ({problem}): `{line[:120]}`. {hint}".strip()
