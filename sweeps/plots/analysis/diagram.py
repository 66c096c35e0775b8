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
from sweeps.errors import InputError
from sweeps.grid import Axis, Grid
from sweeps.grid.ranges import along, swept_axes
from sweeps.labels import Label
from sweeps.model import Model
from sweeps.plots import canvas, palette, scales
from sweeps.plots.analysis.branches import draw_cycles, draw_equilibria
from sweeps.plots.analysis.curves import KINDS, Finding, Kind, draw_curves, entries_of, write_codes
from sweeps.plots.page import Page
from sweeps.plots.text import titled
from sweeps.plots.view import MOST_STATES, few_states, named
from sweeps.store.describing import grid_labels

_MOST_ROWS = 5
_MOST_MARKS = 24  # with more points, only those that change stability are marked
_CELLS = (96, 256)  # of the sweep that gives the ranges
_RANGES = (Label.LIMIT_CYCLE, Label.TORUS, Label.CHAOS)
_HEADROOM = 2.5  # unstable branches may stretch a panel to this many times what is stable
_RUNAWAY = 4.0  # a branch this many times beyond its usual extent is cut off


def draw_bifurcations(page: Page, found: Bifurcations, state: str | None = None) -> Figure:
    """Branches with the ranges of attractors from a sweep, or curves in the plane of two axes."""
    axes, notes = swept_axes(found.grid), list(found.notes[:2])
    if len(axes) == 2:
        panels = page.panels(4.75, 4.65, 1, 1)
        for side, axis in zip("xy", axes, strict=True):
            scales.set_axis(panels[0], side, _continuous(axis), labels=grid_labels(found.grid))
        draw_curves(panels[0], found, [axis.name for axis in axes])
    else:
        panels = _draw_diagram(page, found, axes[0], state, notes)
    if not found:
        notes.append("No bifurcation was found here.")
    entries = entries_of(panels)
    legend = [entries[name] for name in sorted(entries, key=_legend_order)]
    return page.finish(f"{found.grid.model.name}: bifurcations", notes, legend)


def _legend_order(name: str) -> tuple[bool, bool, bool, str]:
    branch = name.startswith(("stable", "unstable", "stability"))
    return not branch, not name.endswith("range"), ":" in name, name.lower()


def _continuous(axis: Axis) -> xr.DataArray:
    """The axis's range as many values, so that a short list is not laid out as cells."""
    scale = {"scale": "log" if axis.log else "linear"}
    return xr.DataArray(along(axis, np.linspace(0, 1, 200)), name=axis.name, attrs=scale)


def _draw_diagram(
    page: Page, found: Bifurcations, axis: Axis, only: str | None, notes: list[str]
) -> list[Axes]:
    every, labels = list(found.grid.initial), grid_labels(found.grid)
    states = [named(only, every, "state", "a state of this model")] if only else every
    blank = np.isnan([branch.states[0] for branch in found.branches]).any(axis=0)
    if tallies := {every[i] for i in np.flatnonzero(blank)}:
        states = [state for state in states if state not in tallies]
        if not states:
            raise InputError(f'"{only}" is a tally, so it has no branches. Name another --state.')
    sweep = _sweep(found.grid, axis)
    states = few_states(sweep, states, MOST_STATES, notes)
    points = [p for p in found if len(found) <= _MOST_MARKS or p["changes_stability"]]
    if len(points) < len(found):
        notes.append("Only the points that change stability are marked.")
    if undecided := int((sweep["attractor"] == Label.UNDECIDED).sum()):
        notes.append(f"The sweep left {undecided} of {sweep.sizes[axis.dim]} cells undecided.")
    columns = math.ceil(len(states) / _MOST_ROWS)
    height = max(3.4, 1.75 * math.ceil(len(states) / columns)) + 0.8
    panels = page.panels(max(5.6, 3.6 * columns), height, columns, len(states))
    cut = False
    for place, (ax, state) in enumerate(zip(panels, states, strict=True)):
        i = every.index(state)
        scales.set_axis(ax, "x", _continuous(axis), 7 if columns == 1 else 5, labels)
        if place + columns < len(states) and not page.given:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        scales.set_ylabel(ax, titled(state, labels))
        ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
        draw_equilibria(ax, found.branches, i)
        draw_cycles(ax, found.cycles, i)
        shown = _draw_ranges(ax, sweep.sel(state=state), axis)
        marked = [_mark(ax, point, state) for point in points]
        shown += [m[2] for m, p in zip(marked, points, strict=True) if p["changes_stability"]]
        shown += _reach_of_cycles(found, i, shown)
        cut |= _frame(ax, found.branches, i, axis, [h for h in shown if np.isfinite(h)])
        ax.set_ylim(ax.get_ylim())
        write_codes(ax, marked)
    if cut:
        notes.append("Some branches leave the panels.")
    return panels


def _reach_of_cycles(found: Bifurcations, state: int, shown: list[float]) -> list[float]:
    """The extremes of the cycles, as far as they leave what is stable readable."""
    ends = [end[:, state] for cycle in found.cycles for end in (cycle.state_min, cycle.state_max)]
    heights = np.concatenate([[], *ends])
    reach = _HEADROOM * np.fmax.reduce(np.abs(shown), initial=0) or np.inf
    near = heights[np.abs(heights) < reach]
    return [near.min(), near.max()] if near.size else []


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
    finite = np.isfinite(ends).all(axis=0)
    for kind in _RANGES:
        if (here := finite & (one["attractor"].values == kind)).any():
            colour, label = palette.COLOURS[kind], f"{palette.label_name(kind)} range"
            edges = np.repeat(scales.cell_edges(one[axis.dim]), 2)[1:-1]
            low, high, where = (np.repeat(end, 2).tolist() for end in (*ends, here))
            ax.fill_between(edges, low, high, where, color=colour, alpha=0.25, lw=0, label=label)
            for end in ends:
                ax.plot(x[here], end[here], ".", c=colour, ms=3.5, mew=0, scalex=False)
                heights += list(end[here])
    return heights


def _mark(ax: Axes, point: Finding, state: str) -> tuple[Kind, float, float]:
    """Mark a bifurcation, that of a cycle at the cycle's maximum. Returns where."""
    kind, criticality = KINDS[point["kind"]], point.get("criticality")
    label = ", ".join(filter(None, [f"{kind.code}: {kind.name}", criticality]))
    fill = "#cc3311" if criticality == "supercritical" else "white"
    style: dict[str, Any] = {"mec": canvas.INK, "mew": 0.8, "ms": 5, "zorder": 5, "mfc": fill}
    at = point["value"], point.get("state_max", point["state"])[state]
    at = at[0], np.nan if at[1] is None else at[1]  # a tally has no height
    ax.plot(*at, kind.marker, label=label, scalex=False, **style)
    return kind, *at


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
