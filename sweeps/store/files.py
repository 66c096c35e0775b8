"""Writing a file so that a reader, or a run after a crash, sees all of it or none."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LONGEST_NAME = 100  # bytes: with what a draft adds, well within any file system's limit


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path` if nothing goes wrong."""
    draft = path.with_name(f".{_shortened(path.name)}.draft")
    try:
        yield draft
        os.replace(draft, path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _shortened(name: str) -> str:
    spelling = os.fsencode(name)
    return name if len(spelling) <= _LONGEST_NAME else hashlib.sha256(spelling).hexdigest()
