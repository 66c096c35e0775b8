"""Paths that a user gives: one that the system cannot use is bad input, and not a crash."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sweeps.errors import InputError

_MOST_SHOWN = 120  # characters of a path in a message

_FIXES = {
    errno.ENAMETOOLONG: "Give a shorter one",
    errno.ELOOP: "Mend the links, or give another",
    errno.EACCES: "Ask its owner for access, or give another",
    errno.EPERM: "Ask its owner for access, or give another",
    errno.EROFS: "Give another",
    errno.EISDIR: "Give another",
    errno.ENOTDIR: "Give another",
    errno.EEXIST: "Give another",
    errno.ENOENT: "Give another",
    errno.EILSEQ: "Give one with plainer characters",
}
"""The errors that are the fault of a path. A full or failing disk is not among them."""


def user_path(given: object, what: str) -> Path:
    """A path with `~` expanded, which the system can look up. It need not exist.

    `what` names its role in a message, such as "grid file".
    """
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"The {what} is {type(given).__name__}. Give its path.")
    text = os.fsdecode(given)
    try:
        if b"\0" in os.fsencode(text):
            raise InputError(f"{_shown(text)}: the path of the {what} has a NUL. Remove it.")
    except UnicodeEncodeError as error:
        raise InputError(
            f"{_shown(text)}: the path of the {what} has the character {text[error.start]!a}, "
            "which this system cannot put in a file's name. Give another."
        ) from None
    path = Path(os.path.expanduser(text))
    with blaming(path, f"cannot reach the {what}"):
        folder = _nearest_existing(path)
        # The system stops at the first name that is missing, so ask about each of the rest.
        for name in path.absolute().relative_to(folder).parts:
            _exists(folder / name)
    return path


def writable_file(given: object, what: str) -> Path:
    """A `user_path` that can be written as a file, once the folders above it have been made."""
    path = user_path(given, what)
    existing = _nearest_existing(path)
    if path.is_dir():
        why = "it is a folder"
    elif path.exists() and not os.access(path, os.W_OK):
        why = "it is read-only"
    elif not path.exists() and not (existing.is_dir() and os.access(existing, os.W_OK)):
        why = f"{_shown(existing)} is not a folder you can write in"
    else:
        return path
    raise InputError(f"{_shown(path)}: cannot write here, as {why}. Name another file.")


@contextmanager
def blaming(path: Path | None = None, failure: str = "cannot write here") -> Iterator[None]:
    """Turn an OSError that is the fault of a path into an InputError.

    The message names `path`, or without one the file that the error itself names.
    """
    try:
        yield
    except OSError as error:
        culprit = path or error.filename
        if error.errno not in _FIXES or culprit is None:
            raise
        raise InputError(
            f"{_shown(culprit)}: {failure} ({os.strerror(error.errno)}). {_FIXES[error.errno]}."
        ) from None


def _nearest_existing(path: Path) -> Path:
    """The path made absolute, or else the deepest folder above it that exists."""
    full = path.absolute()
    return next((each for each in (full, *full.parents) if _exists(each)), Path(full.anchor))


def _exists(path: Path) -> bool:
    """Unlike `Path.exists`, this raises for a path that the system refuses to look up."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _shown(path: object) -> str:
    """A path for a message: printable, and without its middle if it is long."""
    text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(path))
    half = _MOST_SHOWN // 2
    return text if len(text) <= _MOST_SHOWN else f"{text[:half]}...{text[-half:]}"
