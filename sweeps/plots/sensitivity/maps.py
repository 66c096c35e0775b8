"""Sensitivities over a grid: maps on two axes, lines on one."""

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sweeps.analysis.sensitivity.derivatives import MaskReason
from sweeps.errors import InputError
from sweeps.plots.colours.cell_map import CellMap
from sweeps.plots.colours.colouring import Colouring, swatch
from sweeps.plots.colours.palette import CATEGORY_COLOURS, INK
from sweeps.plots.layout import scales
from sweeps.plots.layout.page import Page
from sweeps.plots.layout.text import assignments, glossary, symbol
from sweeps.plots.selection import choose_axes, choose_states
from sweeps.plots.sensitivity.bars import check_field, title_of
from sweeps.store.descriptions import stored_labels

_MAX_MAP_COLUMNS, _MAX_LINES = 5, 8  # each shows one parameter
_MAX_STATE_ROWS = 10
_LIMIT_QUANTILE = 0.98  # at the end of the scale, since slopes grow without bound near a fold
_MIN_RELATIVE_LIMIT = 1e-9  # of the largest in the row: rounding must not fill a colour bar
# The colour and the legend's words for each reason why a cell has no derivative.
_GAP_STYLES = {
    MaskReason.NOT_FOUND: ("#bdbdbd", "none found"),
    MaskReason.SINGULAR: ("#1c1c1c", "singular"),
    MaskReason.TIED: ("#009e73", "tied roots"),
    MaskReason.NO_ROOTS: ("#f0e442", "roots not resolved"),
}


def draw_sensitivity_maps(
    page: Page, result: xr.Dataset, field: str | None, state: str | None
) -> Figure:
    """Draw each state's slopes by the parameters that matter most, over the two longest axes."""
    check_field(field)
    data, axes, notes = _select_slice(result)
    field = field or _default_field(data)
    if "state" in data[field].dims:
        data = data.sel(state=choose_states(data["state"].values.tolist(), state or None))
        sensitive = [s for s in data["state"].values if data[field].sel(state=s).fillna(0).any()]
        if len(sensitive) > _MAX_STATE_ROWS:
            notes.append(f"Showing {_MAX_STATE_ROWS} of {len(sensitive)} states.")
        values = data[field].sel(state=(sensitive or list(data["state"].values))[:_MAX_STATE_ROWS])
    else:
        values = data[field].expand_dims(state=[data.attrs.get("of", "margin")])
    draw, limit = (_draw_maps, _MAX_MAP_COLUMNS) if len(axes) == 2 else (_draw_lines, _MAX_LINES)
    if (count := values.sizes["parameter"]) > limit:
        notes.append(f"Showing the {limit} of {count} parameters with the largest elasticities.")
        values = values.isel(parameter=np.argsort(-typical_elasticity(data), kind="stable")[:limit])
    legend = draw(page, values.transpose("state", "parameter", *axes[::-1]), data)
    legend += [swatch(*_GAP_STYLES[gap]) for gap in _GAP_STYLES if (data["reason"] == gap).any()]
    title = title_of(data.attrs.get("model", ""), field, data.attrs.get("of", "equilibrium"))
    notes += glossary([*axes, *map(str, values["parameter"].values)], stored_labels(data.attrs))
    return page.finish(title, [*notes, *filter(None, [data.attrs.get("notes")])], legend)


def _select_slice(result: xr.Dataset) -> tuple[xr.Dataset, list[str], list[str]]:
    """Hold all but the two longest axes at their middle. Returns the cells, the axes and notes."""
    result = result.expand_dims([d for d in ("parameter",) if d not in result.dims])
    dims = [str(dim) for dim in result["reason"].dims if dim != "parameter"]
    if "margin" not in result:  # the cycles that a sweep finds are stable
        result["margin"] = xr.ones_like(result["reason"])
    for name in result.data_vars.keys() - {"derivative", "elasticity"}:
        result[name] = result[name].isel(parameter=0, missing_dims="ignore", drop=True)
    axes = list(choose_axes(result, dims))
    if not axes:
        raise InputError("These maps have no axis left to draw along. Select a wider range.")
    data = result.isel({dim: result.sizes[dim] // 2 for dim in dims if dim not in axes})
    held = {dim: float(data[dim]) for dim in dims if dim not in axes}
    return data.sortby(axes), axes, [f"At {assignments(held)}."] if held else []


def _default_field(data: xr.Dataset) -> str:
    """Choose elasticities, unless the quantity passes through zero, where they have a pole."""
    quantity = data[data.attrs.get("of", "equilibrium")]
    cells = data["reason"].dims
    crosses = ((quantity > 0).any(cells) & (quantity < 0).any(cells)).any()
    return "derivative" if crosses or not data["elasticity"].fillna(0).any() else "elasticity"


def typical_elasticity(data: xr.Dataset) -> np.ndarray:
    """Return each parameter's median absolute elasticity, in the state where that is largest."""
    size = np.abs(data["elasticity"].transpose(..., "parameter").values)
    size = np.ma.masked_invalid(size.reshape(data["reason"].size, -1, size.shape[-1]))
    sample = size[:: 1 + len(size) // 4099]  # a few thousand cells are enough for a median
    return np.ma.median(sample, axis=0).max(axis=0).filled(0.0)


def _scale_limit(values: np.ndarray) -> float:
    size = np.abs(values[np.isfinite(values)])
    return float(np.quantile(size, _LIMIT_QUANTILE) or size.max()) if size.size else 0.0


def _draw_maps(page: Page, values: xr.DataArray, data: xr.Dataset) -> list[Artist]:
    """Draw `values`, indexed by state, parameter, y and x, with a row of maps for each state."""
    rows, columns = values.shape[:2]
    axes = values.dims[-1], values.dims[-2]
    inches = 3.4 if rows * columns == 1 else 1.9
    width = max(columns * (inches + 0.75) + 0.6, 4.8)
    panels = page.panels(width, rows * (inches + 0.3) + 0.9, columns, rows * columns)
    (x, y), ticks = (scales.cell_edges(data[dim]) for dim in axes), 4 if inches < 3 else 7
    gaps = data["reason"].transpose(*axes[::-1])
    gap_colours = ListedColormap([colour for colour, _ in _GAP_STYLES.values()])
    gap_colouring = Colouring(gaps, gap_colours, Normalize(0.5, len(_GAP_STYLES) + 0.5))
    unstable = (data["margin"] < 0).transpose(*axes[::-1]).values
    for row, column in np.ndindex(rows, columns):
        ax, slopes = panels[row * columns + column], values[row, column]
        for side, dim in zip("xy", axes, strict=True):
            scales.set_axis(ax, side, data[dim], ticks)
        least_limit = _MIN_RELATIVE_LIMIT * _scale_limit(values[row].values)
        limit = max(_scale_limit(slopes.values), least_limit) or 1.0
        colouring = Colouring(slopes, matplotlib.colormaps["RdBu_r"], Normalize(-limit, limit))
        CellMap(ax, (x, y), slopes.values, colouring).draw()
        CellMap(ax, (x, y), gaps.where(gaps > 0).values, gap_colouring).draw()
        if unstable.any():
            centres = (data[dim].values for dim in axes)
            hatched = ax.contourf(*centres, unstable, [0.5, 1.5], colors="none", hatches=["//"])
            hatched.set(edgecolor="#00000055", linewidth=0, hatch_linewidth=0.5)
        ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        shades = ScalarMappable(colouring.norm, colouring.colours)
        bar = ax.figure.colorbar(shades, ax=ax, extend="both")
        bar.set_ticks(scales.round_ticks(5, symmetric=True))
        bar.ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)
        bar.ax.yaxis.get_offset_text().set_fontsize(8)
        for part in (ax, bar.ax):
            part.tick_params(labelsize=8)
        names = (symbol(str(slopes[dim].item())) for dim in ("state", "parameter"))
        ax.set_title(" by ".join(names), fontsize=10)
        ax.xaxis.set_visible(row == rows - 1)
        ax.yaxis.set_visible(column == 0)
    hatch = Patch(facecolor="none", edgecolor="#666666", lw=0.4, hatch="////", label="unstable")
    return [hatch] if unstable.any() else []


def _draw_lines(page: Page, values: xr.DataArray, data: xr.Dataset) -> list[Artist]:
    """Draw `values`, indexed by state, parameter and x, with a panel for each state."""
    axis, unstable = data[values.dims[-1]], (data["margin"] < 0).values
    panels, columns = page.stacked_panels(len(values), min_height=3.2)
    for i, (ax, of_state) in enumerate(zip(panels, values, strict=True)):
        scales.set_axis(ax, "x", axis, 7 if columns == 1 else 5)
        ax.xaxis.set_visible(i + columns >= len(values))
        scales.set_ylabel(ax, symbol(str(of_state["state"].item())))
        ax.axhline(0, c=INK, lw=0.5)
        for slopes, colour in zip(of_state.values, CATEGORY_COLOURS, strict=False):
            ax.plot(axis, slopes, c=colour, lw=1.1, ls=":", scalex=False)
            stable = np.where(unstable, np.nan, slopes)
            ax.plot(axis, stable, ".-", c=colour, ms=4 * (axis.size < 40), scalex=False)
        if limit := 1.5 * max(map(_scale_limit, of_state.values)):
            ax.set_ylim(*np.clip(ax.get_ylim(), -limit, limit))
        for gap, (colour, _) in _GAP_STYLES.items():
            style = {"color": colour, "transform": ax.get_xaxis_transform()}  # the full height
            scales.fill_cells(ax, axis, 0, 1, data["reason"] == gap, **style)
    names = zip(values["parameter"].values, CATEGORY_COLOURS, strict=False)
    entries: list[Artist] = [Line2D([], [], c=c, label=f"by {symbol(str(by))}") for by, c in names]
    dotted = Line2D([], [], c=INK, lw=1.1, ls=":", label="unstable")
    return [*entries, dotted] if unstable.any() else entries
