"""Writing a file so that a reader, or a run after a crash, sees all of it or none."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MAX_NAME_BYTES = 100  # with what a draft adds, well within any file system's limit


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which atomically replaces `path` if no error is raised."""
    encoded = os.fsencode(path.name)
    name = path.name if len(encoded) <= _MAX_NAME_BYTES else hashlib.sha256(encoded).hexdigest()
    draft = path.with_name(f".{name}.draft")
    try:
        yield draft
        os.replace(draft, path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
