import json

import numpy as np
import pytest
from typer.testing import CliRunner

from sweeps.bench import peers
from sweeps.cli import app
from sweeps.labels import Label


def test_the_peers_label_by_amplitude():
    wave = np.sin(np.linspace(0, 20, 64))[:, None]
    states = np.stack([1 + wave * size for size in (1e-5, 1e-2)])
    assert peers.labels(states).tolist() == [Label.EQUILIBRIUM, Label.LIMIT_CYCLE]


@pytest.mark.slow
def test_every_peer_solves_the_same_equations(monkeypatch):
    """On a map of four corners, to a horizon that is long enough for them."""
    monkeypatch.setattr(peers, "BATCH_CELLS", 4)
    monkeypatch.setattr(peers, "TIMES", peers.TIMES / 5)
    monkeypatch.setattr(peers, "HORIZON", peers.HORIZON / 5)
    command = ["bench", "--size", "2", "--refined", "0", "--rounds", "1", "--json"]
    report = json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)
    assert {"recipe", "scipy"} <= report["peers"].keys() and report["device"]
    assert all(peer["labels_right"] > 0.5 for peer in report["peers"].values())
    assert 0 < report["lane_occupancy"] <= 1 and report["steps_per_cell"] > 0
