"""Scales, ticks and cell boundaries for the axes of a sweep.

An axis is linear, logarithmic or a "list", whose values get equal cells with a tick each.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from sweeps.plots.layout.text import Labels, number, with_label

_MAX_UNEVEN_LIST = 12  # an unevenly spaced axis up to this length is drawn as a list
_MAX_EVEN_LIST = 5  # the same limit for an evenly spaced axis


def is_evenly_spaced(values: np.ndarray, tolerance: float = 0.05) -> bool:
    """Whether the steps between values differ by at most `tolerance` times their mean."""
    steps = np.diff(values)
    return len(steps) < 2 or bool(np.ptp(steps) <= tolerance * steps.mean())


def _scale_of(axis: xr.DataArray) -> Literal["linear", "log", "list"]:
    """Choose the scale of an axis whose values increase."""
    values = axis.values
    if len(values) > 1 and axis.attrs.get("scale") == "log":
        return "log" if values[0] > 0 else "list"
    even = is_evenly_spaced(values)
    if len(values) <= (_MAX_EVEN_LIST if even else _MAX_UNEVEN_LIST):
        return "list"
    geometric = values[0] > 0 and not even and is_evenly_spaced(np.log(values))
    return "log" if geometric else "linear"


def cell_edges(axis: xr.DataArray) -> np.ndarray:
    """Return the boundaries of the cells, which lie half way between values on the axis's scale."""
    log = _scale_of(axis) == "log"
    centres = _extend(np.log(axis.values) if log else axis.values)
    edges = (centres[:-1] + centres[1:]) / 2
    return np.exp(edges) if log else edges


def to_cell_units(axis: xr.DataArray, values: Sequence[float]) -> np.ndarray:
    """Convert values to distances in cells from the first centre, up to 3 cells past the ends."""
    spacing = np.log if _scale_of(axis) == "log" else np.asarray
    knots = _extend(_extend(_extend(spacing(axis.values))))
    return np.interp(spacing(values), knots, np.arange(len(knots)) - 3)


def _extend(values: np.ndarray) -> np.ndarray:
    """Extend the values by one step at each end."""
    steps = np.diff(values) if len(values) > 1 else [abs(values[0]) or 1.0]
    return np.concatenate([[values[0] - steps[0]], values, [values[-1] + steps[-1]]])


def fill_cells(ax: Axes, axis: xr.DataArray, low: Any, high: Any, where: Any, **style: Any) -> None:
    """Fill from `low` to `high` over the whole width of each cell at which `where` is true."""
    low, high, where = (np.repeat(np.broadcast_to(a, axis.shape), 2) for a in (low, high, where))
    ax.fill_between(np.repeat(cell_edges(axis), 2)[1:-1], low, high, where, lw=0, **style)


def round_ticks(max_intervals: int, symmetric: bool = False) -> MaxNLocator:
    """Return a locator whose ticks lie 1, 2 or 5 times a power of ten apart."""
    return MaxNLocator(max_intervals, steps=[1, 2, 5, 10], symmetric=symmetric)


def set_axis(
    ax: Axes, which: str, axis: xr.DataArray, ticks: int = 7, labels: Labels | None = None
) -> None:
    """Give the "x" or "y" side of a panel its scale, limits, label and at most `ticks` ticks.

    Data coordinates are the swept values on every scale, so curves can be drawn over any map.
    """
    side, set_scale = getattr(ax, f"{which}axis"), getattr(ax, f"set_{which}scale")
    scale, edges = _scale_of(axis), cell_edges(axis)
    if scale == "list":
        knots = _extend(axis.values)
        ranks = np.arange(len(knots))
        to_rank = partial(np.interp, xp=knots, fp=ranks)
        to_value = partial(np.interp, xp=ranks, fp=knots)
        set_scale("function", functions=(to_rank, to_value))
        marked = axis.values[:: math.ceil(axis.size / (2 * ticks - 2))]
        side.set_ticks(marked, [number(value) for value in marked])
        if which == "x" and sum(len(number(value)) + 1 for value in marked) > 5 * ticks:
            side.set_tick_params(labelrotation=90)
    elif scale == "log":
        set_scale("log")
        decades = np.log10(edges[-1] / edges[0])
        if decades < 2:
            locator = round_ticks(ticks - 1) if decades < 1 else LogLocator(subs=(1, 2, 5))
            side.set_major_locator(locator)
            side.set_major_formatter(lambda value, _: number(value))
        else:
            side.set_major_locator(LogLocator(numticks=ticks + 1))
        side.set_minor_formatter(NullFormatter())
        if ticks < 5:
            side.set_minor_locator(NullLocator())
    else:
        side.set_major_locator(round_ticks(ticks))
        ax.ticklabel_format(axis=which, scilimits=(-3, 5), useMathText=True)  # type: ignore[arg-type]
    getattr(ax, f"set_{which}lim")(edges[0], edges[-1])
    title = with_label(str(axis.name), labels or {})
    if which == "x":
        ax.set_xlabel(title)
    else:
        set_ylabel(ax, title)


def set_ylabel(ax: Axes, label: str) -> None:
    """Label the vertical axis. A lone symbol stands upright, since a turned l reads as a slash."""
    if label.startswith("$") and " " not in label:
        ax.set_ylabel(label, rotation=0, ha="right", va="center", labelpad=8)
    else:
        ax.set_ylabel(label)
