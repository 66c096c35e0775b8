"""Diagrams over one axis: a strip of regimes, and under it a panel for each state."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweeps.plots.colours.cell_map import CellMap, Hatching, hatchings_of
from sweeps.plots.colours.colouring import Colouring, computed_values
from sweeps.plots.colours.palette import INK
from sweeps.plots.colours.regimes import is_discrete
from sweeps.plots.layout import scales
from sweeps.plots.layout.page import Page
from sweeps.plots.layout.text import symbol, with_label
from sweeps.plots.selection import ResultView

_PANELS_PER_COLUMN = 6
_MAX_BOLD_PEAKS = 32  # a cell with more peaks gets finer dots
_STRIP_HEIGHT, _DIAGRAM_WIDTH = 0.2, 5.2  # inches

Peaks = Mapping[str, tuple[np.ndarray, np.ndarray]]
"""For each state, the parameter value and the height of every peak."""


def draw_diagram(
    page: Page, view: ResultView, field: str, strip: Colouring, peaks: Peaks | None
) -> tuple[dict[str, Axes], list[Artist]]:
    """Draw the `peaks`, a numeric field or else the states' ranges, under a coloured strip.

    Returns the panels by their states, and the legend's entries.
    """
    data, axis = view.data, view.data[view.axes[0]]
    legend: dict[object, Artist] = {}
    shows_ranges = not is_numeric(data[field])
    states = view.states if shows_ranges or "state" in data[field].dims else [""]
    panels = dict(zip(states, _stack_panels(page, view, strip, len(states)), strict=True))
    for state, ax in panels.items():
        part = data.sel(state=state) if state else data
        label = with_label(state, view.labels)
        if peaks is not None:
            label = label if is_discrete(data) else f"peaks of {label}"
            _draw_peaks(ax, *peaks[state], axis.size)
        elif shows_ranges:
            legend |= {line.get_label(): line for line in _draw_range(ax, part, axis, strip)}
        else:
            label = view.quantity_name(field, state)
            _draw_dots(ax, axis, computed_values(part, part[field]), label)
        if state and (np.isinf(part["state_min"]) | np.isinf(part["state_max"])).any():
            view.notes.append(f"Where {symbol(state)} is not drawn, it grows for ever.")
        scales.set_ylabel(ax, label)
    return panels, [*strip.legend, *map(Hatching.swatch, hatchings_of(data)), *legend.values()]


def is_numeric(field: xr.DataArray) -> bool:
    """Whether a field is drawn as heights. A field of labels colours the strip instead."""
    return "flag_values" not in field.attrs and field.name not in ("regime", "attractor_id")


def _stack_panels(page: Page, view: ResultView, strip: Colouring, count: int) -> list[Axes]:
    """Return `count` empty panels in columns, with a strip drawn above each column."""
    columns = 1 if page.user_axes else math.ceil(count / _PANELS_PER_COLUMN)
    rows = math.ceil(count / columns)
    if page.user_axes:
        panels = page.user_panels(count)
        _draw_strip(panels[0].inset_axes((0, 1.02, 1, 0.07)), view, strip)
    else:
        width, height = _DIAGRAM_WIDTH if columns == 1 else 3.2 * columns, max(1.15, 3 / rows**0.65)
        figure, panels = page.new_figure(width, rows * height + _STRIP_HEIGHT + 0.9, columns), []
        heights = [_STRIP_HEIGHT] + [height] * rows
        slots = figure.add_gridspec(rows + 1, columns, height_ratios=heights)
        for column, row in (divmod(i, rows) for i in range(count)):
            if row == 0:
                _draw_strip(figure.add_subplot(slots[0, column]), view, strip)
            panels.append(figure.add_subplot(slots[row + 1, column]))
        figure.align_ylabels(panels)
    for i, ax in enumerate(panels):
        scales.set_axis(ax, "x", view.data[view.axes[0]], 7 if columns == 1 else 5, view.labels)
        is_lowest = i % rows == rows - 1 or i == count - 1
        if not is_lowest and not page.user_axes:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
    return panels


def _draw_strip(ax: Axes, view: ResultView, strip: Colouring) -> None:
    axis = view.data[view.axes[0]]
    scales.set_axis(ax, "x", axis)
    row = strip.values.isel(basin=0, missing_dims="ignore").values[None]
    cells = CellMap(ax, (scales.cell_edges(axis), np.array([0.0, 1.0])), row, strip)
    cells.draw()
    for hatching in hatchings_of(view.data):
        cells.hatch(hatching, hatching.cells.values[None])
    cells.letter_regions(_DIAGRAM_WIDTH / 2)
    ax.xaxis.set_visible(False)
    ax.yaxis.set_visible(False)


def _draw_range(ax: Axes, state: xr.Dataset, axis: xr.DataArray, strip: Colouring) -> list[Line2D]:
    """Draw one state's minimum and maximum, and shade between them in the strip's colours."""
    low, high = (state[end].where(np.isfinite(state[end])) for end in ("state_min", "state_max"))
    label, legend = "minimum and maximum", []
    if "state_std" in state and (noisy := state["state_std"] > 0).any():
        mean, std = state["state_mean"], state["state_std"]
        low, high = (mean - std).where(noisy, low), (mean + std).where(noisy, high)
        label = "mean ± standard deviation"
        legend.append(_draw_dots(ax, axis, mean.where(noisy), "mean", "#888888"))
    index = strip.values.isel(basin=0, missing_dims="ignore").values
    for i in np.unique(index[np.isfinite(index)]):
        scales.fill_cells(ax, axis, low, high, index == i, color=strip.colours(int(i)), alpha=0.35)
    if "basin_mean" in state and (multistable := state["attractor_count"] > 1).any():
        means = state["basin_mean"].where(multistable)
        legend.append(_draw_dots(ax, axis, means, "mean on each attractor", "#cc3311"))
    return [_draw_dots(ax, axis, xr.concat([low, high], "end"), label), *legend]


def _draw_peaks(ax: Axes, x: np.ndarray, heights: np.ndarray, num_cells: int) -> None:
    """Draw dots that join into lines where cells have few peaks, and finer ones to show density."""
    _, cell, counts = np.unique(x, return_inverse=True, return_counts=True)
    bold = counts[cell] <= _MAX_BOLD_PEAKS
    for part, size in ((bold, _dot_size(num_cells)), (~bold, _dot_size(num_cells) / 2)):
        ax.plot(x[part], heights[part], ".", color=INK, ms=size, mew=0, rasterized=True)


def _dot_size(num_cells: int) -> float:
    return float(np.clip(40 / math.sqrt(num_cells), 2.2, 8))


def _draw_dots(
    ax: Axes, axis: xr.DataArray, values: xr.DataArray, label: str, colour: str = INK
) -> Line2D:
    """Draw dots, since a line would bridge the jumps. Returns their legend entry."""
    x, y = (array.values.ravel() for array in xr.broadcast(axis, values))
    ax.plot(x, y, ".", color=colour, ms=_dot_size(axis.size), mew=0, label=label)
    return Line2D([], [], marker=".", ls="", color=colour, label=label)
