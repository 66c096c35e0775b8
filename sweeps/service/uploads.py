"""The model files that clients have sent. They are data, so any client may send one."""

import hashlib
import re
import shutil
import threading
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sweeps.errors import InputError
from sweeps.formats import READERS, is_model_file
from sweeps.service.offers import ModelInfo
from sweeps.store.files import replacing

LONGEST_STEM = 50  # characters, so that a name fits any file system in any script
_INFO = "info.json"


class Upload(NamedTuple):
    file: Path
    info: ModelInfo


def names_for(given: str, data: bytes) -> tuple[str, str]:
    """A harmless name for the file, and the model's, which differs for every content."""
    path = PurePosixPath(given.replace("\\", "/"))
    if not is_model_file(path.name):
        raise InputError(
            f'"{path.name}" is not named like a model file: {", ".join(READERS)}. A server takes '
            "no Python; its operator can register that with --models."
        )
    stem = re.sub(r"[^\w .+-]|^[. ]", "_", path.stem[:LONGEST_STEM])
    file = stem + path.suffix.lower()
    return file, f"{file}@{hashlib.sha256(data).hexdigest()[:10]}"


class Uploads:
    """Each is a folder with the file and what was read from it, so that it outlives the server."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._known: dict[str, Upload] = {}
        for stored in sorted(folder.glob(f"*/{_INFO}"), key=lambda file: file.stat().st_mtime):
            with suppress(OSError, ValueError):
                info = ModelInfo.model_validate_json(stored.read_bytes())
                self._known[info.name] = Upload(self._file(info.name), info)

    def all(self) -> dict[str, Upload]:
        """By name, oldest first."""
        with self._lock:
            return dict(self._known)

    def add(self, data: bytes, info: ModelInfo, room: int, in_use: Collection[str]) -> bool:
        """Keep a file, if need be in place of the oldest that is not in use."""
        with self._lock:
            others = [name for name in self._known if name != info.name]
            excess = max(len(others) + 1 - room, 0)
            idle = [name for name in others if name not in in_use]
            if len(idle) < excess:
                return False
            for name in idle[:excess]:
                shutil.rmtree(self._known.pop(name).file.parent, ignore_errors=True)
            file = self._file(info.name)
            file.parent.mkdir(parents=True, exist_ok=True)
            for path, content in (
                (file, data),
                (file.with_name(_INFO), info.model_dump_json().encode()),
            ):
                with replacing(path) as draft:
                    draft.write_bytes(content)
            self._known.pop(info.name, None)
            self._known[info.name] = Upload(file, info)
            return True

    def _file(self, name: str) -> Path:
        folder = hashlib.sha256(name.encode()).hexdigest()[:16]
        return self._folder / folder / Path(name.rpartition("@")[0]).name
