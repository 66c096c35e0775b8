"""The summary of many axes: one slice, the influence of each axis, and the regimes along it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from sweeps.errors import InputError
from sweeps.labels import Label
from sweeps.plots.colours.cell_map import CellMap
from sweeps.plots.colours.colouring import Colouring, colour_regimes
from sweeps.plots.colours.regimes import classify_regimes
from sweeps.plots.layout import scales
from sweeps.plots.layout.page import Page
from sweeps.plots.layout.text import Labels, assignments, symbol, wrap
from sweeps.plots.selection import (
    MAX_STATE_VALUES,
    ResultView,
    choose_axes,
    even_indices,
    held_indices,
    read_cells,
)
from sweeps.plots.sweep.two_axes import Panel, draw_panel

_SLICE_HEIGHT, _SHARES_HEIGHT = 2.9, 1.55  # inches
_SHARE_LEVELS = 400  # rows of the image in which shares are stacked
_MAX_SAMPLED_CELLS = 2**20


def draw_summary(
    page: Page, result: xr.Dataset, axes: Sequence[str] | None, at: Mapping[str, float] | None
) -> Figure:
    """Draw the summary of the cells `at` some values. `axes` are those of the slice."""
    held, notes = held_indices(result, at or {})
    data, dims = sample(result, held), [str(dim) for dim in result["attractor"].dims]
    free = [str(dim) for dim in data["attractor"].dims]
    shown = choose_axes(data, free, axes, dims)
    if len(shown) < 2:
        raise InputError(
            f"A summary needs two or more axes, and this figure has {len(shown)}. Leave it out."
        )
    if any(data.sizes[dim] < result.sizes[dim] for dim in free):
        notes.append(f"From {data['attractor'].size:,} of the cells, at even intervals.")
    if facets := tuple(dim for dim in free if dim not in shown):
        notes.append("The map is the slice with the most varied regimes.")
    notes.append("Each share is taken over all values of the other axes.")
    fixed = {dim: float(data[dim]) for dim in dims if dim not in free}
    view = ResultView(data, axes=shown, facets=facets, fixed=fixed, states=[], notes=notes)
    colouring, chances = colour_regimes(data, peaks=False), influence(data)

    columns = 2 if page.narrow or len(free) in (2, 4) else 3
    rows = math.ceil(len(free) / columns)
    heights = [(1.8 if page.narrow else 1) * _SLICE_HEIGHT, rows * _SHARES_HEIGHT]
    figure = page.new_figure(4.2 if page.narrow else 6.9, sum(heights) + 0.4, columns)
    slots = figure.add_gridspec(2, height_ratios=heights)
    upper, lower = figure.add_subfigure(slots[0]), figure.add_subfigure(slots[1])
    halves = upper.subplots(2, height_ratios=[2, 1]) if page.narrow else upper.subplots(1, 2)
    _draw_slice(halves[0], view, colouring)
    _draw_influence(halves[1], chances)
    for i, dim in enumerate(chances):
        ax = lower.add_subplot(rows, columns, i + 1)
        _draw_shares(ax, data[dim], colouring, view.labels)
        ax.yaxis.set_visible(i % columns == 0)
    return page.finish(view.title, notes, colouring.legend)


def _draw_slice(ax: Axes, view: ResultView, colouring: Colouring) -> None:
    """Draw the slice whose regimes have the greatest entropy."""
    index = colouring.values.transpose(*view.facets, *view.axes).values

    def entropy(place: tuple[int, ...]) -> float:
        shares = np.unique(index[place], return_counts=True)[1] / index[place].size
        return float(-shares @ np.log(shares))

    best = max(np.ndindex(index.shape[:-2]), key=entropy)
    at = {dim: float(view.data[dim][i]) for dim, i in zip(view.facets, best, strict=True)}
    draw_panel(Panel(ax, at), view, colouring, hatchings=[], inches=2.4)
    title = assignments(at).replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    ax.set_title(wrap(title, 44), size=9)


def _draw_influence(ax: Axes, chances: Mapping[str, float]) -> None:
    bars = ax.barh([symbol(dim) for dim in chances], list(chances.values()), 0.65, color="#6b6b6b")
    ax.bar_label(bars, fmt="{:.0%}", padding=2, size=8)
    ax.invert_yaxis()
    ax.set(xlim=(0, 1.18 * max(chances.values()) or 1), xticks=[])
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.set_title("Which axes decide the regime", size=9)
    ax.set_xlabel("chance that another value of this axis alone changes the regime", size=8)


def _draw_shares(ax: Axes, axis: xr.DataArray, colouring: Colouring, labels: Labels) -> None:
    """Stack the regimes' shares of the cells at each value of the axis."""
    index = colouring.values.transpose(axis.name, ...).values.reshape(axis.size, -1)
    counts = np.array([np.bincount(row, minlength=colouring.colours.N) for row in index])
    cumulative = counts.cumsum(axis=1) / index.shape[1]
    scales.set_axis(ax, "x", axis, 4, labels)
    # The stack is an image, since hundreds of small classes may join those in the legend.
    levels = (np.arange(_SHARE_LEVELS) + 0.5) / _SHARE_LEVELS
    stack = np.array([np.searchsorted(tops, levels) for tops in cumulative]).T
    x, y = scales.cell_edges(axis), np.linspace(0, 1, _SHARE_LEVELS + 1)
    ax.pcolormesh(x, y, stack, cmap=colouring.colours, norm=colouring.norm, rasterized=True)
    ax.set(ylim=(0, 1), yticks=[0, 0.5, 1])
    CellMap(ax, (x, y), stack, colouring).letter_regions(inches=1.1)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylabel("share of cells", size=9)
    ax.xaxis.label.set_fontsize(9)
    ax.tick_params(labelsize=8)


def sample(result: xr.Dataset, held: Mapping[str, int | np.ndarray]) -> xr.Dataset:
    """Read the labels of the cells at the `held` indices, thinned evenly if there are very many."""
    counts = {str(dim): n for dim, n in result["attractor"].sizes.items() if dim not in held}
    max_cells = min(_MAX_SAMPLED_CELLS, MAX_STATE_VALUES // result.sizes["state"])
    while math.prod(counts.values()) > max_cells:
        longest = max(counts, key=counts.__getitem__)
        counts[longest] = (counts[longest] + 1) // 2
    kept = {d: even_indices(result[d].values, n) if n > 1 else 0 for d, n in counts.items()}
    return read_cells(result, ["attractor", "survives"], {**kept, **held})


def influence(data: xr.Dataset) -> dict[str, float]:
    """Return for each axis the chance that changing it alone changes the regime, largest first.

    A regime is an attractor with its survivors. Undecided and missing cells do not count. This is
    Sobol's total effect for a label, before it is divided by the whole variance.
    """
    attractor = data["attractor"]
    index = np.where(attractor.values > Label.UNDECIDED, classify_regimes(data, peaks=False)[0], -1)
    chances = {str(dim): _differing_share(index, axis) for axis, dim in enumerate(attractor.dims)}
    return dict(sorted(chances.items(), key=lambda entry: -entry[1]))


def _differing_share(index: np.ndarray, axis: int) -> float:
    """Of the pairs of known cells on a line along this axis, return the share that differ."""
    lines = np.sort(np.moveaxis(index, axis, -1), axis=-1)
    # In a sorted line, a cell equals exactly the earlier cells of its run of equal values.
    position = np.arange(lines.shape[-1])
    run_start = np.maximum.accumulate(position * (np.diff(lines, prepend=-2) != 0), axis=-1)
    equal_pairs = ((position - run_start) * (lines >= 0)).sum()
    known = (lines >= 0).sum(axis=-1)
    pairs = (known * (known - 1) // 2).sum()
    return float(1 - equal_pairs / pairs) if pairs else 0.0
