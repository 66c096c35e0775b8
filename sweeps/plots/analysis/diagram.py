"""The classic bifurcation diagram along one axis, and the curves of two."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweeps.analysis.continuation import Bifurcations
from sweeps.analysis.continuation.branches import Branch
from sweeps.analysis.grids import along, swept_axes
from sweeps.grid import Axis, Grid
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.plots import canvas, palette, scales
from sweeps.plots.analysis.curves import draw_curves, kind_name, pieces
from sweeps.plots.text import symbol

_MOST_ROWS = 5
_MOST_MARKS = 24  # with more points, only those that change stability are marked
_CELLS = (96, 256)  # of the sweep that gives the ranges
_MARKERS = {"hopf": "o", "fold": "s", "transcritical": "D", "branch": "^"}
_RANGES = (Label.LIMIT_CYCLE, Label.TORUS, Label.CHAOS)
_STABLE = {"c": palette.COLOURS[Label.EQUILIBRIUM], "lw": 1.8, "zorder": 3, "label": "stable"}
# White gaps keep two dashed lines on top of each other from looking solid.
_UNSTABLE = {"c": "#666666", "lw": 0.9, "ls": "--", "gapcolor": "white", "label": "unstable"}
_HEADROOM = 2.5  # unstable branches may stretch a panel to this many times what is stable
_RUNAWAY = 4.0  # a branch this many times beyond its usual extent is cut off


def draw_bifurcations(found: Bifurcations) -> Figure:
    """Branches with the ranges of cycles from a sweep, or curves in the plane of two axes."""
    axes, notes = swept_axes(found.grid), list(found.notes[:2])
    if len(axes) == 2:
        figure = canvas.new_figure(4.75, 4.65)
        ax = figure.add_subplot()
        for side, axis in zip("xy", axes, strict=True):
            scales.set_axis(ax, side, _continuous(axis))
        draw_curves(ax, found)
    else:
        figure = _draw_diagram(found, axes[0], notes)
    if not found:
        notes.append("No bifurcation of an equilibrium was found here.")
    entries: dict = {}
    for ax in figure.axes:
        entries |= {name: line for line, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    canvas.add_legend(figure, [entries[name] for name in sorted(entries, key=_legend_order)])
    canvas.add_captions(figure, f"{found.grid.model.name}: bifurcations", notes)
    return figure


def _legend_order(name: str) -> tuple[bool, bool, str]:
    return not name.endswith("stable") or "," in name, not name.endswith("range"), name.lower()


def _continuous(axis: Axis) -> xr.DataArray:
    """The axis's range as many values, so that a short list is not laid out as cells."""
    scale = {"scale": "log" if axis.log else "linear"}
    return xr.DataArray(along(axis, np.linspace(0, 1, 200)), name=axis.name, attrs=scale)


def _draw_diagram(found: Bifurcations, axis: Axis, notes: list[str]) -> Figure:
    states, sweep = list(found.grid.initial), _sweep(found.grid, axis)
    points = [p for p in found if len(found) <= _MOST_MARKS or p["changes_stability"]]
    if len(points) < len(found):
        notes.append("Only the points that change stability are marked.")
    if undecided := int((sweep["attractor"] == Label.UNDECIDED).sum()):
        notes.append(f"The sweep left {undecided} of {sweep.sizes[axis.dim]} cells undecided.")
    columns = math.ceil(len(states) / _MOST_ROWS)
    rows = math.ceil(len(states) / columns)
    figure = canvas.new_figure(max(5.6, 3.6 * columns), max(3.4, 1.75 * rows) + 0.8)
    cut = False
    for i, state in enumerate(states):
        ax = figure.add_subplot(rows, columns, i + 1)
        scales.set_axis(ax, "x", _continuous(axis), 7 if columns == 1 else 5)
        if i + columns < len(states):
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        scales.set_ylabel(ax, symbol(state))
        ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
        for branch in found.branches:
            for stable, piece in pieces(branch.stable):
                style: dict[str, Any] = _STABLE if stable else _UNSTABLE
                ax.plot(branch.values[piece], branch.states[piece, i], scalex=False, **style)
        shown = _draw_ranges(ax, sweep.sel(state=state), axis) + _mark(ax, points, state)
        cut |= _frame(ax, found.branches, i, axis, shown)
    figure.align_ylabels()
    if cut:
        notes.append("Some branches leave the panels.")
    return figure


@lru_cache(maxsize=16)
def _without_noise(model: Model) -> Model:
    return model if model.noise is None else replace(model, noise=None)


def _sweep(grid: Grid, axis: Axis) -> xr.Dataset:
    """The attractors along the axis. The branches are those of the drift, so noise is left out."""
    from sweeps.engine.noise import drift_settings
    from sweeps.sweep import run

    cells = along(axis, np.linspace(0, 1, int(np.clip(len(axis.values), *_CELLS))))
    axes = tuple(replace(one, values=cells) if one is axis else one for one in grid.axes)
    model, settings = _without_noise(grid.model), drift_settings(grid.settings)
    line = replace(grid, model=model, axes=axes, settings=settings, starts=None, refine=False)
    return run(line).squeeze([one.dim for one in grid.axes if one is not axis])


def _draw_ranges(ax: Axes, one: xr.Dataset, axis: Axis) -> list[float]:
    """Shade from least to greatest value wherever the sweep oscillates. Returns those values."""
    x, ends, heights = one[axis.dim].values, (one["state_min"].values, one["state_max"].values), []
    for kind in _RANGES:
        if (here := one["attractor"].values == kind).any():
            colour, label = palette.COLOURS[kind], f"{palette.label_name(kind)} range"
            edges = np.repeat(scales.cell_edges(one[axis.dim]), 2)[1:-1]
            low, high, where = (np.repeat(end, 2).tolist() for end in (*ends, here))
            ax.fill_between(edges, low, high, where, color=colour, alpha=0.25, lw=0, label=label)
            for end in ends:
                ax.plot(x[here], end[here], ".", c=colour, ms=3.5, mew=0, scalex=False)
                heights += list(end[here])
    return heights


def _mark(ax: Axes, points: list[dict[str, Any]], state: str) -> list[float]:
    """Mark the bifurcations. Returns the heights of those that change stability."""
    for point in points:
        kind, criticality = point["kind"], point.get("criticality")
        label = ", ".join(filter(None, [kind_name(kind), criticality]))
        fill = "#cc3311" if criticality == "supercritical" else "white"
        style: dict[str, Any] = {"mec": canvas.INK, "mew": 0.8, "ms": 5, "zorder": 5, "mfc": fill}
        at = point["value"], point["state"][state]
        ax.plot(*at, _MARKERS[kind], label=label, scalex=False, **style)
    return [point["state"][state] for point in points if point["changes_stability"]]


def _frame(ax: Axes, branches: list[Branch], state: int, axis: Axis, shown: list[float]) -> bool:
    """Set the vertical limits by what is stable, and say whether that cuts a branch off."""
    if not branches:
        return False
    heights = np.concatenate([branch.states[1:, state] for branch in branches])
    stable = np.concatenate([branch.stable for branch in branches])
    spacing = np.log if axis.log else np.asarray
    widths = np.concatenate([np.abs(np.diff(spacing(branch.values))) for branch in branches])
    ends = [*shown, *_extent(heights[stable], widths[stable])]
    near = np.abs(heights) <= (_HEADROOM * np.abs(ends).max(initial=0) or np.inf)
    ends += _extent(heights[near], widths[near])
    low, high = min(ends, default=0), max(ends, default=0)
    if not high > low + 1e-9 * abs(low):
        return False
    pad = 0.06 * (high - low)
    ax.set_ylim(low - pad, high + pad)
    return bool(((heights < low - pad) | (heights > high + pad)).any())


def _extent(heights: np.ndarray, widths: np.ndarray) -> list[float]:
    """The least and greatest height, leaving out a run to infinity over a sliver of the axis."""
    if not widths.sum() > 0:
        return []
    usual = np.quantile(heights, [0.03, 0.97], weights=widths, method="inverted_cdf")
    reach = _RUNAWAY * np.abs(usual).max() or np.inf
    kept = heights[np.abs(heights) <= reach]
    return [kept.min(), kept.max()]
