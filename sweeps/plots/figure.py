"""`plot`: the one entry point, which picks the kind of figure from the shape of the result."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweeps.backend import devices
from sweeps.errors import InputError
from sweeps.model import Model
from sweeps.plots import basins, borders, canvas, overlays
from sweeps.plots.analysis import draw_analysis, is_analysis
from sweeps.plots.card import draw_card
from sweeps.plots.diagram import draw_diagram, is_numeric
from sweeps.plots.maps import draw_maps
from sweeps.plots.page import Page
from sweeps.plots.painting import Painting, paint, paint_basins
from sweeps.plots.series import draw_simulation
from sweeps.plots.source import Source
from sweeps.plots.summary import draw_summary
from sweeps.plots.text import field_name
from sweeps.plots.view import MOST_FACETS_ALONE, View, choose_view, named, slices


class Options(NamedTuple):
    """What to draw of a result. `plot` explains each."""

    field: str = "regime"
    state: str | None = None
    axes: str | Sequence[str] | None = None
    at: Mapping[str, float] | None = None
    curves: bool = False
    orbit: bool = False
    summary: bool | None = None
    model: Model | None = None

    def refuse(self, names: str, why: str) -> None:
        """Raise InputError if any of these options is given."""
        given = (name for name in names.split() if getattr(self, name))
        for name in (name for name in given if getattr(self, name) != self._field_defaults[name]):
            raise InputError(f"{name} {why}. Leave it out.")


class Drawing(NamedTuple):
    """A figure, and what was learnt in drawing it."""

    figure: Figure
    border: dict[str, Any] | None = None  # with curves on a map: `borders.report`
    caveats: Sequence[str] = ()  # of the continuation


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
    summary: bool | None = None,
    column: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    model: Model | None = None,
) -> Figure:
    """Draw a result: a map over two axes, a diagram over one, or the verdict of a single cell.

    Further axes get a panel per value, or a summary. What `simulate` returns is drawn as time
    series and a phase portrait, and what `bifurcations` or `sensitivity` returns as those commands
    draw it.

    Args:
        result: What one of those functions, `run` or `load` returned, or the folder of a run.
        file: Where to save the figure, as PNG, SVG or PDF by its extension.
        field: The variable to draw.
        state: The one state to draw, of a field that has a value per state.
        axes: The horizontal axis and the vertical one; by default the two longest. For a
            simulation, the states of the phase portrait.
        at: Axes to hold, each at its computed value nearest to the one given.
        curves: Add the bifurcations of equilibria and cycles, found by continuation. Those of a
            stored result are kept beside it.
        orbit: Draw the peaks of each state against the one axis.
        summary: Draw which axes decide the regime, and each regime's share along each. By default
            this takes the place of more than 12 regime maps, unless `axes` is given.
        column: "single" or "double": size the figure for a journal's column. Its title and notes
            are then left for a caption, which is the figure's `get_label()`.
        ax: Matplotlib axes to draw into, one for each panel, in place of a new figure.
        model: For `curves` and `orbit`, the model of a result that cannot name its file.
    """
    options = Options(field, state, axes, at, curves, orbit, summary, model)
    return draw(result, file, options, Page(ax, column)).figure


def draw(result: Any, file: str | Path | None, options: Options, page: Page) -> Drawing:
    """`plot`, with its findings."""
    if file is not None:
        canvas.check_file(file)
    data = _open(result)
    page.model_name = _model_name(data)
    if is_analysis(data):
        options.refuse("axes at curves orbit summary", "needs a sweep, and this is an analysis")
        field = None if options.field == "regime" else options.field
        drawing = Drawing(draw_analysis(data, field, page, options.state))
    elif "trajectory" in data:
        options.refuse("field at curves orbit summary", "needs a sweep, and this is a simulation")
        drawing = Drawing(draw_simulation(page, data, options.state, options.axes))
    elif is_summarised(data, options):
        options.refuse("field state curves orbit", "does not go with a summary")
        drawing = Drawing(draw_summary(page, data, options.axes, options.at))
    else:
        with devices.using() if options.curves or options.orbit else nullcontext():
            drawing = _draw_sweep(page, data, options)
    if file is not None:
        canvas.save(drawing.figure, file)
    return drawing


def is_summarised(result: xr.Dataset, options: Options) -> bool:
    """Whether a summary is asked for, or a plain regime map would have too many panels to read."""
    if options.summary is not None:
        return options.summary
    if (
        options.field != "regime"
        or options.axes
        or options.state
        or options.curves
        or options.orbit
    ):
        return False
    held = slices(result, options.at or {})[0]
    lengths = sorted(n for dim, n in result["attractor"].sizes.items() if dim not in held)
    return math.prod(lengths[:-2]) > MOST_FACETS_ALONE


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


def _model_name(result: Any) -> str:
    if hasattr(result, "attrs"):
        return str(result.attrs.get("model", ""))
    return result["model"] if isinstance(result, Mapping) else result.grid.model.name


def _draw_sweep(page: Page, result: xr.Dataset, options: Options) -> Drawing:
    curves, orbit = options.curves, options.orbit
    field = named(options.field, [str(name) for name in result], "field", "in this result")
    also = borders.VARIABLES if curves else ()
    view = choose_view(result, field, options.state, options.axes, options.at, also)
    overlays.check(view, field, curves, orbit)
    source = Source(result, view, options.model) if curves or orbit else None
    legend: list[Artist] = []
    heading = border = None
    if len(view.axes) == 2:
        states = view.states if "state" in view.data[field].dims else [None]
        paintings = {state: _paint(result, view, field, state) for state in states}
        panels, swatches = draw_maps(page, view, field, paintings)
        lines, border = overlays.add_curves(panels, view, source) if source else ([], None)
        legend, heading = [*swatches, *lines], paintings[states[0]].heading
    elif view.axes:
        numeric = is_numeric(view.data[field])
        strip = _paint(result, view, "regime" if numeric else field)
        peaks = overlays.peaks(view, source) if source and orbit else None
        rows, legend = draw_diagram(page, view, field, strip, peaks)
        legend += overlays.add_points(rows, view, source, not numeric) if source and curves else []
        heading = strip.heading
    else:
        draw_card(page, view, field)
    title = view.title if field == "regime" else f"{view.title}: {field_name(field)}"
    figure = page.finish(title, view.notes, legend, heading)
    return Drawing(figure, border, source.caveats if source else ())


def _paint(result: xr.Dataset, view: View, field: str, state: str | None = None) -> Painting:
    if field == "attractor_id" or (field == "regime" and basins.needs_basins(view.data)):
        described = basins.describe_attractors(view.data, result)
        return paint_basins(view.data, described, basins.colours(view.data, described))
    return paint(view.data, field, state)
