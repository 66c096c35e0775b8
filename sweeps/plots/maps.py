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
from sweeps.plots import regions, scales, winding
from sweeps.plots.page import Page
from sweeps.plots.painting import NO_VALUE, Painting, swatch
from sweeps.plots.panel import Panel, draw_cells
from sweeps.plots.regimes import is_map
from sweeps.plots.text import Labels, field_name, glossary, settings, titled, typeset
from sweeps.plots.view import View, split_facets
from sweeps.store.describing import labels_in

_ONE_PANEL = 3.9  # inches
_SHEET = 6.6  # inches across a sheet of many panels
_WORDED = 2.2  # inches: a smaller panel has no room for its axes' labels


class _Sheet(NamedTuple):
    """The panels' values row by row, and the dimensions that head columns and rows."""

    places: list[dict[str, Any]]
    columns: int
    across: list[str]
    down: list[str]


def draw_maps(
    page: Page, view: View, field: str, paintings: dict[str | None, Painting]
) -> tuple[list[Panel], list[Patch]]:
    """Draw a painting, or one per state. Returns the panels and their legend entries."""
    sheet = _lay_out(view, list(paintings))
    rows = math.ceil(len(sheet.places) / sheet.columns)
    inches = _ONE_PANEL if len(sheet.places) == 1 else min(2.4, max(_SHEET / sheet.columns, 1.05))
    bars = any(not painting.legend for painting in paintings.values())
    bar_width = 0.9 * bars * (sheet.columns if len(paintings) > 1 else 1)
    heads = 0.25 * (rows * (not sheet.down) + len(sheet.across)) * (len(sheet.places) > 1)
    width = sheet.columns * inches + 0.85 + bar_width + 0.2 * len(sheet.down)
    axes = page.panels(width, rows * inches + 0.75 + heads, sheet.columns, len(sheet.places))
    panels = [Panel(ax, at) for ax, at in zip(axes, sheet.places, strict=True)]
    marks, legend = regions.marks(view.data), list[Patch]()
    for i, panel in enumerate(panels):
        draw_panel(panel, view, paintings[panel.at.get("state")], marks, inches)
        _label_panel(panel, sheet, i, view.labels)
        if field == "winding":
            legend = (
                winding.show_locking(panel, view, paintings[panel.at["state"]], inches) or legend
            )
    view.notes.extend(glossary([*view.axes * (inches < _WORDED), *view.facets], view.labels))
    entries: dict[object, Patch] = {}
    for state, painting in paintings.items():
        entries |= {entry.get_label(): entry for entry in painting.legend}
        own = [panel.ax for panel in panels if panel.at.get("state") == state]
        if not painting.legend and painting.values.notnull().any():
            _add_colour_bar(own, painting, quantity_name(view.data, field, state))
        if (painting.values.isnull() & (view.data["attractor"] != Label.MISSING)).any():
            endless = view.data[field].dtype.kind == "f" and np.isinf(view.data[field]).any()
            entries[None] = swatch(NO_VALUE, "no finite value" if endless else "no value")
    return panels, [*entries.values(), *legend, *(mark.swatch() for mark in marks)]


def quantity_name(data: xr.Dataset, field: str, state: str | None) -> str:
    """A field in words, with its state, and its unit if that is one of time."""
    labels = labels_in(data.attrs)
    name = field_name(field) + (f" of {titled(state, labels)}" if state else "")
    if is_map(data):
        units = {"period": "iterates", "winding": "turns per iterate"}
        units |= dict.fromkeys(("lyapunov", "growth_rate"), "per iterate")
    else:
        units = {"period": typeset(labels.get("t", "")), "winding": "turns per unit time"}
    return f"{name} ({units[field]})" if units.get(field) else name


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


def draw_panel(
    panel: Panel, view: View, painting: Painting, marks: list[regions.Mark], inches: float
) -> None:
    """Draw one map, about this many inches a side."""
    ax, ticks = panel.ax, 7 if inches > 3 else 4 if inches > 1.5 else 3
    for side, dim in zip("xy", view.axes, strict=True):
        scales.set_axis(ax, side, view.data[dim], ticks, view.labels if inches >= _WORDED else {})
    if inches <= 3:
        ax.tick_params(labelsize=8)
    edges, values = panel.edges(view), panel.cells(view, painting.values)
    draw_cells(ax, *edges, values, painting)
    for mark in marks:
        regions.hatch(ax, edges, panel.cells(view, mark.cells), mark, values, painting)
    regions.letter_regions(ax, edges, values, painting, inches)


def _label_panel(panel: Panel, sheet: _Sheet, position: int, labels: Labels) -> None:
    """Keep ticks on the outer panels only, and head the columns and rows."""
    ax, (row, column) = panel.ax, divmod(position, sheet.columns)
    if position + sheet.columns < len(sheet.places):
        ax.xaxis.set_visible(False)
    if column:
        ax.yaxis.set_visible(False)
    if sheet.across and (row == 0 or not sheet.down):
        head = settings({dim: panel.at[dim] for dim in sheet.across}, "\n")
        ax.set_title(
            titled(panel.at["state"], labels) if sheet.across == ["state"] else head, size=9
        )
    if sheet.down and column == sheet.columns - 1:
        head = settings({dim: panel.at[dim] for dim in sheet.down}, "\n")
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(head, (1, 0.5), (5, 0), rotation=-90, va="center", ma="center", size=9, **place)


def _add_colour_bar(axes: list[Axes], painting: Painting, label: str) -> None:
    shades = ScalarMappable(painting.norm, painting.colours)
    style: dict[str, Any] = {"aspect": 25, "pad": 0.03, "extend": painting.extend}
    axes[0].figure.colorbar(shades, ax=axes, label=label, **style).ax.tick_params(labelsize=8)
