"""Translated stages are kept between processes, and served only where they belong."""

import json

import jax
import pytest

import sweeps
from sweeps.backend import disk_cache
from sweeps.backend.compiler import loop
from sweeps.dynamics import fallbacks
from sweeps.engine import programs
from sweeps.grid import freeze_model
from tests.sweep.processes import finish, start

# Four states need LAPACK, and the stages have tables: both lie elsewhere in another process.
SWEEP = """
import json, sys, sweeps
from sweeps.backend.compiler import loop
from sweeps.sweep import compile_cache

@sweeps.model(states={"x": [1.0, 2, 3, 4]}, params={"a": 1.0})
def ring(t, u, p):
    return p.a - u.x**2 + 0.1 * u.x[::-1] - 0.1 * u.x

traced, plain = [], loop._compile
loop._compile = lambda *args: traced.append(None) or plain(*args)
compile_cache.enable()
result = sweeps.run({"model": ring, "grid": {"a": [float(sys.argv[1])]}}, backend="native")
print(json.dumps([len(traced), result["state_mean"].values[0, 0], result["lyapunov"].item()]))
"""


def test_another_process_traces_nothing_for_a_new_value(tmp_path):
    first, again = (json.loads(finish(start(SWEEP, a, XDG_CACHE_HOME=tmp_path))) for a in (4, 9))
    assert first[0] > 3 and first[1:] == pytest.approx([2, -4])
    assert again == pytest.approx([0, 3, -6])


def relaxing(level, function=lambda x: x):
    @sweeps.model(states={"x": 0.5}, params={"r": 0.5}, discrete=True)
    def relaxation(t, u, p):
        return level + p.r * (function(u.x) - level)

    return relaxation


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Sweeps as a new process would. It returns whether anything was traced, and the state."""
    traced, plain = [], loop._compile
    monkeypatch.setattr(loop, "_compile", lambda *args: traced.append(None) or plain(*args))
    monkeypatch.setattr(disk_cache, "folder", tmp_path)

    def run(model, backend="native"):
        programs._cached.cache_clear()
        traced.clear()
        result = sweeps.run(model, backend=backend, device="cpu")
        return bool(traced), round(result["state_mean"].item(), 9)

    return run


def test_an_edited_model_another_back_end_or_another_machine_is_traced(sweep, monkeypatch):
    assert [sweep(relaxing(level)) for level in (2, 2, 3)] == [(True, 2), (False, 2), (True, 3)]
    assert [sweep(relaxing(2), "kernel") for _ in range(2)] == [(True, 2), (False, 2)]
    monkeypatch.setattr(disk_cache, "environment", lambda: "other versions")
    assert sweep(relaxing(2)) == (True, 2)


def test_the_environment_changes_with_a_version_and_with_the_processor(monkeypatch):
    import llvmlite.binding as llvm

    hashes = {disk_cache.environment.__wrapped__()}
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: "another")
    hashes.add(disk_cache.environment.__wrapped__())
    monkeypatch.setattr(disk_cache.metadata, "version", lambda package: "0")
    assert len(hashes | {disk_cache.environment.__wrapped__()}) == 3


def test_a_damaged_or_misplaced_entry_is_made_again(sweep, tmp_path):
    sweep(relaxing(2))
    cut, flipped, misplaced, *_ = sorted(tmp_path.iterdir())
    whole = cut.read_bytes()
    cut.write_bytes(whole[:-20])
    misplaced.write_bytes(whole)
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert [sweep(relaxing(2)) for _ in range(2)] == [(True, 2), (False, 2)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_that_was_warned_of_or_has_no_hash_is_not_kept(sweep, tmp_path):
    warned = freeze_model(relaxing(5))
    fallbacks.warn(warned, "surfaces", "its switches were not understood")
    unhashable = relaxing(2, lambda x: jax.debug.callback(lambda: None) or x)
    assert [sweep(model)[1] for model in (warned, unhashable)] == [5, 2]
    assert not list(tmp_path.iterdir())
