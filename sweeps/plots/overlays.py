"""What a figure computes afresh from a result's stored grid: bifurcations and peaks."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sweeps.errors import InputError
from sweeps.grid import Grid, read_grid
from sweeps.model import Model
from sweeps.plots.analysis.curves import draw_curves, kind_name, pieces
from sweeps.plots.canvas import INK
from sweeps.plots.diagram import Peaks
from sweeps.plots.maps import Panel
from sweeps.plots.view import MOST_FACETS_ALONE, View
from sweeps.store.identity import frozen_as_stored

_DASHES = {"hopf": "-", "fold": "-.", "transcritical": "--", "branch": ":"}
_SPECK = 0.01  # of a panel: a shorter curve is no longer than its line is wide
_NONE_FOUND = "No bifurcation of a stable equilibrium was found here."


def check(view: View, field: str, curves: bool, orbit: bool) -> None:
    """Refuse curves or peaks on a figure that has no place for them."""
    if orbit and len(view.axes) != 1:
        raise InputError(
            f"An orbit diagram needs one axis, and this figure has {len(view.axes)}. "
            + ("Name one with --axes and hold the others with --at." if view.axes else "Sweep one.")
        )
    if orbit and field != "regime":
        raise InputError(f'An orbit diagram shows peaks, not "{field}". Leave out field or orbit.')
    if curves and not view.axes:
        raise InputError("Bifurcation curves need an axis, and this figure has none. Sweep one.")
    panels = math.prod(view.data.sizes[dim] for dim in view.facets)
    if curves and panels > MOST_FACETS_ALONE:
        raise InputError(
            f"Curves are traced for up to {MOST_FACETS_ALONE} panels, and this figure has "
            f"{panels}. Hold some of {', '.join(view.facets)} with --at."
        )


def stored_grid(result: xr.Dataset, view: View, model: Model | None) -> Grid:
    """The grid that made the result, less the axes that the view holds fixed."""
    if "grid" not in result.attrs:
        raise InputError("This result has lost its grid attribute. Plot what run or load returned.")
    spec = json.loads(result.attrs["grid"])
    try:
        grid = read_grid(spec | {"model": model or spec["model"]})
    except InputError as error:
        raise InputError(
            f"Curves and orbits need the result's model, {spec['model']}. Put its file back, or "
            f"give it with --model (in Python, model=). {error}"
        ) from None
    grid = frozen_as_stored(result.attrs, grid)
    held = [axis.dim for axis in grid.axes if axis.dim not in view.axes + view.facets]
    return read_grid(grid, set={dim: float(view.data[dim]) for dim in held})


def add_curves(panels: Sequence[Panel], view: View, grid: Grid) -> list[Artist]:
    """Lay the bifurcation curves over each map. Returns their legend entries."""
    from sweeps.analysis.continuation import bifurcations

    traced: dict[tuple, list] = {}
    entries: dict = {}
    for ax, at in panels:
        held = {dim: float(value) for dim, value in at.items() if dim not in ("state", "basin")}
        if (key := tuple(held.values())) not in traced:
            traced[key] = bifurcations(read_grid(grid, set=held))
        draw_curves(ax, _boundaries(ax, traced[key], view.axes))
        entries |= {
            label: line for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    view.notes.append("Curves: where a stable equilibrium bifurcates." if entries else _NONE_FOUND)
    return list(entries.values())


def _boundaries(ax: Axes, curves: Iterable[dict], axes: Sequence[str]) -> Iterator[dict]:
    """The visible pieces that bound a stable equilibrium. Others would look like regions' edges."""
    for curve in curves:
        points = np.array([curve["points"][dim] for dim in axes])
        flags = np.asarray(curve["stable"])
        for stable, piece in pieces(flags[:-1] | flags[1:]) if len(flags) > 1 else ():
            in_panel = (ax.transData - ax.transAxes).transform(points[:, piece].T).clip(0, 1)
            if stable and np.ptp(in_panel, axis=0).max() > _SPECK:
                own = dict(zip(axes, points[:, piece], strict=True))
                yield curve | {"points": own, "stable": flags[piece]}


def add_points(panels: Sequence[Axes], view: View, grid: Grid) -> list[Artist]:
    """Rule a line at each bifurcation along the one axis. Returns their legend entries."""
    from sweeps.analysis.continuation import bifurcations

    entries: dict[str, Artist] = {}
    for point in (point for point in bifurcations(grid) if point["changes_stability"]):
        kind = point["kind"]
        for ax in panels:
            entries[kind] = ax.axvline(point["value"], c=INK, lw=0.7, ls=_DASHES[kind])
            entries[kind].set_label(kind_name(kind))
    view.notes.append("Lines: where a stable equilibrium bifurcates." if entries else _NONE_FOUND)
    return list(entries.values())


def peaks(view: View, grid: Grid) -> Peaks:
    """The points of the orbit diagram."""
    from sweeps.simulation.orbits import orbit_peaks

    axis = view.data[view.axes[0]].values
    order = np.argsort(grid.axes[0].values)
    index = order[np.searchsorted(grid.axes[0].values, axis, sorter=order)]
    found = orbit_peaks(grid.model, grid.cells(index), grid.settings, view.data)
    return {state: (axis[cells], heights) for state, (cells, heights) in found.items()}
