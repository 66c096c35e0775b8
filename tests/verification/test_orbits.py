"""Decisions on an orbit, from made-up windows."""

import jax
import numpy as np
import pytest

import sweeps
from sweeps.grid import freeze_model
from sweeps.reference.equations import ModelEquations, Problem
from sweeps.verification import following, orbits, runaway
from sweeps.verification.objections import OrbitSoFar
from sweeps.verification.window import OrbitWindow


@sweeps.model(states={"y": 1}, params={"crowding": 0}, signed=True)
def growth(t, u, p):
    return u.y * (1 - p.crowding * u.y)


EQUATIONS = ModelEquations(growth, freeze_model(growth))


@pytest.fixture(autouse=True)
def as_in_verify():
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def follower(crowding=0.0):
    return following.Follower(EQUATIONS, Problem(np.array([crowding]), np.ones(1)))


def evidence(path, end, crowding=0.0):
    """Two windows of one time unit each, in 10,000 steps."""

    def window(end):
        starts = np.linspace(end - 1, end, 10_000, endpoint=False)
        return OrbitWindow(starts, np.full(10_000, 1e-4), path(starts)[:, None, None], end)

    return OrbitSoFar(follower(crowding), window(end), window(end - 2))


@pytest.mark.parametrize(
    ("path", "end", "crowding", "runs_away"),
    [
        (np.exp, 15, 0.0, True),
        (np.exp, 15, 1e-30, False),
        (np.exp, 5, 0.0, False),
        (lambda t: np.exp(np.minimum(t, 14.1)), 15, 0.0, False),
    ],
    ids=["unchecked", "checked far ahead", "not far", "it has stopped"],
)
def test_a_runaway_has_grown_far_and_nothing_stops_it(path, end, crowding, runs_away):
    assert runaway.running_away(evidence(path, end, crowding)).tolist() == [runs_away]


def test_an_orbit_that_climbs_has_not_ended():
    chosen = np.ones(1, bool)
    assert orbits._climbs(evidence(lambda t: -np.exp(t / 10), 15), chosen)
    assert not orbits._climbs(evidence(lambda t: 2 + np.sin(100 * t), 15), chosen)


def test_an_orbit_crawls_if_it_takes_thousands_of_steps_to_a_swing():
    assert orbits._crawls(evidence(lambda t: np.sin(10 * t), 15))
    assert not orbits._crawls(evidence(lambda t: np.sin(1000 * t), 15))


def test_the_work_of_all_copies_is_bounded(monkeypatch):
    monkeypatch.setattr(following, "MAX_COPIES_WORK", 100)
    orbit = follower()
    orbit._count(1000)
    orbit.moved(np.zeros(1))._count(60)
    with pytest.raises(following.OutOfWork):
        orbit.moved(np.zeros(1)).moved(np.zeros(1))._count(60)
    assert orbit.work.own == 1000
