import json

import numpy as np
import pytest
from scipy.spatial import KDTree

import sweeps
from sweeps.labels import Label
from sweeps.plots.colours.palette import regime_classes
from tests.analysis import examples
from tests.analysis.examples import span


def in_cells(result, curves):
    """Dense points on the pieces that change stability, as fractional cell indices."""
    segments = []
    for curve in curves:
        ends = []
        for dim, values in curve["points"].items():
            spacing = np.log if result[dim].attrs["scale"] == "log" else np.asarray
            cells = spacing(result[dim].values)
            ends.append(np.interp(spacing(values), cells, np.arange(len(cells))))
        points, stable = np.transpose(ends), np.array(curve["stable"])
        dense = points[:-1] + np.linspace(0, 1, 9)[:, None, None] * np.diff(points, axis=0)
        segments.append(dense[:, stable[:-1] & stable[1:]].reshape(-1, 2))
    return np.concatenate(segments)


def borders(classes, counts):
    """The midpoints between neighbouring cells that differ, if either `counts`."""
    across = (classes[1:] != classes[:-1]) & (counts[1:] | counts[:-1])
    up = (classes[:, 1:] != classes[:, :-1]) & (counts[:, 1:] | counts[:, :-1])
    return np.concatenate([np.argwhere(across) + [0.5, 0], np.argwhere(up) + [0, 0.5]])


@pytest.mark.parametrize(
    "grid",
    [
        {"model": "fear", "grid": {"k": span(0.1, 3, 20), "l": span(0.1, 3, 20)}},
        {"model": "fear", "grid": {"k": span(1, 4, 12), "tau": span(0, 0.06, 12)}},
        {
            "model": "refuge",
            "grid": {"s": span(1.5e-4, 6e-3, 16, scale="log"), "m1": span(0.31, 0.93, 16)},
        },
    ],
    ids=["k x l", "k x tau", "s x m1"],
)
@pytest.mark.slow
def test_curves_and_map_agree_to_one_cell(grid):
    result, curves = sweeps.run(grid), sweeps.bifurcations(grid)
    attractor = result["attractor"].values
    assert (attractor != Label.UNDECIDED).all()
    classes = regime_classes(attractor, result["survives"].values)[0]
    traced, edges = in_cells(result, curves), borders(classes, attractor == Label.EQUILIBRIUM)
    assert len(edges) >= 12
    assert KDTree(traced).query(edges, p=np.inf)[0].max() <= 1
    assert KDTree(edges).query(traced, p=np.inf)[0].max() <= 1
    json.dumps(curves, allow_nan=False)


def test_the_fold_curve_goes_round_a_cusp():
    grid = {"model": examples.cubic, "grid": {"a": span(-1, 1), "b": span(-1, 1.5)}}
    (fold,) = sweeps.bifurcations(grid)
    a, b = map(np.array, fold["points"].values())
    np.testing.assert_allclose(27 * a**2, 4 * b**3, atol=1e-9)
    assert b.min() < 1e-3 and b[[0, -1]] == pytest.approx(1.5) and a[0] == pytest.approx(-a[-1])


def test_a_hopf_curve_under_delay():
    grid = {"model": examples.mackey_glass, "grid": {"n": span(5, 10), "tau": span(0.1, 2)}}
    (hopf,) = sweeps.bifurcations(grid)
    slope, omega = np.array(hopf["points"]["n"]) / 2 - 1, np.array(hopf["omega"])
    np.testing.assert_allclose(omega**2, slope**2 - 1, rtol=1e-9)
    np.testing.assert_allclose(hopf["points"]["tau"], np.arccos(-1 / slope) / omega, rtol=1e-9)
    assert max(hopf["l1"]) < 0 and all(hopf["stable"])
