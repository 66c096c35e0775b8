"""Sensitivities at a point as tornado plots, and Sobol indices as bars."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sweeps.errors import InputError
from sweeps.plots import canvas
from sweeps.plots.analysis.curves import entries_of, kind_name
from sweeps.plots.page import Page
from sweeps.plots.text import field_name, number, symbol

_MOST_BARS = 20
_MOST_PANELS = 12
_COLUMNS = 4
_OFF_SCALE = 1.25  # a share of variance
_UP, _DOWN, _PALE = "#b2182b", "#2166ac", "#92c5de"
_SUBJECTS = {
    "margin": "the stability margin",
    "bifurcation": "the bifurcations",
}


def title_of(model: str, what: str, of: str) -> str:
    """Such as "fear: sensitivity of the period"."""
    return f"{model}: {what} of {_SUBJECTS.get(of, f'the {field_name(of)}')}"


def check_field(field: str | None) -> None:
    if field not in (None, "derivative", "elasticity"):
        raise InputError(f'field is "{field}". A sensitivity has "derivative" and "elasticity".')


def draw_tornado(page: Page, result: Mapping[str, Any], field: str | None = None) -> Figure:
    """A panel per quantity, with the parameters ranked. Where it is zero there is no elasticity."""
    check_field(field)
    panels, notes = _quantities(result), list(result["notes"][:2])
    if result.get("stable") is False:
        notes.append("This equilibrium is not stable.")
    if len(panels) > _MOST_PANELS:
        notes.append(f"Showing {_MOST_PANELS} of {len(panels)} panels.")
        panels = panels[:_MOST_PANELS]
    ranked, unranked = [], set[str]()
    for head, entry, name in panels:
        kind = field or "elasticity"
        if not any(entry[kind][name].values()):
            kind = "derivative"
        bars = {by: value for by, value in entry[kind][name].items() if value}
        unranked |= {by for by, slope in entry["derivative"][name].items() if slope} - set(bars)
        ranked.append((head, kind, sorted(bars.items(), key=lambda bar: -abs(bar[1]))))
    if unranked:
        notes.append(f"At 0, so without an elasticity: {', '.join(map(symbol, sorted(unranked)))}.")
    longest = max((len(bars) for *_, bars in ranked), default=0)
    if longest > _MOST_BARS:
        notes.append(f"Showing the {_MOST_BARS} largest.")
    axes = _sheet(page, len(ranked), min(longest, _MOST_BARS))
    for ax, (head, kind, shown) in zip(axes, ranked, strict=True):
        names, values = [by for by, _ in shown[:_MOST_BARS]], [v for _, v in shown[:_MOST_BARS]]
        ax.barh(range(len(values)), values, 0.72, color=[_UP if v > 0 else _DOWN for v in values])
        ax.axvline(0, c=canvas.INK, lw=0.7)
        reach = 1.08 * abs(values[0]) if values else 1.0
        ax.set_xlim(-reach, reach)
        _label(ax, names, head, kind, "no parameter moves it")
    return page.finish(title_of(result["model"], "sensitivity", result["of"]), notes)


def draw_sobol(page: Page, result: Mapping[str, Any]) -> Figure:
    """First-order and total indices with their intervals, and the bound from derivatives."""
    indices, names = result["sobol"], list(result["ranges"])
    axes = _sheet(page, len(indices["total"]), 1.6 * len(names))
    for ax, quantity in zip(axes, indices["total"], strict=True):
        own = {key: table[quantity] for key, table in indices.items()}
        shown = [name for name in names if own["total"][name] is not None]
        shown.sort(key=lambda name: -own["total"][name])  # noqa: B023
        column = {key: np.array([own[key][name] for name in shown], float) for key in own}
        rows, style = np.arange(len(shown)), {"error_kw": {"lw": 0.8}, "height": 0.38}
        for key, shift, colour, label in (
            ("first", -0.19, _PALE, "first order"),
            ("total", 0.19, _DOWN, "total"),
        ):
            bars: dict[str, Any] = {"xerr": column[f"{key}_error"], "color": colour} | style
            ax.barh(rows + shift, column[key], label=label if shown else None, **bars)
        bound = np.minimum(column["derivative_bound"], _OFF_SCALE)
        for marker, here, label in (
            ("D", bound < _OFF_SCALE, "bound on the total,\nfrom derivatives"),
            (">", bound == _OFF_SCALE, "bound off the scale"),
        ):
            if here.any():
                ax.plot(bound[here], rows[here] + 0.19, marker, c=_UP, ms=4, label=label)
        ax.set_xlim(0, _OFF_SCALE + 0.05)
        _label(ax, shown, symbol(quantity), "share of variance", "constant")
    legend = list(entries_of(axes).values())[::-1]
    notes = ["Lines are 95% confidence intervals.", *result["notes"]]
    return page.finish(title_of(result["model"], "Sobol indices", result["of"]), notes, legend)


def _quantities(result: Mapping[str, Any]) -> list[tuple[str, Mapping[str, Any], str]]:
    """For each panel: its heading, the entry with its tables, and the quantity's name there."""
    if "points" not in result:
        own = result["state" if result["of"] == "equilibrium" else result["of"]]
        values = own if isinstance(own, Mapping) else result
        known = (q for q in result["derivative"] if values[q] is not None)
        return [(f"{symbol(q)} = {number(values[q])}", result, q) for q in known]
    return [
        (
            f"{kind_name(p['kind'])} at {symbol(p['parameter'])} = {number(p['value'])}",
            p,
            p["parameter"],
        )
        for p in sorted(result["points"], key=lambda point: not point["changes_stability"])
        if p["derivative"] is not None
    ]


def _sheet(page: Page, panels: int, bars: float) -> list[Axes]:
    rows = max(math.ceil(panels / (2 if page.narrow else _COLUMNS)), 1)
    columns = max(math.ceil(panels / rows), 1)
    height = rows * (0.2 * max(bars, 4) + 0.85) + 0.6
    return page.panels(max(4.8, 2.7 * columns), height, columns, panels)


def _label(ax: Axes, names: list[str], head: str, unit: str, if_empty: str) -> None:
    ax.set_yticks(range(len(names)), [symbol(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.set_title(head, fontsize=10)
    ax.set_xlabel(unit)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    if not names:
        ax.set_axis_off()
        ax.text(0.5, 0.5, if_empty, ha="center", color="#555555", transform=ax.transAxes)
