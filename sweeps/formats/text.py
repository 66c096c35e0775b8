"""Files as people save them."""

import codecs
import re
from difflib import get_close_matches
from pathlib import Path

from sweeps.errors import InputError
from sweeps.paths import user_path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, what: str, most: int = -1) -> bytes:
    """The content of a user's file, up to `most` bytes; `what` names its kind in the message."""
    if user_path(path, what).is_dir():
        raise InputError(f"{path} is a folder. Name a {what}.")
    try:
        with path.open("rb") as stream:
            return stream.read(most)
    except FileNotFoundError:
        others = [other.name for other in path.parent.glob("*") if other.is_file()]
        close = get_close_matches(path.name, others, n=1, cutoff=0.65)
        fix = f'Did you mean "{path.with_name(close[0])}"?' if close else "Check the path."
        raise InputError(f"{path}: there is no such {what}. {fix}") from None
    except OSError as error:
        raise InputError(f"{path}: the {what} cannot be read: {error.strerror}.") from None


def decode(data: bytes, code_page: bool = False) -> str:
    """Text with plain newlines. Bytes of a code page become U+FFFD: they cannot be guessed.

    Where they can only stand in comments and labels, `code_page` takes them for Western European.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace")
    if code_page and encoding == "utf-8-sig" and text.count("\ufffd") > data.count(b"\xef\xbf\xbd"):
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return plain_newlines(text)


def plain_newlines(text: str) -> str:
    lines = re.sub(r"\r+\n?", lambda ends: "\n" if "\n" in ends[0] else "\n" * len(ends[0]), text)
    return lines.rstrip("\x1a\0")
