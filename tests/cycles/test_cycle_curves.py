"""Curves of bifurcations of cycles, from a map that is painted rather than swept."""

import json

import numpy as np
import pytest

from sweeps.analysis.bifurcations.equilibria import equilibrium_bifurcations, system_along
from sweeps.analysis.continuation.cycles import reports, starts
from sweeps.analysis.continuation.cycles.curves import CycleCurves
from sweeps.analysis.continuation.cycles.field import field_of
from sweeps.analysis.continuation.cycles.problems import FreeParams
from sweeps.analysis.continuation.cycles.swept_cells import SweptCells
from sweeps.analysis.grids import open_grid
from sweeps.labels import Label
from tests.cycles import examples


def painted(field, values):
    """The map of `island`, from its formulas."""
    mu, b = np.meshgrid(*values, indexing="ij")
    radius = np.sqrt((b + np.sqrt(b**2 + 4 * mu)) / 2)
    cyclic = radius > 0
    present = np.stack([*[np.ones_like(cyclic)] * 2, np.hypot(mu - 0.5, b) < 0.06], axis=-1)
    ranges = radius[..., None, None] * np.outer([-1, 1], [1, 1, 0])

    def cycle_at(cell):
        times = np.linspace(0, 2 * np.pi, 257)
        x, y = radius[cell] * np.cos(times), radius[cell] * np.sin(times)
        states = np.column_stack([x, y, 1e-3 * np.exp(y) * present[cell][2]])
        face = field.on(np.array([True, True, False]))
        return starts.from_samples(face, np.array([mu[cell], b[cell]]), times, states)

    attractor = np.where(cyclic, Label.LIMIT_CYCLE, Label.EQUILIBRIUM)
    period = np.where(cyclic, 2 * np.pi, np.nan)
    return SweptCells(
        values=values,
        attractor=attractor,
        period=period,
        peaks=1.0 * cyclic,
        present=present,
        ranges=ranges,
        cycle_at=cycle_at,
    )


@np.errstate(all="ignore")
def test_a_fold_curve_ends_at_its_bautin_point_and_a_small_closed_curve_is_found():
    values = np.linspace(-0.6, 1, 40), np.linspace(-1, 1.2, 50)
    axes = {"mu": list(values[0]), "b": list(values[1])}
    grid = open_grid({"model": examples.island, "grid": axes}, None, "bifurcations")
    system = system_along(grid)
    field, free = field_of(system, grid.axes), FreeParams.of(system.model, grid.axes)
    curves = CycleCurves(
        field, free, painted(field, values), equilibrium_bifurcations(grid, system)
    )
    fold, invasion = sorted(map(reports.describe_curve, curves.paths), key=lambda c: c["kind"])
    json.dumps([fold, invasion], allow_nan=False)
    assert curves.notes == []

    mu, b = map(np.array, fold["points"].values())
    assert fold["kind"] == "cycle_fold"
    assert mu == pytest.approx(-(b**2) / 4, abs=1e-7)
    assert (b.min(), b.max()) == pytest.approx((0, 1.2), abs=1e-3)
    assert fold["period"] == pytest.approx([2 * np.pi] * len(b))

    mu, b = map(np.array, invasion["points"].values())
    assert (invasion["invader"], invasion["ends"]) == ("z", ["it closes"] * 2)
    assert np.hypot(mu - 0.5, b) == pytest.approx(0.06, abs=1e-7)
    assert np.ptp(np.unwrap(np.arctan2(b, mu - 0.5))) == pytest.approx(2 * np.pi, abs=1e-6)
