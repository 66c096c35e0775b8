"""Splitting a file into lines, with continuations joined and arrays expanded.

XPPAUT's arrays are a matter of text: `x[1..3]'=-x[j-1]` stands for three lines.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sweeps.formats.limits import MAX_ARRAY_LENGTH, MAX_TEXT_BYTES
from sweeps.formats.xpp.messages import MessageLog, quoted

MAX_EXPANDED_CHARACTERS = MAX_TEXT_BYTES // 2

_INTEGER = r"\s*([+-]?\d{1,9})\s*"
_BRACKET = re.compile(r"\[([^][]*)\]")
_ARRAY_RANGE = re.compile(rf"\[{_INTEGER}\.\.{_INTEGER}\]")
_ARRAY_INDEX = re.compile(rf"j\s*(?:([-+*]){_INTEGER})?|{_INTEGER}")
_ARRAY_START = re.compile(r"[^=]*\]\(0\)")
_VOLTERRA = re.compile(r"\bint\s*[{[]", re.IGNORECASE)
_TO_ASCII = str.maketrans({"−": "-", "–": "-", "’": "'", "′": "'", "\ufeff": " ", "\u200b": " "})


class SourceLine(NamedTuple):
    """One statement, or a comment if `text` is empty."""

    number: int
    text: str
    comment: str = ""
    is_array_start: bool = False  # it comes from `x[1..3](0)=...`


def read_lines(text: str, log: MessageLog) -> Iterator[SourceLine]:
    """Yield the lines lazily, so that nothing after `done` is examined."""
    joined, room = _joined(text, log), MAX_EXPANDED_CHARACTERS
    for line in joined:
        if not line.text or line.text.lstrip()[0] == "@":
            yield line
            continue
        body, indices = _with_indices(line, joined, log)
        room -= len(indices) * sum(len(each.text) for each in body)
        if room < 0:
            limit = f"the limit of {MAX_EXPANDED_CHARACTERS:,} characters"
            message = f"with its arrays written out, the file passes {limit} here."
            raise log.error(line.number, f"{message} Use a smaller model.")
        for index in indices:
            yield from (_substitute_index(each, index, log) for each in body)


def _joined(text: str, log: MessageLog) -> Iterator[SourceLine]:
    """Split off comments, and join the lines that a backslash continues, even in a comment."""
    pieces: list[str] = []
    first, in_comment = 1, False
    for number, line in enumerate([*re.split(r"\r*\n|\r", text.translate(_TO_ASCII)), ""], 1):
        if not pieces:
            first, in_comment = number, _is_comment(line)
        elif in_comment and line.strip() and not _is_comment(line):
            message = f"{quoted(line)} is part of a comment, as the line above has a backslash."
            log.warn("backslash", number, message)
        piece, backslash, _ = line.partition("\\")
        pieces.append(piece)
        if not backslash:
            joined, pieces = "".join(pieces), []
            if re.match(r"#include\s", joined):
                fix = "A model file cannot open another: paste that one in."
                raise log.unsupported(first, "#include", fix)
            code, _, comment = joined.partition("#")
            if in_comment:
                code, comment = "", joined.strip().lstrip('#%"')
            yield SourceLine(first, code.rstrip(), comment.strip())


def _is_comment(text: str) -> bool:
    return text.lstrip()[:1] in ("#", '"')


def _with_indices(
    line: SourceLine, rest: Iterator[SourceLine], log: MessageLog
) -> tuple[list[SourceLine], range | list[None]]:
    """The lines that this one stands for, and the values that `j` takes in them."""
    if line.text.lstrip()[0] == "%":
        if match := _ARRAY_RANGE.fullmatch(line.text.strip()[1:].strip()):
            return _read_block(line, rest, log), _index_range(match, line, log)
        return [SourceLine(line.number, "", line.text.strip().lstrip("% "))], [None]
    ranges = list(_ARRAY_RANGE.finditer(line.text))
    if _ARRAY_START.match(line.text):
        if not ranges:
            message = f"xppaut ignores {quoted(line.text)}, and so it is ignored here."
            log.warn("entry", line.number, f"{message} Write x1(0), not x[1](0).")
            return [], [None]
        line = line._replace(is_array_start=True)
    if not ranges:
        return [line], [None]
    last = ranges[-1]
    if len(ranges) > 1:
        message = "only the last range of a line runs, and any other stands for its first number."
        log.warn("ranges", line.number, f"{message} Write [j] in place of all but one.")
    before = _ARRAY_RANGE.sub(r"[\1]", line.text[: last.start()])
    template = line._replace(text=f"{before}[j]{line.text[last.end() :]}")
    return [template], _index_range(last, line, log)


def _read_block(
    opening: SourceLine, rest: Iterator[SourceLine], log: MessageLog
) -> list[SourceLine]:
    """Consume the statements of a block that `%[1..n]` opens and `%` closes."""
    body: list[SourceLine] = []
    for line in rest:
        if line.text.lstrip().startswith("%"):
            return body
        if line.text:
            body.append(line)
    message = f"the block {quoted(opening.text)} has no end. Close it with a line of %."
    raise log.error(opening.number, message)


def _index_range(match: re.Match[str], line: SourceLine, log: MessageLog) -> range:
    first, last = int(match[1]), int(match[2])
    if (size := abs(last - first) + 1) > MAX_ARRAY_LENGTH:
        limit = f"the limit is {MAX_ARRAY_LENGTH:,}. Use a shorter one."
        raise log.error(line.number, f"the array {match[0]} has {size:,} entries, and {limit}")
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _substitute_index(line: SourceLine, index: int | None, log: MessageLog) -> SourceLine:
    """Replace [j], [j+1], [3] and the like by their numbers."""

    def entry(bracket: re.Match[str]) -> str:
        match = _ARRAY_INDEX.fullmatch(bracket[1])
        if match and match[3]:
            return str(int(match[3]))
        if match and index is not None:
            offset = int(match[2] or 0)
            by_sign = {"*": index * offset, "-": index - offset}
            return str(by_sign.get(match[1], index + offset))
        return bracket[0]  # which no formula accepts, but a remark without a # may have

    if _VOLTERRA.search(line.text):
        fix = "Write an exponential kernel as a state."
        raise log.unsupported(line.number, "a Volterra integral (int)", fix)
    return line._replace(text=_BRACKET.sub(entry, line.text))
