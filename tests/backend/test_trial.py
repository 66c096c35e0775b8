"""`auto` uses generated code only once a child process has shown that it works."""

import os
import sys
import threading
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sweeps
from sweeps.backend import backends, comparison, trial
from sweeps.backend.compiler import ffi, operations
from sweeps.backend.compiler.refusals import Unsupported
from sweeps.backend.devices import cpu_device, find_devices
from tests.backend.support import needs_gpu


class Card(SimpleNamespace):
    platform, id, client = "gpu", 0, SimpleNamespace(platform_version="cuda 13000")
    __hash__ = object.__hash__


@pytest.fixture
def child(tmp_path, monkeypatch):
    """Sets the code that a trial runs, on a machine that has had none. It counts the children."""
    for thread in [x for x in threading.enumerate() if x.name == "sweeps-trial"]:
        thread.join()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(backends.VARIABLE, raising=False)
    log = tmp_path / "children"
    log.touch()

    def set_code(code):
        counted = f"import os, sys, time; open({str(log)!r}, 'a').write('.'); {code}"
        monkeypatch.setattr(trial, "COMMAND", [sys.executable, "-c", counted])
        monkeypatch.setattr(trial, "_faults", {})  # as in a new process
        monkeypatch.setattr(trial, "_warned", set())

    set_code.count = lambda: len(log.read_text())
    return set_code


@pytest.mark.parametrize("gpu", [None, Card(device_kind="H100")], ids=["cpu", "gpu"])
@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("os.kill(os.getpid(), 11)", r"it crashed \(Segmentation fault"),
        ("time.sleep(60)", "it did not finish in 1 s"),
        ("print('3 of 9 numbers differ')", "3 of 9 numbers differ"),
        ("print('agrees'); raise RuntimeError('no driver')", "RuntimeError: no driver"),
        ("pass", "no answer"),
    ],
    ids=["crashes", "hangs", "disagrees", "raises", "is silent"],
)
def test_a_failure_warns_once_gives_xla_and_is_remembered(code, words, gpu, child, monkeypatch):
    monkeypatch.setattr(trial, "TIME_LIMIT", 1 if "sleep" in code else 60)
    for _process in range(2):
        child(code)
        with pytest.warns(UserWarning, match=words) as caught:
            assert [backends.for_sweep(gpu or cpu_device()) for _ in range(2)] == ["xla"] * 2
        assert len(caught) == 1 and child.count() == 1


def test_a_pass_is_remembered_for_that_card_alone(child):
    for kind, children in (("H100", 1), ("H100", 1), ("A100", 2)):
        child("print('agrees')")
        assert backends.for_sweep(Card(device_kind=kind)) == "kernel" and child.count() == children


def test_an_old_failure_or_a_damaged_record_is_tried_again(child, tmp_path):
    child("pass")
    assert trial.fault("native")
    (record,) = tmp_path.glob("sweeps/trials/*")
    os.utime(record, (time.time() - 2 * trial.RETRY_SECONDS,) * 2)
    for children, damage in enumerate((None, b"", b'{"fault": 0}', b"[]", b"\xff"), 2):
        if damage is not None:
            record.write_bytes(damage)
        child("print('agrees')")
        assert backends.for_host() == "native" and child.count() == children


def test_a_cache_that_cannot_be_written_costs_a_trial_in_each_process(child, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "children"))  # a file
    child("print('agrees')")
    assert [backends.for_host() for _ in range(2)] == ["native"] * 2 and child.count() == 1


def test_a_named_back_end_needs_no_trial(child):
    child("os.abort()")
    for choice, device in (("native", cpu_device()), ("kernel", Card()), ("xla", Card())):
        with backends.using(choice):
            assert backends.for_sweep(device) == choice
    assert not child.count()


def test_a_sweep_on_a_machine_that_fails_runs_no_generated_code(child, monkeypatch):
    @sweeps.model(states={"x": 0.5}, params={"r": 0.5}, discrete=True)
    def halving(t, u, p):
        return p.r * u.x + 1

    child("os.abort()")
    monkeypatch.setattr(ffi, "enter", lambda *_: pytest.fail("generated code was made"))
    with pytest.warns(UserWarning, match='"native" failed its trial'):
        result = sweeps.run(halving, device="cpu")
    assert result.attrs["backend"] == "xla" and result["state_mean"].item() == pytest.approx(2)


def test_the_real_child_passes_here():
    assert trial.fault("native", again=True) == ""


@needs_gpu
def test_the_real_child_passes_on_the_gpu():
    assert trial.fault("kernel", find_devices("gpu")[0], again=True) == ""


@pytest.mark.parametrize("operation", [None, "fdiv", "shl"])
def test_the_comparison_sees_a_wrong_operation(operation, monkeypatch):
    if operation:
        other = operations.OPERATIONS["fmul" if operation == "fdiv" else "shr"]
        monkeypatch.setitem(operations.OPERATIONS, operation, other)
    assert ("differ" in comparison.differences("kernel", cpu_device())) == bool(operation)


@pytest.mark.parametrize("header", ["1 3", "0 2", None])
def test_another_version_of_the_interface_is_refused(header, tmp_path, monkeypatch):
    assert ffi.offered_version() >= ffi.VERSION
    if header:
        (tmp_path / "xla/ffi/api").mkdir(parents=True)
        lines = map("#define XLA_FFI_API_{} {}\n".format, ("MAJOR", "MINOR"), header.split())
        (tmp_path / "xla/ffi/api/c_api.h").write_text("".join(lines))
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    with pytest.raises(Unsupported, match=str(header).replace(" ", ".").replace("None", "unknown")):
        ffi.register.__wrapped__()


@pytest.mark.parametrize(
    ("options", "variable", "words"),
    [
        (
            {"backend": "kernal"},
            "",
            'backend: there is no back end "kernal". Did you mean "kernel"',
        ),
        ({}, "cuda", 'SWEEPS_BACKEND: there is no back end "cuda"'),
        ({"backend": "native", "device": "gpu"}, "", "runs only on a CPU|finds no GPU"),
        ({"backend": np.nan}, "", "there is no back end"),
    ],
)
def test_a_bad_choice_is_named(options, variable, words, monkeypatch):
    monkeypatch.setenv(backends.VARIABLE, variable)
    with pytest.raises(sweeps.InputError, match=words):
        sweeps.run("fear", **options)
