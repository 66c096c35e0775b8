"""Keeping compiled functions between processes, in JAX's persistent cache and in our own."""

import os
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

from sweeps.backend import disk_cache
from sweeps.paths import cache_folder

MAX_CACHE_BYTES = 2**30  # beyond this, the least recently used entries are deleted
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def enable() -> None:
    """Cache compiled functions in the user's cache folder, unless JAX has been told otherwise.

    A folder that cannot be written costs only the time to compile.
    """
    import jax

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    # By default JAX keeps only what took a second to compile, but the small functions add up.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        tidy(folder := cache_folder("compiled"))
    except OSError:
        return
    disk_cache.folder = folder
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))


def tidy(folder: Path) -> None:
    """Delete damaged entries, and the oldest if there are too many.

    JAX writes an entry in place and never replaces it, so one that was cut short by a kill or a
    full disk would be compiled again for ever. Only entries since the last tidying are read.
    """
    stamp = folder / "tidied"
    since = stamp.stat().st_mtime_ns if stamp.exists() else 0
    begun = folder / f"tidying-{os.getpid()}"
    begun.touch()
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another process is tidying too
            status = path.stat()
            if status.st_mtime_ns >= since and not _is_intact(path.read_bytes()):
                path.unlink()
            else:
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)
    begun.replace(stamp)


def _is_intact(entry: bytes) -> bool:
    try:
        if entry.startswith(_ZSTD_MAGIC):
            from numcodecs import Zstd

            Zstd().decode(entry)
        else:
            zlib.decompress(entry)
    except (zlib.error, RuntimeError, ValueError):
        return False
    return True
