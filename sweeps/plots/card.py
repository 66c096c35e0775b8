"""The figure of a single cell: its verdict, and a table of what each state does."""

import numpy as np
import xarray as xr

from sweeps.labels import Reason
from sweeps.plots import palette
from sweeps.plots.page import Page
from sweeps.plots.text import field_name, number, symbol
from sweeps.plots.view import View

_COLUMNS = ("state_min", "state_mean", "state_max", "state_std", "growth_rate", "winding")
_MOST_ROWS = 24
_ROW = 0.28  # inches


def cell_class(cell: xr.Dataset) -> palette.RegimeClass:
    """The legend class of one cell."""
    return palette.regime_classes(cell["attractor"].values, cell["survives"].values)[1][0]


def verdict_text(cell: xr.Dataset) -> str:
    """One cell's verdict, such as "limit cycle: x, y (period 3.257)"."""
    entry = cell_class(cell)
    text = entry.label([str(name) for name in cell["state"].values], symbol)
    if np.isfinite(cell["period"]):
        return f"{text} (period {number(float(cell['period']))})"
    reason = Reason(int(cell["reason"]))
    if reason == Reason.MISSING or entry.survives and reason != Reason.STABILITY_UNDETERMINED:
        return text
    return f"{text} ({palette.label_name(reason)})"


def draw_card(page: Page, view: View, field: str) -> None:
    """Draw the verdict on its colour, over a table with a row per state."""
    cell = view.data
    asked = [field] if cell[field].dims == ("state",) and field not in _COLUMNS else []
    columns = [name for name in (*_COLUMNS, *asked) if name in cell and cell[name].notnull().any()]
    states = view.states[:_MOST_ROWS]
    if len(states) < len(view.states):
        view.notes.append(f"Showing the first {len(states)} of {len(view.states)} states.")
    rows = (len(states) + 1) * bool(columns)
    figure = page.new_figure(max(5.0, 1.3 * len(columns) + 0.8), _ROW * rows + 1.3)
    banner, body = figure.subplots(2, height_ratios=[0.6, _ROW * rows + 0.01])
    banner.set(facecolor=cell_class(cell).colour, xticks=[], yticks=[])
    text = verdict_text(cell)
    reason = palette.label_name(Reason(int(cell["reason"])))
    if field == "reason" and reason not in text:
        text += f"; {reason}"
    if not cell[field].dims and "flag_values" not in cell[field].attrs and field != "period":
        text += f"; {field_name(field)} {number(float(cell[field]))}"
    box = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round"}
    banner.text(0.5, 0.5, text, ha="center", va="center", bbox=box)
    body.set_axis_off()
    if columns:
        table = [
            [symbol(state)] + [_entry(cell[name].sel(state=state).item()) for name in columns]
            for state in states
        ]
        heads = ["state"] + [field_name(name) for name in columns]
        body.table(table, colLabels=heads, cellLoc="center", edges="horizontal", bbox=(0, 0, 1, 1))  # type: ignore[arg-type]


def _entry(value: float | bool) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value, 6) if not np.isnan(value) else ""
