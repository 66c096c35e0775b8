"""The report of `sweeps doctor`. The engine is a stand-in, since others test the back ends."""

import json

import pytest
from typer.testing import CliRunner

from sweeps.backend import backends, trial
from sweeps.checkup import comparing, kinds
from sweeps.cli import app
from sweeps.engine import classify
from tests.sweep.painting import Painter, grid


@pytest.fixture
def doctor(monkeypatch):
    """Runs the command with these outcomes of the trial and changes to one back end's results."""
    painter = Painter(monkeypatch)
    monkeypatch.setattr(kinds, "GRIDS", {"painted": grid(4, 4)})
    monkeypatch.setattr(comparing, "GRIDS", kinds.GRIDS)

    def run(*words, fault="", on_kernel=lambda outcome: None):
        def engine(model, cells, settings, device, tick):
            outcome = painter(model, cells, settings)
            if backends.for_sweep(device) == "kernel":
                on_kernel(outcome)
            return outcome

        monkeypatch.setattr(classify, "classify", engine)
        monkeypatch.setattr(trial, "fault", lambda *_, **__: fault)
        done = CliRunner().invoke(app, ["doctor", *words], catch_exceptions=False)
        return done.exit_code, done.stdout + done.stderr * (done.exit_code == 2)

    return run


def test_a_sound_machine(doctor):
    status, text = doctor("--device", "cpu", "--json")
    report = json.loads(text)
    assert status == 0 and report["ok"] and {"jax", "llvmlite"} <= report["versions"].keys()
    assert [row["backend"] for row in report["sweeps"]] == ["native", "kernel", "xla"]
    assert all(row["warm_seconds"] > 0 for row in report["sweeps"]) and report["extras"]["serve"]
    assert "All is well" in doctor("--device", "cpu")[1]


def test_a_back_end_that_disagrees_or_raises_is_named_and_the_rest_go_on(doctor):
    def fails(outcome):
        raise RuntimeError("INTERNAL: an illegal address\nand a long dump")

    status, text = doctor("--device", "cpu", on_kernel=lambda outcome: outcome["period"].fill(9))
    assert status == 1 and "painted, kernel (cpu): period differs in 16 of 16" in text
    status, text = doctor("--device", "cpu", on_kernel=fails)
    assert status == 1 and "it failed: INTERNAL: an illegal address\n" in text
    assert "xla (cpu)" in text and "dump" not in text


def test_code_that_failed_its_trial_is_not_run(doctor):
    status, text = doctor("--device", "cpu", fault="it crashed (Bus error)")
    assert status == 1 and "native: FAILED, it crashed" in text and "kernel (cpu)" not in text


@pytest.mark.parametrize(
    ("words", "message"),
    [("--dump out", "go with --target"), ("--target sm_90 --grid absent.toml", "absent.toml")],
)
def test_bad_options(words, message, doctor):
    status, text = doctor(*words.split())
    assert status == 2 and message in text
