"""Laying the values of a sweep along an axis of a panel."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from sweeps.plots.text import Labels, number, titled

MOST_LISTED = 12  # an uneven list up to this long gets equal cells, each with its own tick
_FEW = 5  # so does any axis this short
_EVEN = 0.05  # steps this close, relative to the mean step, count as equal

Scale = Literal["linear", "log", "list"]


def is_even(values: np.ndarray, tolerance: float = _EVEN) -> bool:
    """Whether the steps between values are equal."""
    steps = np.diff(values)
    return len(steps) < 2 or bool(np.ptp(steps) <= tolerance * steps.mean())


def scale_of(axis: xr.DataArray) -> Scale:
    """How to space an axis whose values increase."""
    values = axis.values
    if len(values) > 1 and axis.attrs.get("scale") == "log":
        return "log" if values[0] > 0 else "list"
    if len(values) <= _FEW or (len(values) <= MOST_LISTED and not is_even(values)):
        return "list"
    geometric = values[0] > 0 and not is_even(values) and is_even(np.log(values))
    return "log" if geometric else "linear"


def cell_edges(axis: xr.DataArray) -> np.ndarray:
    """The boundaries of the cells: half way between values, on the axis's own scale."""
    log = scale_of(axis) == "log"
    centres = _extended(np.log(axis.values) if log else axis.values)
    edges = (centres[:-1] + centres[1:]) / 2
    return np.exp(edges) if log else edges


def in_cells(axis: xr.DataArray, values: Sequence[float]) -> np.ndarray:
    """Where values lie along an axis, counted in cells from its first one's centre."""
    spacing = np.log if scale_of(axis) == "log" else np.asarray
    knots = _extended(_extended(_extended(spacing(axis.values))))
    return np.interp(spacing(values), knots, np.arange(len(knots)) - 3)


def _extended(values: np.ndarray) -> np.ndarray:
    """The values with one more step at each end."""
    steps = np.diff(values) if len(values) > 1 else [abs(values[0]) or 1.0]
    return np.concatenate([[values[0] - steps[0]], values, [values[-1] + steps[-1]]])


def set_axis(
    ax: Axes, which: str, axis: xr.DataArray, ticks: int = 7, labels: Labels | None = None
) -> None:
    """Give the "x" or "y" side of a panel its scale, limits, label and at most `ticks` ticks.

    Data coordinates are the swept values on every scale, so curves can be drawn over any map.
    """
    side, set_scale = getattr(ax, f"{which}axis"), getattr(ax, f"set_{which}scale")
    scale, edges = scale_of(axis), cell_edges(axis)
    if scale == "list":
        knots = _extended(axis.values)
        ranks = np.arange(len(knots))
        to_rank, to_value = (
            lambda v: np.interp(v, knots, ranks),
            lambda r: np.interp(r, ranks, knots),
        )
        set_scale("function", functions=(to_rank, to_value))
        marked = axis.values[:: -(-axis.size // (2 * ticks - 2))]
        side.set_ticks(marked, [number(value) for value in marked])
        if which == "x" and sum(len(number(value)) + 1 for value in marked) > 5 * ticks:
            side.set_tick_params(labelrotation=90)
    elif scale == "log":
        set_scale("log")
        decades = np.log10(edges[-1] / edges[0])
        if decades < 2:
            nearly_linear = MaxNLocator(ticks - 1, steps=[1, 2, 5, 10])
            side.set_major_locator(nearly_linear if decades < 1 else LogLocator(subs=(1, 2, 5)))
            side.set_major_formatter(lambda value, _: number(value))
        else:
            side.set_major_locator(LogLocator(numticks=ticks + 1))
        side.set_minor_formatter(NullFormatter())
        if ticks < 5:
            side.set_minor_locator(NullLocator())
    else:
        side.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis=which, scilimits=(-3, 5), useMathText=True)  # type: ignore[arg-type]
    getattr(ax, f"set_{which}lim")(edges[0], edges[-1])
    title = titled(str(axis.name), labels or {})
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
