"""The figure of a single cell: its verdict, and a table of what each state does."""

import numpy as np

from sweeps.labels import Reason
from sweeps.plots.colours.palette import label_name
from sweeps.plots.colours.regimes import classify_regimes, verdict_text
from sweeps.plots.layout.page import Page
from sweeps.plots.layout.text import field_name, number, symbol
from sweeps.plots.selection import ResultView

_TABLE_FIELDS = ("state_min", "state_mean", "state_max", "state_std", "growth_rate", "winding")
_MAX_TABLE_STATES = 24
_TABLE_ROW_HEIGHT = 0.28  # inches


def draw_cell(page: Page, view: ResultView, field: str) -> None:
    """Draw the verdict on its regime's colour, above a table with a row for each state."""
    cell = view.data
    asked = [field] if cell[field].dims == ("state",) and field not in _TABLE_FIELDS else []
    columns = [f for f in (*_TABLE_FIELDS, *asked) if f in cell and cell[f].notnull().any()]
    states = view.states[:_MAX_TABLE_STATES]
    if len(states) < len(view.states):
        view.notes.append(f"Showing the first {len(states)} of {len(view.states)} states.")
    table_height = _TABLE_ROW_HEIGHT * (len(states) + 1) if columns else 0
    figure = page.new_figure(max(5.0, 1.3 * len(columns) + 0.8), table_height + 1.3)
    banner, body = figure.subplots(2, height_ratios=[0.6, table_height + 0.01])
    _, [regime] = classify_regimes(cell, peaks=False)
    banner.set(facecolor=regime.colour, xticks=[], yticks=[])
    text, reason = verdict_text(cell), label_name(Reason(int(cell["reason"])))
    if field == "reason" and reason not in text:
        text += f"; {reason}"
    if not cell[field].dims and "flag_values" not in cell[field].attrs and field != "period":
        text += f"; {field_name(field)} {number(float(cell[field]))}"
    box = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round"}
    banner.text(0.5, 0.5, text, ha="center", va="center", bbox=box)
    body.set_axis_off()
    if columns:
        table = [
            [symbol(state)] + [_table_entry(cell[name].sel(state=state).item()) for name in columns]
            for state in states
        ]
        heads = ["state"] + [field_name(name) for name in columns]
        body.table(table, colLabels=heads, cellLoc="center", edges="horizontal", bbox=(0, 0, 1, 1))  # type: ignore[arg-type]


def _table_entry(value: float | bool) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if np.isnan(value) else number(value, 6)
