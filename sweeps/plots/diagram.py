"""Diagrams over one axis: a strip of regimes, and under it a panel for each state."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sweeps.plots import regions, scales
from sweeps.plots.canvas import INK, new_figure
from sweeps.plots.maps import draw_cells
from sweeps.plots.painting import Painting, numbers_of
from sweeps.plots.text import field_name, symbol
from sweeps.plots.view import View

_MOST_ROWS = 6
_FEW_PEAKS = 32
_STRIP = 0.2  # inches
_WIDTH = 5.2
_OTHER_ATTRACTOR = "#cc3311"

Peaks = Mapping[str, tuple[np.ndarray, np.ndarray]]
"""For each state, the parameter value and the height of every peak."""


def draw_diagram(
    view: View, field: str, painting: Painting, peaks: Peaks | None = None
) -> tuple[Figure, list[Axes], list[Artist]]:
    """Draw ranges, peaks or a numeric field under a strip coloured by `painting`."""
    data = view.data
    entries: dict = {}
    ranges = not is_numeric(data[field])
    states = view.states if ranges or "state" in data[field].dims else [""]
    figure, panels = _stack(view, painting, len(states))
    for ax, state in zip(panels, states, strict=True):
        one = data.sel(state=state) if state else data
        label = symbol(state)
        if peaks is not None:
            label = f"peaks of {label}"
            _draw_peaks(ax, *peaks[state], data.sizes[view.axes[0]])
        elif ranges:
            entries |= {line.get_label(): line for line in _draw_range(ax, one, view, painting)}
        else:
            label = " of ".join(filter(None, [field_name(field), label]))
            _dots(ax, data[view.axes[0]], numbers_of(one, one[field]), INK, label)
        scales.set_ylabel(ax, label)
    marks = [mark.swatch() for mark in regions.marks(data)]
    return figure, panels, [*painting.legend, *marks, *entries.values()]


def is_numeric(field: xr.DataArray) -> bool:
    """Whether a field is drawn as heights; labels colour the strip instead."""
    return "flag_values" not in field.attrs and field.name not in ("regime", "attractor_id")


def _stack(view: View, painting: Painting, count: int) -> tuple[Figure, list[Axes]]:
    """Empty panels in columns, each column under its own strip."""
    axis = view.data[view.axes[0]]
    columns = math.ceil(count / _MOST_ROWS)
    rows = math.ceil(count / columns)
    height = max(1.15, 3.0 / rows**0.65)
    width = _WIDTH if columns == 1 else 3.2 * columns
    figure = new_figure(width, rows * height + _STRIP + 0.9)
    cells = figure.add_gridspec(rows + 1, columns, height_ratios=[_STRIP] + [height] * rows)
    panels = []
    for i in range(count):
        column, row = divmod(i, rows)
        if row == 0:
            _draw_strip(figure.add_subplot(cells[0, column]), view, painting)
        ax = figure.add_subplot(cells[row + 1, column])
        scales.set_axis(ax, "x", axis, 7 if columns == 1 else 5)
        if row < rows - 1 and i < count - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        panels.append(ax)
    figure.align_ylabels(panels)
    return figure, panels


def _draw_strip(ax: Axes, view: View, painting: Painting) -> None:
    axis = view.data[view.axes[0]]
    scales.set_axis(ax, "x", axis)
    x, y = scales.cell_edges(axis), np.array([0.0, 1.0])
    values = painting.values.isel(basin=0, missing_dims="ignore").values[None]
    draw_cells(ax, x, y, values, painting)
    for mark in regions.marks(view.data):
        regions.hatch(ax, (x, y), mark.cells.values[None], mark, values, painting)
    if painting.numbers:
        regions.number_regions(ax, x, y, values, painting, _WIDTH / 2)
    ax.xaxis.set_visible(False)
    ax.yaxis.set_visible(False)


def _draw_range(ax: Axes, one: xr.Dataset, view: View, painting: Painting) -> list[Line2D]:
    """One state's least and greatest values, with the range between in the regime's colour."""
    axis = one[view.axes[0]]
    low, high, label = one["state_min"], one["state_max"], "minimum and maximum"
    lines = []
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
