"""The lines of a file, with continuations joined and arrays written out.

XPPAUT's arrays are a matter of text: `x[1..3]'=-x[j-1]` stands for three lines.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sweeps.formats.limits import MOST_ENTRIES, MOST_TEXT_BYTES
from sweeps.formats.xpp.source import Source, quoted

MOST_CHARACTERS = MOST_TEXT_BYTES // 2  # of statements, with every array written out

_INTEGER = r"\s*([+-]?\d{1,9})\s*"
_BRACKET = re.compile(r"\[([^][]*)\]")
_RANGE = re.compile(rf"\[{_INTEGER}\.\.{_INTEGER}\]")
_INDEX = re.compile(rf"j\s*(?:([-+*]){_INTEGER})?|{_INTEGER}")
_ARRAY_START = re.compile(r"[^=]*\]\(0\)")
_VOLTERRA = re.compile(r"\bint\s*[{[]", re.IGNORECASE)
_TYPESET = str.maketrans({"−": "-", "–": "-", "’": "'", "′": "'", "\ufeff": " ", "\u200b": " "})


class Line(NamedTuple):
    """One statement, or a comment if `text` is empty."""

    number: int
    text: str
    comment: str = ""
    is_array_start: bool = False  # it comes from `x[1..3](0)=...`


def read_lines(text: str, source: Source) -> Iterator[Line]:
    """The lines, one by one, so that nothing after `done` is looked at."""
    joined, room = _joined(text, source), MOST_CHARACTERS
    for line in joined:
        if not line.text or line.text.lstrip()[0] == "@":
            yield line
            continue
        body, indices = _with_indices(line, joined, source)
        room -= len(indices) * sum(len(each.text) for each in body)
        if room < 0:
            raise source.fault(
                line.number,
                f"with its arrays written out, the file passes the limit of {MOST_CHARACTERS:,} "
                "characters here. Use a smaller model.",
            )
        for index in indices:
            yield from (_written_out(each, index, source) for each in body)


def _joined(text: str, source: Source) -> Iterator[Line]:
    """A backslash joins the next line to what comes before it, even in a comment."""
    pieces: list[str] = []
    first, in_comment = 1, False
    for number, line in enumerate([*re.split(r"\r*\n|\r", text.translate(_TYPESET)), ""], 1):
        if not pieces:
            first, in_comment = number, _is_comment(line)
        elif in_comment and line.strip() and not _is_comment(line):
            source.warn(
                "backslash",
                number,
                f"{quoted(line)} is part of a comment, as the line above has a backslash.",
            )
        piece, backslash, _ = line.partition("\\")
        pieces.append(piece)
        if not backslash:
            whole, pieces = "".join(pieces), []
            if re.match(r"#include\s", whole):
                raise source.unsupported(
                    first, "#include", "A model file cannot open another: paste that one in."
                )
            code, _, comment = whole.partition("#")
            if in_comment:
                code, comment = "", whole.strip().lstrip('#%"')
            yield Line(first, code.rstrip(), comment.strip())


def _is_comment(text: str) -> bool:
    return text.lstrip()[:1] in ("#", '"')


def _with_indices(
    line: Line, rest: Iterator[Line], source: Source
) -> tuple[list[Line], range | list[None]]:
    """The lines that this one stands for, and the values that `j` takes in them."""
    if line.text.lstrip()[0] == "%":
        if found := _RANGE.fullmatch(line.text.strip()[1:].strip()):
            return _block(line, rest, source), _span(found, line, source)
        return [Line(line.number, "", line.text.strip().lstrip("% "))], [None]
    ranges = list(_RANGE.finditer(line.text))
    if _ARRAY_START.match(line.text):
        if not ranges:
            source.warn(
                "entry",
                line.number,
                f"xppaut ignores {quoted(line.text)}, and so it is ignored here. Write x1(0), "
                "not x[1](0).",
            )
            return [], [None]
        line = line._replace(is_array_start=True)
    if not ranges:
        return [line], [None]
    last = ranges[-1]
    if len(ranges) > 1:
        source.warn(
            "ranges",
            line.number,
            "only the last range of a line runs, and any other stands for its first number. "
            "Write [j] in place of all but one.",
        )
    before = _RANGE.sub(r"[\1]", line.text[: last.start()])
    return [line._replace(text=f"{before}[j]{line.text[last.end() :]}")], _span(last, line, source)


def _block(opening: Line, rest: Iterator[Line], source: Source) -> list[Line]:
    body: list[Line] = []
    for line in rest:
        if line.text.lstrip().startswith("%"):
            return body
        if line.text:
            body.append(line)
    raise source.fault(
        opening.number, f"the block {quoted(opening.text)} has no end. Close it with a line of %."
    )


def _span(found: re.Match[str], line: Line, source: Source) -> range:
    first, last = int(found[1]), int(found[2])
    if abs(last - first) >= MOST_ENTRIES:
        raise source.fault(
            line.number,
            f"the array {found[0]} has {abs(last - first) + 1:,} entries, and the limit is "
            f"{MOST_ENTRIES:,}. Use a shorter one.",
        )
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _written_out(line: Line, index: int | None, source: Source) -> Line:
    def entry(bracket: re.Match[str]) -> str:
        found = _INDEX.fullmatch(bracket[1])
        if found and found[3]:
            return str(int(found[3]))
        if found and index is not None:
            offset = int(found[2] or 0)
            by_sign = {"*": index * offset, "-": index - offset}
            return str(by_sign.get(found[1], index + offset))
        return bracket[0]  # which no formula accepts, but a remark without a # may have

    if _VOLTERRA.search(line.text):
        raise source.unsupported(
            line.number, "a Volterra integral (int)", "Write an exponential kernel as a state."
        )
    return line._replace(text=_BRACKET.sub(entry, line.text))
