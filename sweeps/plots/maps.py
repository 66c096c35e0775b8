"""Maps over two axes, with a panel for each value of further axes or for each state."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sweeps.labels import Label
from sweeps.plots import regions, scales
from sweeps.plots.canvas import new_figure
from sweeps.plots.painting import NO_VALUE, Painting, swatch
from sweeps.plots.text import field_name, settings, symbol
from sweeps.plots.view import View, split_facets

_ONE_PANEL = 3.9  # inches
_SHEET = 8.4  # inches across a sheet of many panels


class Panel(NamedTuple):
    """One map of a figure, and the value of each further axis in it."""

    ax: Axes
    at: dict[str, Any]


class _Sheet(NamedTuple):
    """The panels' values row by row, and the dimensions that head columns and rows."""

    places: list[dict[str, Any]]
    columns: int
    across: list[str]
    down: list[str]


def draw_maps(
    view: View, field: str, paintings: dict[str | None, Painting]
) -> tuple[Figure, list[Panel], list[Patch]]:
    """Draw a painting, or one per state. Returns the figure, its panels and its legend entries."""
    sheet = _lay_out(view, list(paintings))
    rows = math.ceil(len(sheet.places) / sheet.columns)
    inches = _ONE_PANEL if len(sheet.places) == 1 else min(2.4, max(_SHEET / sheet.columns, 1.05))
    bars = any(not painting.legend for painting in paintings.values())
    bar_width = 0.9 * bars * (sheet.columns if len(paintings) > 1 else 1)
    heads = 0.25 * (rows * (not sheet.down) + len(sheet.across)) * (len(sheet.places) > 1)
    width = sheet.columns * inches + 0.85 + bar_width + 0.2 * len(sheet.down)
    figure = new_figure(width, rows * inches + 0.75 + heads)
    cells = figure.add_gridspec(rows, sheet.columns)
    marks, panels = regions.marks(view.data), []
    for i, at in enumerate(sheet.places):
        panel = Panel(figure.add_subplot(cells[i]), at)
        _draw_panel(panel, view, paintings[at.get("state")], marks, inches)
        _label_panel(panel, sheet, i)
        panels.append(panel)
    entries: dict[object, Patch] = {}
    for state, painting in paintings.items():
        entries |= {entry.get_label(): entry for entry in painting.legend}
        own = [panel.ax for panel in panels if panel.at.get("state") == state]
        if not painting.legend and painting.values.notnull().any():
            _add_colour_bar(figure, own, painting, field_name(field))
        if (painting.values.isnull() & (view.data["attractor"] != Label.MISSING)).any():
            entries[None] = swatch(NO_VALUE, "no value")
    return figure, panels, [*entries.values(), *(mark.swatch() for mark in marks)]


def _lay_out(view: View, states: list[Any]) -> _Sheet:
    values = {dim: list(view.data[dim].values) for dim in view.facets}
    if states != [None]:
        values["state"] = states
    varied = {dim: len(along) for dim, along in values.items() if len(along) > 1}
    across, down = split_facets(varied)
    order = [*down, *across, *(dim for dim in values if dim not in varied)]
    corners = itertools.product(*(values[dim] for dim in order))
    places = [dict(zip(order, at, strict=True)) for at in corners]
    if down:
        return _Sheet(places, math.prod(varied[dim] for dim in across), across, down)
    count = len(places)
    return _Sheet(places, count if count <= 3 else math.ceil(math.sqrt(count)), across, down)


def _draw_panel(
    panel: Panel, view: View, painting: Painting, marks: list[regions.Mark], inches: float
) -> None:
    ax, (across, up) = panel.ax, (view.data[dim] for dim in view.axes)

    def grid_of(values: xr.DataArray) -> np.ndarray:
        here = values.sel({dim: panel.at[dim] for dim in view.facets if dim in values.dims})
        return here.transpose(up.name, across.name).values

    ticks = 7 if inches > 3 else 4 if inches > 1.5 else 3
    scales.set_axis(ax, "x", across, ticks)
    scales.set_axis(ax, "y", up, ticks)
    ax.tick_params(labelsize=10 if inches > 3 else 8)
    x, y, values = scales.cell_edges(across), scales.cell_edges(up), grid_of(painting.values)
    draw_cells(ax, x, y, values, painting)
    for mark in marks:
        regions.hatch(ax, (x, y), grid_of(mark.cells), mark, values, painting)
    if painting.numbers:
        regions.draw_borders(ax, x, y, values, painting)
        regions.number_regions(ax, x, y, values, painting, inches)


def draw_cells(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, p: Painting) -> None:
    """Colour cells (rows by columns) between these edges, as an image where that is exact."""
    style: dict[str, Any] = {"cmap": p.colours, "norm": p.norm}
    linear = ax.get_xscale() == ax.get_yscale() == "linear"
    if linear and scales.is_even(x, 1e-6) and scales.is_even(y, 1e-6):
        style |= {"aspect": "auto", "interpolation": "nearest", "interpolation_stage": "data"}
        ax.imshow(values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **style)
    else:
        ax.pcolormesh(x, y, values, rasterized=True, in_layout=False, **style)


def _label_panel(panel: Panel, sheet: _Sheet, position: int) -> None:
    """Keep ticks on the outer panels only, and head the columns and rows."""
    ax, (row, column) = panel.ax, divmod(position, sheet.columns)
    if position + sheet.columns < len(sheet.places):
        ax.xaxis.set_visible(False)
    if column:
        ax.yaxis.set_visible(False)
    if sheet.across and (row == 0 or not sheet.down):
        ax.set_title(settings({dim: panel.at[dim] for dim in sheet.across}, "\n"), fontsize=9)
    if sheet.down and column == sheet.columns - 1:
        head = settings({dim: panel.at[dim] for dim in sheet.down}, "\n")
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(head, (1, 0.5), (5, 0), rotation=-90, va="center", ma="center", size=9, **place)


def _add_colour_bar(figure: Figure, axes: list[Axes], painting: Painting, label: str) -> None:
    if "state" in painting.values.coords:
        label += f" of {symbol(str(painting.values['state'].item()))}"
    shades = ScalarMappable(painting.norm, painting.colours)
    bar = figure.colorbar(shades, ax=axes, label=label, aspect=25, pad=0.03, extend=painting.extend)
    bar.ax.tick_params(labelsize=8)
