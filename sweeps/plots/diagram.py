"""Diagrams over one axis: a strip of regimes, and under it a panel for each state."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweeps.plots import regions, scales
from sweeps.plots.canvas import INK
from sweeps.plots.maps import quantity_name
from sweeps.plots.page import Page
from sweeps.plots.painting import Painting, numbers_of
from sweeps.plots.panel import draw_cells
from sweeps.plots.regimes import is_map
from sweeps.plots.text import symbol, titled
from sweeps.plots.view import View

_MOST_ROWS = 6
_FEW_PEAKS = 32
_STRIP = 0.2  # inches
_WIDTH = 5.2
_OTHER_ATTRACTOR = "#cc3311"

Peaks = Mapping[str, tuple[np.ndarray, np.ndarray]]
"""For each state, the parameter value and the height of every peak."""


def draw_diagram(
    page: Page, view: View, field: str, painting: Painting, peaks: Peaks | None = None
) -> tuple[dict[str, Axes], list[Artist]]:
    """Draw ranges, peaks or a numeric field under a strip coloured by `painting`.

    Returns the panels by their states, and the legend's entries.
    """
    data, axis = view.data, view.data[view.axes[0]]
    entries: dict[object, Artist] = {}
    ranges = not is_numeric(data[field])
    states = view.states if ranges or "state" in data[field].dims else [""]
    panels = dict(zip(states, _stack(page, view, painting, len(states)), strict=True))
    for state, ax in panels.items():
        one = data.sel(state=state) if state else data
        label = titled(state, view.labels)
        if peaks is not None:
            label = label if is_map(data) else f"peaks of {label}"
            _draw_peaks(ax, *peaks[state], axis.size)
        elif ranges:
            entries |= {line.get_label(): line for line in _draw_range(ax, one, view, painting)}
        else:
            label = quantity_name(data, field, state)
            _dots(ax, axis, numbers_of(one, one[field]), INK, label)
        if state and (np.isinf(one["state_min"]) | np.isinf(one["state_max"])).any():
            view.notes.append(f"Where {symbol(state)} is not drawn, it grows for ever.")
        scales.set_ylabel(ax, label)
    marks = [mark.swatch() for mark in regions.marks(data)]
    return panels, [*painting.legend, *marks, *entries.values()]


def is_numeric(field: xr.DataArray) -> bool:
    """Whether a field is drawn as heights; labels colour the strip instead."""
    return "flag_values" not in field.attrs and field.name not in ("regime", "attractor_id")


def _stack(page: Page, view: View, painting: Painting, count: int) -> list[Axes]:
    """Empty panels in columns, each column under its own strip."""
    columns = 1 if page.given else math.ceil(count / _MOST_ROWS)
    rows = math.ceil(count / columns)
    height = max(1.15, 3.0 / rows**0.65)
    if page.given:
        panels = page.panels(0, 0, 1, count)
        _draw_strip(panels[0].inset_axes((0, 1.02, 1, 0.07)), view, painting)
    else:
        width = _WIDTH if columns == 1 else 3.2 * columns
        figure, panels = page.new_figure(width, rows * height + _STRIP + 0.9, columns), []
        cells = figure.add_gridspec(rows + 1, columns, height_ratios=[_STRIP] + [height] * rows)
        for column, row in (divmod(i, rows) for i in range(count)):
            if row == 0:
                _draw_strip(figure.add_subplot(cells[0, column]), view, painting)
            panels.append(figure.add_subplot(cells[row + 1, column]))
        figure.align_ylabels(panels)
    for i, ax in enumerate(panels):
        scales.set_axis(ax, "x", view.data[view.axes[0]], 7 if columns == 1 else 5, view.labels)
        if i % rows < rows - 1 and i < count - 1 and not page.given:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
    return panels


def _draw_strip(ax: Axes, view: View, painting: Painting) -> None:
    axis = view.data[view.axes[0]]
    scales.set_axis(ax, "x", axis)
    x, y = scales.cell_edges(axis), np.array([0.0, 1.0])
    values = painting.values.isel(basin=0, missing_dims="ignore").values[None]
    draw_cells(ax, x, y, values, painting)
    for mark in regions.marks(view.data):
        regions.hatch(ax, (x, y), mark.cells.values[None], mark, values, painting)
    regions.letter_regions(ax, (x, y), values, painting, _WIDTH / 2)
    ax.xaxis.set_visible(False)
    ax.yaxis.set_visible(False)


def _draw_range(ax: Axes, one: xr.Dataset, view: View, painting: Painting) -> list[Line2D]:
    """One state's least and greatest values, with the range between in the regime's colour."""
    axis = one[view.axes[0]]
    low, high = (one[end].where(np.isfinite(one[end])) for end in ("state_min", "state_max"))
    label, lines = "minimum and maximum", []
    if "state_std" in one and (noisy := one["state_std"] > 0).any():
        mean, spread = one["state_mean"], one["state_std"]
        low, high = (mean - spread).where(noisy, low), (mean + spread).where(noisy, high)
        label = "mean ± standard deviation"
        lines.append(_dots(ax, axis, mean.where(noisy), "#888888", "mean"))
    edges = scales.cell_edges(axis)
    index = painting.values.isel(basin=0, missing_dims="ignore").values
    for entry in np.unique(index[np.isfinite(index)]):
        inside = np.repeat(index == entry, 2)
        bounds = np.repeat(edges, 2)[1:-1], np.repeat(low.values, 2), np.repeat(high.values, 2)
        ax.fill_between(*bounds, inside, color=painting.colours(int(entry)), alpha=0.35, lw=0)  # type: ignore[arg-type]
    if "basin_mean" in one and (several := one["attractor_count"] > 1).any():
        means = one["basin_mean"].where(several)
        lines.append(_dots(ax, axis, means, _OTHER_ATTRACTOR, "mean on each attractor"))
    return [_dots(ax, axis, xr.concat([low, high], "end"), INK, label), *lines]


def _draw_peaks(ax: Axes, x: np.ndarray, heights: np.ndarray, cells: int) -> None:
    """Dots that join into lines where a cell has few peaks, and finer ones that show density."""
    _, cell, counts = np.unique(x, return_inverse=True, return_counts=True)
    few = counts[cell] <= _FEW_PEAKS
    for part, size in ((few, _dot_size(cells)), (~few, _dot_size(cells) / 2)):
        ax.plot(x[part], heights[part], ".", color=INK, ms=size, mew=0, rasterized=True)


def _dot_size(cells: int) -> float:
    return float(np.clip(40 / math.sqrt(cells), 2.2, 8))


def _dots(ax: Axes, axis: xr.DataArray, values: xr.DataArray, colour: str, label: str) -> Line2D:
    """Dots rather than a line, which would bridge the jumps."""
    x, y = (array.values.ravel() for array in xr.broadcast(axis, values))
    ax.plot(x, y, ".", color=colour, ms=_dot_size(axis.size), mew=0, label=label)
    return Line2D([], [], marker=".", ls="", color=colour, label=label)
