"""The model files that clients have sent. They hold no code, so any client may send one."""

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
from sweeps.service.descriptions import ModelInfo
from sweeps.store.files import replacing

MAX_STEM_LENGTH = 50  # characters, so that a name fits any file system in any script
_INFO_FILE = "info.json"


class Upload(NamedTuple):
    file: Path
    info: ModelInfo


def names_for(given: str, content: bytes) -> tuple[str, str]:
    """A harmless name for the file, and a name for its model that ends in the content's hash."""
    path = PurePosixPath(given.replace("\\", "/"))
    if not is_model_file(path.name):
        raise InputError(
            f'"{path.name}" is not named like a model file: {", ".join(READERS)}. A server takes '
            "no Python; its operator can register that with --models."
        )
    stem = re.sub(r"[^\w .+-]|^[. ]", "_", path.stem[:MAX_STEM_LENGTH])
    file = stem + path.suffix.lower()
    return file, f"{file}@{hashlib.sha256(content).hexdigest()[:10]}"


class Uploads:
    """The uploads on disk, where they outlive the server: a folder each, with its description."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._by_name: dict[str, Upload] = {}
        for stored in sorted(folder.glob(f"*/{_INFO_FILE}"), key=lambda file: file.stat().st_mtime):
            with suppress(OSError, ValueError):
                info = ModelInfo.model_validate_json(stored.read_bytes())
                self._by_name[info.name] = Upload(self._file(info.name), info)

    def all(self) -> dict[str, Upload]:
        """The uploads by model name, oldest first."""
        with self._lock:
            return dict(self._by_name)

    def add(self, content: bytes, info: ModelInfo, capacity: int, in_use: Collection[str]) -> bool:
        """Keep a file, evicting the oldest unused ones. Returns False if there is no room."""
        with self._lock:
            others = [name for name in self._by_name if name != info.name]
            excess = max(len(others) + 1 - capacity, 0)
            unused = [name for name in others if name not in in_use]
            if len(unused) < excess:
                return False
            for name in unused[:excess]:
                shutil.rmtree(self._by_name.pop(name).file.parent, ignore_errors=True)
            file = self._file(info.name)
            file.parent.mkdir(parents=True, exist_ok=True)
            with replacing(file) as draft:
                draft.write_bytes(content)
            with replacing(file.with_name(_INFO_FILE)) as draft:
                draft.write_text(info.model_dump_json(), "utf-8")
            self._by_name.pop(info.name, None)  # so that a repeated upload counts as the newest
            self._by_name[info.name] = Upload(file, info)
            return True

    def _file(self, name: str) -> Path:
        folder = hashlib.sha256(name.encode()).hexdigest()[:16]
        return self._folder / folder / Path(name.rpartition("@")[0]).name
