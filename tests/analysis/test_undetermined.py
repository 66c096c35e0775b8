"""No command claims a stability, or a stable side, that the linearisation does not give."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweeps
from sweeps import model
from sweeps.cli import simulate
from sweeps.cli.analysis_tables import print_bifurcations
from sweeps.labels import Label, Reason
from tests.analysis.examples import delayed_allee, leslie, span

LESLIE = {"model": leslie, "params": {"s": 0.05}, "grid": {"a": span(0.01, 0.35, 8)}}
UNDETERMINED = "stability undetermined"


@model(states={"x": 1, "y": 0.1}, params={"h": 0.1, "K": 1})
def herd(t, u, p):
    """A harvested prey with a fold at h = K / 4, and a predator that hunts in packs."""
    eaten = u.x * jnp.sqrt(u.y)
    return u.x * (1 - u.x / p.K) - p.h - eaten, 0.1 * eaten - u.y


def labels_at_zero(ax):
    return {line.get_label() for line in ax.lines if not np.any(line.get_ydata())}


def test_the_origin_of_a_leslie_gower_model_is_listed_and_drawn_as_undetermined():
    origin, *others = sweeps.equilibria(LESLIE, set={"a": 0.3})
    assert origin["stability"] == "undetermined" and not origin["present"]
    points = sweeps.bifurcations(LESLIE)
    for branch in points.branches:
        assert (branch.undetermined == (not branch.states.any())).all()
    assert "undetermined, on the branch of the origin" in points.notes[0]
    assert labels_at_zero(sweeps.plot(points).axes[0]) == {UNDETERMINED}


def test_a_sweep_of_it_shows_the_same_also_from_its_kept_curves(tmp_path):
    sweeps.run(LESLIE, tmp_path)
    for options in ({"model": leslie}, {}):
        prey = sweeps.plot(tmp_path, curves=True, **options).axes[1]
        assert labels_at_zero(prey) == {UNDETERMINED}


def test_a_run_that_ends_there_is_not_said_to_reach_a_stable_root(capsys):
    run = sweeps.simulate(LESLIE, set={"a": 1})
    assert (run.regime, run.reason) == (Label.EXTINCTION, Reason.STABILITY_UNDETERMINED)
    simulate._print_verdict(run)
    assert f"all extinct ({UNDETERMINED})" in capsys.readouterr().out
    assert UNDETERMINED in sweeps.plot(run).get_suptitle()
    assert sweeps.simulate(LESLIE, set={"a": 0.3}).reason == Reason.STABLE_ROOT


@pytest.mark.slow
def test_a_bifurcation_on_a_face_without_a_jacobian_is_undetermined_too(capsys):
    points = sweeps.bifurcations({"model": herd, "grid": {"h": span(0.1, 0.4)}})
    (fold,) = (point for point in points if point["present"] == ["x"])
    assert fold["value"] == pytest.approx(0.25) and fold["undetermined"]
    (prey,) = (branch for branch in points.branches if not branch.states[:, 1].any())
    assert prey.undetermined.all() and not prey.stable.any()
    print_bifurcations(points, False)
    assert "undetermined" in capsys.readouterr().out


@pytest.mark.slow
def test_and_so_is_its_curve():
    curves = sweeps.bifurcations(
        {"model": herd, "grid": {"h": span(0.1, 0.4), "K": span(0.8, 1.2)}}
    )
    (fold,) = (curve for curve in curves if curve["present"] == ["x"])
    assert all(fold["undetermined"]) and not any(fold["stable"])
    drawn = {line.get_label() for line in sweeps.plot(curves).axes[0].lines}
    assert drawn == {"fold", f"fold, {UNDETERMINED}"}


@pytest.mark.slow
def test_a_centre_is_not_drawn_as_unstable():
    @model(states={"x": 1, "y": 2}, params={"d": 1})
    def volterra(t, u, p):
        return u.x * (1 - u.y), u.y * (u.x - p.d)

    branches = sweeps.bifurcations({"model": volterra, "grid": {"d": span(0.5, 2)}}).branches
    assert len(branches) == 2
    for branch in branches:
        assert (branch.undetermined == branch.states.all()).all() and not branch.stable.any()


def test_a_hopf_point_between_unstable_sides_has_no_stable_side():
    points = sweeps.bifurcations({"model": delayed_allee, "grid": {"tau": span(0, 15)}})
    assert [point["value"] for point in points] == pytest.approx([0.42395, 11.56883], abs=1e-5)
    assert [point["stable_side"] for point in points] == ["below", None]


@pytest.mark.slow
@pytest.mark.parametrize("other, side", [(0.5, "below"), (2, None)])
def test_nor_has_the_period_doubling_of_a_saddle(other, side):
    @model(states={"x": 0.1, "y": 0}, params={"r": 0.5, "m": other}, signed=True, discrete=True)
    def flip(t, u, p):
        return -p.r * u.x + u.x**3, p.m * u.y

    points = sweeps.bifurcations({"model": flip, "grid": {"r": span(0.5, 1.5)}})
    assert [(p["kind"], p["stable_side"]) for p in points] == [("period_doubling", side)]
