import os
import zlib

import numcodecs

from sweeps.sweep import compile_cache
from tests.sweep.processes import finish, start

COMPILE = """
import jax, numpy
from sweeps.sweep import compile_cache

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
compile_cache.enable()
assert jax.jit(lambda x: 2 * x + 1)(numpy.float32(3)) == 7
print("hit" if any(event.endswith("cache_hits") for event in events) else "miss", end="")
"""


def test_a_small_function_is_kept_even_after_a_kill_during_its_write(tmp_path):
    assert finish(start(COMPILE, XDG_CACHE_HOME=tmp_path)) == "miss"
    for entry in tmp_path.glob("sweeps/*/*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert [finish(start(COMPILE, XDG_CACHE_HOME=tmp_path)) for _ in range(2)] == ["miss", "hit"]


def test_the_users_own_setting_is_followed(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    finish(start(COMPILE, XDG_CACHE_HOME=ours, JAX_COMPILATION_CACHE_DIR=theirs))
    finish(start(COMPILE, XDG_CACHE_HOME=ours, JAX_ENABLE_COMPILATION_CACHE="false"))
    assert list(theirs.glob("*-cache")) and not ours.exists()


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(COMPILE, XDG_CACHE_HOME=tmp_path / "file")) == "miss"


def test_tidying_drops_cut_entries_of_either_compression(tmp_path):
    data = bytes(range(256)) * 50
    for name, entry in (("zlib", zlib.compress(data)), ("zstd", numcodecs.Zstd().encode(data))):
        (tmp_path / f"{name}-cache").write_bytes(entry)
        (tmp_path / f"cut-{name}-cache").write_bytes(entry[:-9])
    (tmp_path / "empty-cache").touch()
    compile_cache.tidy(tmp_path)
    assert {path.name for path in tmp_path.glob("*-cache")} == {"zlib-cache", "zstd-cache"}


def test_tidying_drops_the_oldest_beyond_the_limit(tmp_path, monkeypatch):
    entry = zlib.compress(b"compiled")
    compile_cache.tidy(tmp_path)
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(entry)
        os.utime(tmp_path / f"{age}-cache", (1000 - age,) * 2)
    monkeypatch.setattr(compile_cache, "MAX_CACHE_BYTES", 2 * len(entry))
    compile_cache.tidy(tmp_path)
    assert {path.name for path in tmp_path.glob("*-cache")} == {"0-cache", "1-cache"}
