"""The share of a border that curves explain, on made-up maps."""

import numpy as np
import pytest

from sweeps.labels import Label
from sweeps.plots.bifurcations import borders
from sweeps.plots.bifurcations.curves import draw_curves
from sweeps.plots.layout.saving import new_figure

A, B = np.geomspace(1, 1000, 31), np.linspace(0, 1, 10)


def upright(a, stable=True, up_to=1, kind="hopf"):
    return {"kind": kind, "points": {"a": [a, a], "b": [0, up_to]}, "stable": [stable] * 2}


@pytest.fixture
def bands(make):
    """Along a, five cells each of rest, a cycle, a doubled one and chaos; then rest elsewhere."""
    result = make({"a": A, "b": B}, ["x"], log=["a"])
    widths = [5, 5, 5, 5, 11]
    for name, values in {
        "attractor": [1, 2, 2, Label.CHAOS, 1],
        "period": [np.nan, 3, 6, np.nan, np.nan],
        "peaks": [np.nan, 1, 2, np.nan, np.nan],
        "state_min": [1, 1, 1, 1, 9],
        "state_max": [1, 2, 2, 2, 9],
    }.items():
        result[name].values.T[...] = np.repeat(values, widths)
    return result


def report(result, curves):
    return borders.report([borders.find_border(result, "ab", curves)], "ab")


def test_the_rest_is_placed_and_given_a_cause(bands):
    border = report(bands, [upright(A[5]), upright(A[9], kind="period_doubling")])
    assert (border["edges"], border["explained"], border["regular_explained"]) == (40, 0.5, 1)
    crisis, onset = border["unexplained"]
    assert "crisis" in crisis["cause"] and A[19] < crisis["within"]["a"][0] < A[20]
    assert (onset["cause"], onset["share"]) == ("the onset of chaos", 0.25)
    assert borders.sentences(border)[0].startswith("50.0% of the border")


@pytest.mark.parametrize(
    "curve, edges", [(upright(A[6]), 0), (upright(A[5], False), 0), (upright(A[5], up_to=B[3]), 4)]
)
def test_only_a_near_curve_of_something_stable_explains(bands, curve, edges):
    assert report(bands, [curve])["explained"] == edges / 40


@pytest.fixture
def collapse(make):
    """Both populations rest up to the tenth cell along a, and are lost beyond it."""
    result = make({"a": A, "b": B}, ["x", "y"], log=["a"])
    result["attractor"][:], result["period"][:] = Label.EQUILIBRIUM, np.nan
    for name in ("survives", "state_min", "state_max"):
        result[name].values.T[...] = np.arange(len(A)) < 10
    return result


BETWEEN, BEYOND = np.sqrt(A[9] * A[10]), A[10] ** 0.7 * A[11] ** 0.3
SUPERCRITICAL = upright(BETWEEN) | {"l1": [-1, -1]}


@pytest.mark.parametrize(
    "curves, share",
    [
        ([SUPERCRITICAL], 0),  # it leaves a small cycle, so something else ends that
        ([SUPERCRITICAL, upright(BETWEEN, kind="cycle_fold")], 1),
        ([upright(BETWEEN, kind="cycle_fold")], 0),  # of a cycle that neither cell leads to
        ([upright(BETWEEN) | {"l1": [1, 1]}], 1),
        ([upright(BETWEEN, kind="fold") | {"present": ["x", "y"]}], 1),
        ([upright(BETWEEN, kind="fold") | {"present": ["x"]}], 0),  # of another equilibrium
        ([upright(BEYOND, kind="fold") | {"present": ["x", "y"]}], 0),  # both cells still have it
    ],
)
def test_a_jump_is_explained_only_by_a_curve_that_can_cause_it(collapse, curves, share):
    border = report(collapse, curves)
    assert border["explained"] == share
    assert ("saddle connection" in borders.sentences(border)[-1]) == (not share)


@pytest.mark.parametrize("invader, share", [("y", 1), ("x", 0)])
def test_an_invasion_explains_only_a_change_in_the_invader(collapse, invader, share):
    collapse["survives"][..., 0] = True
    curve = upright(BEYOND, kind="transcritical") | {"invader": invader}
    assert report(collapse, [curve])["explained"] == share


def test_undecided_cells_make_no_border(bands):
    bands["attractor"][5:20] = Label.UNDECIDED
    assert borders.sentences(report(bands, [])) == ["This map has no border between regimes."]


def test_a_special_point_on_two_curves_is_marked_once():
    ax = new_figure(4, 4).subplots()
    ax.set(xlim=(0, 1), ylim=(0, 1))
    special = [{"kind": "bogdanov_takens", "at": {"a": 0.2, "b": b}} for b in (0.7, 5)]
    draw_curves(ax, [upright(0.2, kind=k) | {"special": special} for k in ("hopf", "fold")], "ba")
    assert [(text.get_text(), text.xy) for text in ax.texts] == [("BT", (0.7, 0.2))]
