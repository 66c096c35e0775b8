"""Objects that are slow to make, kept in the user's cache folder from one process to the next.

An entry's name is a hash of its key and of `environment`, so no other code or machine meets it.
It is compressed, and so has a checksum. One that cannot be read is as good as absent.
"""

import hashlib
import logging
import os
import pickle
import platform
import threading
import zlib
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-pjrt", "jax-cuda13-pjrt", "diffrax", "llvmlite")

folder: Path | None = None  # nothing is kept until `compile_cache.enable` sets this


def load(key: object) -> Any:
    """The object that was saved under a key with this `repr`, or None."""
    if folder is None:
        return None
    try:
        name, kept = pickle.loads(zlib.decompress((folder / _name(key)).read_bytes()))
    except Exception as error:  # damage could make `pickle` raise anything
        logging.getLogger("sweeps").debug("not in the cache: %r", error)
        return None
    return kept if name == _name(key) else None


def save(key: object, kept: object) -> None:
    """Keep an object, unless the folder cannot be written."""
    if folder is None:
        return
    name = _name(key)
    draft = folder / f"{name}.{os.getpid()}.{threading.get_ident()}-cache"  # `tidy` clears strays
    with suppress(OSError):
        draft.write_bytes(zlib.compress(pickle.dumps((name, kept)), level=1))
        draft.replace(folder / name)


@cache
def environment(sources: str = "**/*.py") -> str:
    """A hash of the processor, the libraries' versions and these source files of our package."""
    import llvmlite.binding as llvm

    facts = [platform.python_version(), platform.machine(), platform.system(), *platform.libc_ver()]
    facts.append(llvm.get_host_cpu_name())
    with suppress(RuntimeError):  # LLVM cannot list the features of every processor
        facts.append(llvm.get_host_cpu_features().flatten())
    for package in (*_PACKAGES, "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            facts.append(f"{package} {metadata.version(package)}")
    digest = hashlib.sha256(repr(facts).encode())
    for file in sorted(Path(__file__).parents[1].glob(sources)):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _name(key: object) -> str:
    return f"sweeps-{hashlib.sha256(repr((environment(), key)).encode()).hexdigest()}-cache"
