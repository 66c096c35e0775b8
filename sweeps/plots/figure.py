"""`plot`: the one entry point, which picks the kind of figure from the shape of the result."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from sweeps import devices
from sweeps.errors import InputError
from sweeps.grid import Grid
from sweeps.model import Model
from sweeps.plots import basins, canvas, overlays
from sweeps.plots.analysis import draw_analysis, is_analysis
from sweeps.plots.card import draw_card
from sweeps.plots.diagram import draw_diagram, is_numeric
from sweeps.plots.maps import draw_maps
from sweeps.plots.painting import Painting, paint, paint_basins
from sweeps.plots.series import draw_simulation
from sweeps.plots.text import field_name
from sweeps.plots.view import View, choose_view, named


def plot(
    result: Any,
    file: str | Path | None = None,
    *,
    field: str = "regime",
    state: str | None = None,
    axes: str | Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    curves: bool = False,
    orbit: bool = False,
    model: Model | None = None,
) -> Figure:
    """Draw a result: a map over two axes, a diagram over one, or the verdict of a single cell.

    Further axes get a panel per value. What `simulate` returns is drawn as time series and a
    phase portrait, and what `bifurcations` or `sensitivity` returns as those commands draw it.

    Args:
        result: What one of those functions, `run` or `load` returned, or the folder of a run.
        file: Where to save the figure, as PNG, SVG or PDF by its extension.
        field: The variable to draw.
        state: The one state to draw, of a field that has a value per state.
        axes: The horizontal axis and the vertical one; by default the two longest. For a
            simulation, the states of the phase portrait.
        at: Axes to hold, each at its computed value nearest to the one given.
        curves: Add the bifurcations of equilibria, found by continuation.
        orbit: Draw the peaks of each state against the one axis.
        model: For `curves` and `orbit`, the model of a result that cannot name its file.
    """
    if file is not None:
        canvas.check_file(file)
    data = _open(result)
    if is_analysis(data):
        if state or axes or at or curves or orbit:
            raise InputError("state, axes, at, curves and orbit need a sweep. Leave them out.")
        figure = draw_analysis(data, None if field == "regime" else field)
    elif "trajectory" in data:
        if field != "regime" or at or curves or orbit:
            raise InputError("field, at, curves and orbit need a sweep, and this is a simulation.")
        figure = draw_simulation(data, state, axes)
    else:
        field = named(field, [str(name) for name in data], "field", "in this result")
        view = choose_view(data, field, state, axes, at)
        overlays.check(view, field, curves, orbit)
        with devices.using() if curves or orbit else nullcontext():
            sweep = overlays.stored_grid(data, view, model) if curves or orbit else None
            figure = _draw(data, view, field, sweep if curves else None, sweep if orbit else None)
    if file is not None:
        canvas.save(figure, file)
    return figure


def _open(result: Any) -> Any:
    if isinstance(result, str | Path):
        from sweeps.store import load

        result = load(result)
    if is_analysis(result):
        return result
    if not isinstance(result, xr.Dataset) or not {"attractor", "survives"} <= set(result):
        raise InputError(
            f"This {type(result).__name__} is not a sweep: it has no attractor and survives. "
            "Give the folder of a run, or what a function of sweeps returned."
        )
    if "state" not in result.dims:
        raise InputError('The result has lost its "state" dimension. Use state=, not .sel(state=).')
    for dim in (dim for dim, size in result.sizes.items() if not size):
        raise InputError(f'The result has no values along "{dim}". Select a wider range.')
    return result


def _draw(
    result: xr.Dataset, view: View, field: str, for_curves: Grid | None, for_orbit: Grid | None
) -> Figure:
    title = view.title if field == "regime" else f"{view.title}: {field_name(field)}"
    if len(view.axes) == 2:
        per_state = "state" in view.data[field].dims
        paintings = {
            s: _paint(result, view, field, s) for s in (view.states if per_state else [None])
        }
        figure, panels, legend = draw_maps(view, field, paintings)
        lines = overlays.add_curves(panels, view, for_curves) if for_curves else []
        canvas.add_legend(figure, [*legend, *lines], next(iter(paintings.values())).heading)
    elif view.axes:
        strip = _paint(result, view, "regime" if is_numeric(view.data[field]) else field)
        peaks = overlays.peaks(view, for_orbit) if for_orbit else None
        figure, rows, entries = draw_diagram(view, field, strip, peaks)
        lines = overlays.add_points(rows, view, for_curves) if for_curves else []
        canvas.add_legend(figure, [*entries, *lines], strip.heading)
    else:
        figure = draw_card(view, field)
    canvas.add_captions(figure, title, view.notes)
    return figure


def _paint(result: xr.Dataset, view: View, field: str, state: str | None = None) -> Painting:
    if field == "attractor_id" or (field == "regime" and basins.needs_basins(view.data)):
        described = basins.describe_attractors(view.data, result)
        return paint_basins(view.data, described, basins.colours(view.data, described))
    return paint(view.data, field, state)
