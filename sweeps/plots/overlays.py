"""What a figure computes afresh from a result's stored grid: bifurcations and peaks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sweeps.errors import InputError
from sweeps.plots import borders
from sweeps.plots.analysis.branches import draw_cycles, draw_equilibria
from sweeps.plots.analysis.curves import (
    KINDS,
    Finding,
    draw_curves,
    entries_of,
    segment_stability,
    write_codes,
)
from sweeps.plots.canvas import INK
from sweeps.plots.diagram import Peaks
from sweeps.plots.panel import Panel
from sweeps.plots.source import Source
from sweeps.plots.view import MOST_FACETS_ALONE, View

_SPECK = 0.01  # of a panel: a shorter curve is no longer than its line is wide
_NONE_FOUND = "No bifurcation of an attractor was found here."


def check(view: View, field: str, curves: bool, orbit: bool) -> None:
    """Refuse curves or peaks on a figure that has no place for them."""
    if orbit and len(view.axes) != 1:
        raise InputError(
            f"An orbit diagram needs one axis, and this figure has {len(view.axes)}. "
            + ("Name one with --axes and hold the others with --at." if view.axes else "Sweep one.")
        )
    if orbit and field != "regime":
        raise InputError(f'An orbit diagram shows peaks, not "{field}". Leave out field or orbit.')
    if curves and not view.axes:
        raise InputError("Bifurcation curves need an axis, and this figure has none. Sweep one.")
    panels = math.prod(view.data.sizes[dim] for dim in view.facets)
    if curves and panels > MOST_FACETS_ALONE:
        raise InputError(
            f"Curves are traced for up to {MOST_FACETS_ALONE} panels, and this figure has "
            f"{panels}. Hold some of {', '.join(view.facets)} with --at."
        )


def add_curves(
    panels: Sequence[Panel], view: View, source: Source
) -> tuple[list[Artist], dict[str, Any]]:
    """Lay the bifurcation curves over each map. Returns their legend, and `borders.report`."""
    edges = {}
    for ax, at in panels:
        held = {dim: float(value) for dim, value in at.items() if dim not in ("state", "basin")}
        curves = source.bifurcations(held).found
        draw_curves(ax, [curve for curve in curves if _matters(ax, curve, view.axes)], view.axes)
        if (key := tuple(held.values())) not in edges:
            edges[key] = borders.edges(view.data.sel(held), view.axes, curves)
    entries = entries_of(panel.ax for panel in panels)
    report = borders.report(list(edges.values()), view.axes)
    view.notes.extend([_NONE_FOUND] * (not entries) + borders.sentences(report)[:2])
    order = sorted(entries, key=lambda name: (":" in name, not name.endswith("unstable")))
    return [entries[name] for name in order], report


def _matters(ax: Axes, curve: Finding, axes: Sequence[str]) -> bool:
    """Whether what bifurcates on a visible piece may be stable. Other curves would only confuse."""
    points = np.array([curve["points"][dim] for dim in axes]).T
    steps = np.diff((ax.transData - ax.transAxes).transform(points).clip(0, 1), axis=0)
    return bool(
        np.linalg.norm(steps, axis=1)[segment_stability(curve) != "unstable"].sum() > _SPECK
    )


def add_points(
    panels: Mapping[str, Axes], view: View, source: Source, states: bool
) -> list[Artist]:
    """Rule and name a line at each bifurcation along the one axis. Returns the legend's entries.

    Panels that show the `states` also get what a sweep cannot tell: the branches that are unstable,
    or whose stability is undetermined.
    """
    traced = source.bifurcations({})
    points = [point for point in traced.found if point["changes_stability"]]
    before = entries_of(panels.values())
    for state, ax in panels.items():
        ax.set_ylim(ax.get_ylim())
        if states:
            row = list(view.data["state"].values).index(state)
            draw_equilibria(ax, traced.branches, row, stable=False)
            draw_cycles(ax, traced.cycles, row, stable=False)
        for point in points:
            kind = KINDS[point["kind"]]
            label = f"{kind.code}: {kind.name}"
            ax.axvline(point["value"], c=INK, lw=0.6, ls=kind.dashes, label=label)
    top = next(iter(panels.values()))
    height = (top.transAxes - top.transData).transform((0, 0.99))[1]
    write_codes(top, [(KINDS[point["kind"]], point["value"], height) for point in points])
    view.notes.extend([_NONE_FOUND] * (not points))
    return [line for name, line in entries_of(panels.values()).items() if name not in before]


def peaks(view: View, source: Source) -> Peaks:
    """The points of the orbit diagram."""
    from sweeps.simulation.orbits import orbit_peaks

    axis, grid = view.data[view.axes[0]].values, source.grid
    order = np.argsort(grid.axes[0].values)
    index = order[np.searchsorted(grid.axes[0].values, axis, sorter=order)]
    found = orbit_peaks(grid.model, grid.cells(index), grid.settings, view.data)
    return {state: (axis[cells], heights) for state, (cells, heights) in found.items()}
