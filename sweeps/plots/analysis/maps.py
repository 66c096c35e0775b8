"""Sensitivities over a grid: maps on two axes, lines on one."""

import math

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from sweeps.analysis.sensitivity.slopes import Gap
from sweeps.errors import InputError
from sweeps.plots import canvas, palette, scales
from sweeps.plots.analysis.bars import check_field, title_of
from sweeps.plots.page import Page
from sweeps.plots.painting import Painting, swatch
from sweeps.plots.panel import draw_cells
from sweeps.plots.text import glossary, settings, symbol
from sweeps.plots.view import named
from sweeps.store.describing import labels_in

_MOST_MAPS = 5  # parameters, each a column
_MOST_LINES = 8
_MOST_STATES = 10
_SATURATED = 0.98  # quantile at the end of the scale: slopes grow without bound near a fold
_FLAT = 1e-9  # of the largest in the row: rounding, which must not fill a colour bar
_GAPS = {
    Gap.NOT_FOUND: ("#bdbdbd", "none found"),
    Gap.SINGULAR: ("#1c1c1c", "singular"),
    Gap.TIED: ("#009e73", "tied roots"),
    Gap.NO_ROOTS: ("#f0e442", "roots not resolved"),
}
_UNSTABLE = "unstable"


def draw_sensitivity_maps(
    page: Page, result: xr.Dataset, field: str | None = None, state: str | None = None
) -> Figure:
    """The parameters that matter most, over the two longest axes, for each state."""
    check_field(field)
    data, axes, notes = _slice(result)
    if "state" in data[(field := field or _natural_field(data))].dims:
        if state:
            known = [str(name) for name in data["state"].values]
            data = data.sel(state=[named(state, known, "state", "a state of this model")])
        moving = [s for s in data["state"].values if data[field].sel(state=s).fillna(0).any()]
        states = (moving or list(data["state"].values))[:_MOST_STATES]
        if len(moving) > _MOST_STATES:
            notes.append(f"Showing {_MOST_STATES} of {len(moving)} states.")
        values = data[field].sel(state=states)
    else:
        values = data[field].expand_dims(state=[data.attrs.get("of", "margin")])
    values = _largest(values, data, _MOST_MAPS if len(axes) == 2 else _MOST_LINES, notes)
    draw = _draw_maps if len(axes) == 2 else _draw_lines
    entries = draw(page, values.transpose("state", "parameter", *axes[::-1]), data, axes)
    gaps = [swatch(*look) for gap, look in _GAPS.items() if (data["reason"] == gap).any()]
    title = title_of(data.attrs.get("model", ""), field, data.attrs.get("of", "equilibrium"))
    notes += glossary([*axes, *map(str, values["parameter"].values)], labels_in(data.attrs))
    return page.finish(title, [*notes, *filter(None, [data.attrs.get("notes")])], [*entries, *gaps])


def _slice(result: xr.Dataset) -> tuple[xr.Dataset, list[str], list[str]]:
    """The two longest axes in increasing order, with the others held at their middle."""
    result = result.expand_dims([d for d in ("parameter",) if d not in result.dims])
    dims = [str(dim) for dim in result["reason"].dims if dim != "parameter"]
    if "margin" not in result:  # the cycles that a sweep finds are stable
        result["margin"] = xr.ones_like(result["reason"])
    for name in result.data_vars.keys() - {"derivative", "elasticity"}:
        result[name] = result[name].isel(parameter=0, missing_dims="ignore", drop=True)
    longest = sorted(dims, key=lambda dim: -result.sizes[dim])[:2]
    axes = [dim for dim in dims if dim in longest and result.sizes[dim] > 1]
    if not axes:
        raise InputError("These maps have no axis left to draw along. Select a wider range.")
    data = result.isel({dim: result.sizes[dim] // 2 for dim in dims if dim not in axes})
    held = {dim: float(data[dim]) for dim in dims if dim not in axes}
    return data.sortby(axes), axes, [f"At {settings(held)}."] if held else []


def _natural_field(data: xr.Dataset) -> str:
    """Elasticities, unless the quantity passes through zero, where they have a pole."""
    of = data[data.attrs.get("of", "equilibrium")]
    cells = data["reason"].dims
    crosses = ((of > 0).any(cells) & (of < 0).any(cells)).any()
    return "derivative" if crosses or not data["elasticity"].fillna(0).any() else "elasticity"


def _largest(values: xr.DataArray, data: xr.Dataset, most: int, notes: list[str]) -> xr.DataArray:
    if (count := values.sizes["parameter"]) <= most:
        return values
    notes.append(f"Showing the {most} of {count} parameters with the largest elasticities.")
    return values.isel(parameter=np.argsort(-typical_elasticity(data), kind="stable")[:most])


def typical_elasticity(data: xr.Dataset) -> np.ndarray:
    """For each parameter, the median size of its elasticity, in the state where that is largest."""
    size = np.abs(data["elasticity"].transpose(..., "parameter").values)
    size = np.ma.masked_invalid(size.reshape(data["reason"].size, -1, size.shape[-1]))
    return np.ma.median(size[:: 1 + len(size) // 4099], axis=0).max(axis=0).filled(0.0)


def _reach(values: np.ndarray) -> float:
    size = np.abs(values[np.isfinite(values)])
    return float(np.quantile(size, _SATURATED) or size.max()) if size.size else 0.0


def _draw_maps(page: Page, values: xr.DataArray, data: xr.Dataset, axes: list[str]) -> list[Artist]:
    rows, columns = values.shape[:2]
    inches = 3.4 if rows * columns == 1 else 1.9
    width = max(columns * (inches + 0.75) + 0.6, 4.8)
    panels = page.panels(width, rows * (inches + 0.3) + 0.9, columns, rows * columns)
    (x, y), ticks = (scales.cell_edges(data[dim]) for dim in axes), 4 if inches < 3 else 7
    gaps = data["reason"].transpose(*axes[::-1])
    gap_colours = ListedColormap([colour for colour, _ in _GAPS.values()])
    gap_paint = Painting(gaps, gap_colours, Normalize(0.5, len(_GAPS) + 0.5))
    unstable = (data["margin"] < 0).transpose(*axes[::-1]).values
    for row, column in np.ndindex(rows, columns):
        ax, one = panels[row * columns + column], values[row, column]
        for side, dim in zip("xy", axes, strict=True):
            scales.set_axis(ax, side, data[dim], ticks)
        reach = max(_reach(one.values), _FLAT * _reach(values[row].values)) or 1.0
        paint = Painting(one, matplotlib.colormaps["RdBu_r"], Normalize(-reach, reach))
        draw_cells(ax, x, y, one.values, paint)
        draw_cells(ax, x, y, gaps.where(gaps > 0).values, gap_paint)
        if unstable.any():
            centres = (data[dim].values for dim in axes)
            ax.contourf(*centres, unstable, [0.5, 1.5], colors="none", hatches=["//"]).set(
                edgecolor="#00000055", linewidth=0, hatch_linewidth=0.5
            )
        ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        bar = ax.figure.colorbar(ScalarMappable(paint.norm, paint.colours), ax=ax, extend="both")
        bar.set_ticks(MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=True))
        bar.ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)
        bar.ax.yaxis.get_offset_text().set_fontsize(8)
        for part in (ax, bar.ax):
            part.tick_params(labelsize=8)
        names = (symbol(str(one[dim].item())) for dim in ("state", "parameter"))
        ax.set_title(" by ".join(names), fontsize=10)
        ax.xaxis.set_visible(row == rows - 1)
        ax.yaxis.set_visible(column == 0)
    hatch = Patch(facecolor="none", edgecolor="#666666", lw=0.4, hatch="////", label=_UNSTABLE)
    return [hatch] if unstable.any() else []


def _draw_lines(
    page: Page, values: xr.DataArray, data: xr.Dataset, axes: list[str]
) -> list[Artist]:
    axis, columns = data[axes[0]], math.ceil(len(values) / 5)
    rows = math.ceil(len(values) / columns)
    height = max(3.2, 1.75 * rows) + 0.8
    panels = page.panels(max(5.6, 3.6 * columns), height, columns, len(values))
    unstable = (data["margin"] < 0).values
    for i, (ax, of_state) in enumerate(zip(panels, values, strict=True)):
        scales.set_axis(ax, "x", axis, 7 if columns == 1 else 5)
        ax.xaxis.set_visible(i + columns >= len(values))
        scales.set_ylabel(ax, symbol(str(of_state["state"].item())))
        ax.axhline(0, c=canvas.INK, lw=0.5)
        for one, colour in zip(of_state.values, palette.SERIES, strict=False):
            ax.plot(axis, one, c=colour, lw=1.1, ls=":", scalex=False)
            stable = np.where(unstable, np.nan, one)
            ax.plot(axis, stable, ".-", c=colour, ms=4 * (axis.size < 40), scalex=False)
        if reach := 1.5 * max(map(_reach, of_state.values)):
            ax.set_ylim(*np.clip(ax.get_ylim(), -reach, reach))
        _shade_gaps(ax, axis, data["reason"].values)
    names = zip(values["parameter"].values, palette.SERIES, strict=False)
    entries: list[Artist] = [Line2D([], [], c=c, label=f"by {symbol(str(by))}") for by, c in names]
    dotted = Line2D([], [], c=canvas.INK, lw=1.1, ls=":", label=_UNSTABLE)
    return [*entries, dotted] if unstable.any() else entries


def _shade_gaps(ax: Axes, axis: xr.DataArray, gaps: np.ndarray) -> None:
    edges = np.repeat(scales.cell_edges(axis), 2)[1:-1]
    for gap, (colour, _) in _GAPS.items():
        where = np.repeat(gaps == gap, 2).tolist()
        ax.fill_between(edges, 0, 1, where, color=colour, lw=0, transform=ax.get_xaxis_transform())
