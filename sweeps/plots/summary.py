"""Many axes on one page: a telling slice, the axes that matter, and the regimes along each."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from sweeps.errors import InputError
from sweeps.plots import regions, scales
from sweeps.plots.influence import influence, sample
from sweeps.plots.maps import draw_panel
from sweeps.plots.page import Page
from sweeps.plots.painting import Painting, paint_regimes
from sweeps.plots.panel import Panel
from sweeps.plots.text import Labels, settings, symbol, wrapped
from sweeps.plots.view import View, shown_axes, slices

_TOP, _ROW = 2.9, 1.55  # inches


def draw_summary(
    page: Page, result: xr.Dataset, axes: Sequence[str] | None, at: Mapping[str, float] | None
) -> Figure:
    """Draw the summary. `axes` are those of its map."""
    held, notes = slices(result, at or {})
    data, dims = sample(result, held), [str(dim) for dim in result["attractor"].dims]
    free = [str(dim) for dim in data["attractor"].dims]
    shown = shown_axes(data, dims, free, axes)
    if len(shown) < 2:
        raise InputError(
            f"A summary needs two or more axes, and this figure has {len(shown)}. Leave it out."
        )
    if any(data.sizes[dim] < result.sizes[dim] for dim in free):
        notes.append(f"From {data['attractor'].size:,} of the cells, at even intervals.")
    fixed = {dim: float(data[dim]) for dim in dims if dim not in free}
    view = View(data, shown, tuple(dim for dim in free if dim not in shown), fixed, [], notes)
    painting, chances = paint_regimes(data, peaks=False), influence(data)

    across = 2 if page.narrow or len(free) in (2, 4) else 3
    rows = math.ceil(len(free) / across)
    top = 1.8 * _TOP if page.narrow else _TOP
    figure = page.new_figure(4.2 if page.narrow else 6.9, top + rows * _ROW + 0.4, across)
    parts = figure.add_gridspec(2, height_ratios=[top, rows * _ROW])
    upper, lower = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    halves = upper.subplots(2, height_ratios=[2, 1]) if page.narrow else upper.subplots(1, 2)
    _draw_slice(halves[0], view, painting)
    _draw_influence(halves[1], chances)
    for i, dim in enumerate(chances):
        ax = lower.add_subplot(rows, across, i + 1)
        _draw_shares(ax, data[dim], painting, view.labels)
        ax.yaxis.set_visible(i % across == 0)
    notes.append("The map is the slice with the most varied regimes." * bool(view.facets))
    notes.append("Each share is taken over all values of the other axes.")
    return page.finish(view.title, list(filter(None, notes)), painting.legend)


def _draw_slice(ax: Axes, view: View, painting: Painting) -> None:
    """The map whose classes have the greatest entropy."""
    index = painting.values.transpose(*view.facets, *view.axes).values

    def entropy(place: tuple[int, ...]) -> float:
        shares = np.unique(index[place], return_counts=True)[1] / index[place].size
        return float(-shares @ np.log(shares))

    best = max(np.ndindex(index.shape[:-2]), key=entropy)
    at = {dim: float(view.data[dim][i]) for dim, i in zip(view.facets, best, strict=True)}
    draw_panel(Panel(ax, at), view, painting, [], 2.4)
    ax.set_title(
        wrapped(settings(at).replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"), 44), size=9
    )


def _draw_influence(ax: Axes, chances: Mapping[str, float]) -> None:
    bars = ax.barh([symbol(dim) for dim in chances], list(chances.values()), 0.65, color="#6b6b6b")
    ax.bar_label(bars, fmt="{:.0%}", padding=2, size=8)
    ax.invert_yaxis()
    ax.set_xlim(0, 1.18 * max(chances.values()) or 1)
    ax.set_xticks([])
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.set_title("Which axes decide the regime", size=9)
    ax.set_xlabel("chance that another value of this axis alone changes the regime", size=8)


def _draw_shares(ax: Axes, axis: xr.DataArray, painting: Painting, labels: Labels) -> None:
    """Stack the classes' shares of the cells at each value of the axis."""
    index = painting.values.transpose(axis.name, ...).values.reshape(axis.size, -1)
    counts = np.array([np.bincount(row, minlength=painting.colours.N) for row in index])
    tops, edges = counts.cumsum(axis=1) / index.shape[1], scales.cell_edges(axis)
    scales.set_axis(ax, "x", axis, 4, labels)
    # An image, since a legend's worth of classes may be joined by hundreds of smaller ones.
    heights = (np.arange(400) + 0.5) / 400
    stack = np.array([np.searchsorted(top, heights) for top in tops]).T
    levels, style = np.linspace(0, 1, 401), {"cmap": painting.colours, "norm": painting.norm}
    ax.pcolormesh(edges, levels, stack, rasterized=True, **style)  # type: ignore[arg-type]
    ax.set_ylim(0, 1)
    regions.letter_regions(ax, (edges, levels), stack, painting, 1.1)
    ax.set_yticks([0, 0.5, 1])
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylabel("share of cells", size=9)
    ax.xaxis.label.set_fontsize(9)
    ax.tick_params(labelsize=8)
