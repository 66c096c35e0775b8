"""Reading users' text files, whatever encoding and line ends their editors gave them."""

import codecs
import re
from difflib import get_close_matches
from pathlib import Path

from sweeps.errors import InputError
from sweeps.paths import user_path

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, what: str, max_bytes: int = -1) -> bytes:
    """Read at most `max_bytes` of a user's file. `what` names the kind of file in errors."""
    if user_path(path, what).is_dir():
        raise InputError(f"{path} is a folder. Name a {what}.")
    try:
        with path.open("rb") as stream:
            return stream.read(max_bytes)
    except FileNotFoundError:
        others = [other.name for other in path.parent.glob("*") if other.is_file()]
        close = get_close_matches(path.name, others, n=1, cutoff=0.65)
        fix = f'Did you mean "{path.with_name(close[0])}"?' if close else "Check the path."
        raise InputError(f"{path}: there is no such {what}. {fix}") from None
    except OSError as error:
        raise InputError(f"{path}: the {what} cannot be read: {error.strerror}.") from None


def decode(content: bytes, code_page: bool = False) -> str:
    """Decode UTF-8, -16 or -32, with plain newlines. Any other bytes become U+FFFD.

    With `code_page` they are read as Windows-1252, a guess that suits comments and labels alone.
    """
    marked = (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark))
    encoding = next(marked, "utf-8-sig")
    if encoding == "utf-8-sig" and content[:200].count(0) > len(content[:200]) / 4:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding, errors="replace")
    is_invalid = text.count("\ufffd") > content.count("\ufffd".encode())
    if code_page and encoding == "utf-8-sig" and is_invalid:
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return plain_newlines(text)


def plain_newlines(text: str) -> str:
    lines = re.sub(r"\r+\n?", lambda ends: "\n" if "\n" in ends[0] else "\n" * len(ends[0]), text)
    return lines.rstrip("\x1a\0")
