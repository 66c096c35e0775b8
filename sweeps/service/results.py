"""Results under the root. Others may have put them there, so nothing in them is trusted."""

import hashlib
import json
import math
import os
import re
import time
from collections.abc import Collection, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sweeps.service.access import Refusal
from sweeps.service.jobs import Job, Status
from sweeps.store.reading import STORE_NAME, stored_attributes

FIGURE_NAME = "regimes.png"
DEEPEST = 4  # folders between the root and a result
QUIET_SECONDS = 300  # an unfinished result that has not grown for this long has been stopped

_NAME = re.compile(r"\w+(\[[\d,]+\])?")  # of a variable, or of an axis such as A[0,1]


def find(root: Path, known: Collection[Path]) -> Iterator[tuple[Job, Path]]:
    """Each result under the root as a job, with its folder, but for those in `known`."""
    for parent, children, _ in os.walk(root):  # which follows no link
        folder = Path(parent)
        if STORE_NAME in children and (job := _as_job(root, folder)):
            yield job, folder
        deeper = len(folder.relative_to(root).parts) < DEEPEST
        children[:] = [
            name
            for name in children
            if deeper and name[0] != "." and name != STORE_NAME and folder / name not in known
        ]


def _as_job(root: Path, folder: Path) -> Job | None:
    store = folder / STORE_NAME
    array = store / "regime"
    if not all(is_plain_file(path / "zarr.json") for path in (store, array)):
        return None
    name = folder.relative_to(root).as_posix() if folder != root else root.name
    try:
        attributes = stored_attributes(store) or {}
        layout = json.loads((array / "zarr.json").read_bytes())
        status, progress = ("done", 1.0) if attributes["complete"] else _unfinished(array, layout)
        job = Job(
            id="run-" + hashlib.sha256(os.fsencode(folder.relative_to(root))).hexdigest()[:12],
            status=status,  # type: ignore[arg-type]
            name=os.fsencode(name).decode(errors="replace"),
            created=datetime.fromtimestamp((array / "zarr.json").stat().st_mtime, UTC),
            cells=math.prod(map(int, layout["shape"])),
            progress=progress,
            grid=json.loads(attributes["grid"]) | {"model": str(attributes["model"])},
        )
        job.model_dump_json()
    except Exception:  # damaged in any way, or being replaced: it must not spoil the list
        return None
    return job


def _unfinished(array: Path, layout: dict[str, Any]) -> tuple[Status, float]:
    block = layout["chunk_grid"]["configuration"]["chunk_shape"]
    blocks = math.prod(-(-n // side) for n, side in zip(layout["shape"], block, strict=True))
    written = sum(name.startswith("c") for name in os.listdir(array))
    growing = time.time() - array.stat().st_mtime < QUIET_SECONDS
    return "running" if growing else "cancelled", min(written / blocks, 1.0)


def is_plain_file(path: Path) -> bool:
    """Whether this is a regular file with no link on the way to it."""
    return os.path.realpath(path) == str(path) and os.path.isfile(path)


def files(folder: Path) -> list[Path]:
    """The files of the store in this folder, which is refused if a link could lead out of it."""
    store = folder / STORE_NAME
    if not is_plain_file(store / "zarr.json"):
        raise Refusal(409, "This job has no result yet.")
    found, folders = [], [store]
    while folders:
        for entry in list(os.scandir(folders.pop())):
            if entry.is_dir(follow_symlinks=False):
                folders.append(Path(entry.path))
            elif entry.is_file(follow_symlinks=False):
                found.append(Path(entry.path))
            else:
                raise Refusal(403, "This result holds a link, which the server does not follow.")
    return found


def check(folder: Path) -> None:
    """Refuse a store that is not safe to read.

    Zarr's older format, which a store's index can switch to, has a codec that runs pickles.
    """
    files(folder)
    try:
        index = json.loads((folder / STORE_NAME / "zarr.json").read_bytes())
        arrays = index["consolidated_metadata"]["metadata"]
        ours = all(
            _NAME.fullmatch(name) and (array["zarr_format"], array["node_type"]) == (3, "array")
            for name, array in arrays.items()
        )
        ours &= index["zarr_format"] == 3
    except (ValueError, KeyError, TypeError, AttributeError):
        ours = False
    if not ours:
        raise Refusal(403, "This result is not laid out as sweeps writes one, so it is not read.")
