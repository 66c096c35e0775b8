"""Maps over two axes, with a panel for each value of further axes or for each state."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch

from sweeps.labels import Label
from sweeps.plots.colours.cell_map import CellMap, Hatching, hatchings_of
from sweeps.plots.colours.colouring import NO_VALUE_COLOUR, Colouring, swatch
from sweeps.plots.layout import scales
from sweeps.plots.layout.page import Page
from sweeps.plots.layout.text import Labels, assignments, glossary, with_label
from sweeps.plots.selection import ResultView, split_facets
from sweeps.plots.sweep.tongues import mark_tongues

_LONE_PANEL_WIDTH = 3.9  # inches
_SHEET_WIDTH = 6.6  # inches across many panels
_MIN_LABELLED_WIDTH = 2.2  # inches: a smaller panel has room only for the symbols of its axes


class Panel(NamedTuple):
    """One map of a figure, and the value that each facet, and perhaps "state", has in it."""

    ax: Axes
    at: dict[str, Any]

    def select(self, view: ResultView, variable: xr.DataArray) -> np.ndarray:
        """Return this panel's part of a variable, as rows by columns."""
        part = variable.sel({dim: self.at[dim] for dim in view.facets if dim in variable.dims})
        return part.transpose(*view.axes[::-1]).values


class _Sheet(NamedTuple):
    """The arrangement of the panels."""

    places: list[dict[str, Any]]  # `Panel.at` of each, row by row
    columns: int
    column_dims: list[str]  # the facets that change along a row
    row_dims: list[str]  # those that change down a column; if none does, one row is wrapped


def draw_maps(
    page: Page, view: ResultView, field: str, colourings: dict[str | None, Colouring]
) -> tuple[list[Panel], list[Patch]]:
    """Draw a colouring for each state, or one for None. Returns the panels and their legend."""
    sheet = _lay_out(view, list(colourings))
    count, columns = len(sheet.places), sheet.columns
    rows = math.ceil(count / columns)
    inches = _LONE_PANEL_WIDTH if count == 1 else min(2.4, max(_SHEET_WIDTH / columns, 1.05))
    has_bars = any(not colouring.legend for colouring in colourings.values())
    bars_width = 0.9 * (columns if len(colourings) > 1 else 1) if has_bars else 0
    title_lines = len(sheet.column_dims) + (0 if sheet.row_dims or count == 1 else rows)
    width = columns * inches + 0.85 + bars_width + 0.2 * len(sheet.row_dims)
    axes = page.panels(width, rows * inches + 0.75 + 0.25 * title_lines, columns, count)
    panels = [Panel(ax, at) for ax, at in zip(axes, sheet.places, strict=True)]
    hatchings, tongue_legend = hatchings_of(view.data), list[Patch]()
    for position, panel in enumerate(panels):
        cells = draw_panel(panel, view, colourings[panel.at.get("state")], hatchings, inches)
        _label_panel(panel, sheet, position, view.labels)
        if field == "winding":
            attractor = panel.select(view, view.data["attractor"])
            tongue_legend = mark_tongues(cells, attractor, inches) or tongue_legend
    unlabelled = view.axes if inches < _MIN_LABELLED_WIDTH else ()
    view.notes.extend(glossary([*unlabelled, *view.facets], view.labels))
    legend: dict[object, Patch] = {}
    for state, colouring in colourings.items():
        legend |= {entry.get_label(): entry for entry in colouring.legend}
        if not colouring.legend and colouring.values.notnull().any():
            state_axes = [panel.ax for panel in panels if panel.at.get("state") == state]
            _add_colour_bar(state_axes, colouring, view.quantity_name(field, state))
        if (colouring.values.isnull() & (view.data["attractor"] != Label.MISSING)).any():
            infinite = view.data[field].dtype.kind == "f" and np.isinf(view.data[field]).any()
            legend[None] = swatch(NO_VALUE_COLOUR, "no finite value" if infinite else "no value")
    return panels, [*legend.values(), *tongue_legend, *map(Hatching.swatch, hatchings)]


def _lay_out(view: ResultView, states: list[Any]) -> _Sheet:
    values = {dim: list(view.data[dim].values) for dim in view.facets}
    if states != [None]:
        values["state"] = states
    varied = {dim: len(along) for dim, along in values.items() if len(along) > 1}
    column_dims, row_dims = split_facets(varied)
    order = [*row_dims, *column_dims, *(dim for dim in values if dim not in varied)]
    combinations = itertools.product(*(values[dim] for dim in order))
    places = [dict(zip(order, at, strict=True)) for at in combinations]
    columns = math.prod(varied[dim] for dim in column_dims)
    if not row_dims and columns > 3:
        columns = math.ceil(math.sqrt(columns))
    return _Sheet(places, columns, column_dims, row_dims)


def draw_panel(
    panel: Panel, view: ResultView, colouring: Colouring, hatchings: list[Hatching], inches: float
) -> CellMap:
    """Draw one map, about this many inches a side."""
    ticks = 7 if inches > 3 else 4 if inches > 1.5 else 3
    labels = view.labels if inches >= _MIN_LABELLED_WIDTH else {}
    for side, dim in zip("xy", view.axes, strict=True):
        scales.set_axis(panel.ax, side, view.data[dim], ticks, labels)
    if inches <= 3:
        panel.ax.tick_params(labelsize=8)
    x, y = (scales.cell_edges(view.data[dim]) for dim in view.axes)
    cells = CellMap(panel.ax, (x, y), panel.select(view, colouring.values), colouring)
    cells.draw()
    for hatching in hatchings:
        cells.hatch(hatching, panel.select(view, hatching.cells))
    cells.letter_regions(inches)
    return cells


def _label_panel(panel: Panel, sheet: _Sheet, position: int, labels: Labels) -> None:
    """Keep ticks on the outer panels only, and give the columns and rows their headings."""
    ax, (row, column) = panel.ax, divmod(position, sheet.columns)
    if position + sheet.columns < len(sheet.places):
        ax.xaxis.set_visible(False)
    if column:
        ax.yaxis.set_visible(False)
    if sheet.column_dims and (row == 0 or not sheet.row_dims):
        text = assignments({dim: panel.at[dim] for dim in sheet.column_dims}, "\n")
        if sheet.column_dims == ["state"]:
            text = with_label(panel.at["state"], labels)
        ax.set_title(text, size=9)
    if sheet.row_dims and column == sheet.columns - 1:
        text = assignments({dim: panel.at[dim] for dim in sheet.row_dims}, "\n")
        units: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(text, (1, 0.5), (5, 0), rotation=-90, va="center", ma="center", size=9, **units)


def _add_colour_bar(axes: list[Axes], colouring: Colouring, label: str) -> None:
    shades = ScalarMappable(colouring.norm, colouring.colours)
    style: dict[str, Any] = {"aspect": 25, "pad": 0.03, "extend": colouring.extend}
    axes[0].figure.colorbar(shades, ax=axes, label=label, **style).ax.tick_params(labelsize=8)
