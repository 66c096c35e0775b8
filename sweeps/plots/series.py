"""The figure of a simulation: time series, a phase portrait and, under noise, histograms."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import LogLocator, NullLocator

from sweeps.plots import palette
from sweeps.plots.card import verdict_text
from sweeps.plots.page import Page
from sweeps.plots.portrait import dot_size, draw_portrait, portrait_states, unbridged
from sweeps.plots.regimes import is_map
from sweeps.plots.scales import set_ylabel
from sweeps.plots.text import settings, titled
from sweeps.plots.view import listed, named
from sweeps.store.describing import labels_in

_MOST_ROWS = 6  # of time series; more states share one panel
_MOST_NAMED = 16  # in a legend; more are coloured by their fate
_SHOWN_PATHS = 3
_MOST_SETTINGS = 8  # named in the title
_SLIVER = 0.03  # of a panel's width or height: too little to read anything in
_DEEPEST = 1e-30  # of a log scale, relative to its top
_BINS = 40


def draw_simulation(
    page: Page, run: xr.Dataset, state: str | None, axes: str | Sequence[str] | None
) -> Figure:
    """Draw what `simulate` returned. `axes` names the states of the phase portrait.

    A user's own axes get the portrait if its states are named, and otherwise the time series.
    """
    every = [str(name) for name in run["state"].values]
    states = every if state is None else [named(state, every, "state", "a state of this model")]
    portrait = listed(axes, every, "a state of this model", 3) if axes else portrait_states(run)
    noisy, notes, legend = "paths" in run, [], list[Artist]()
    if noisy and len(states) > _MOST_ROWS:
        notes.append(f"Showing the first {_MOST_ROWS} of {len(states)} states.")
        states = states[:_MOST_ROWS]
    rows = len(states) if len(states) <= _MOST_ROWS else 1
    if page.given and axes:
        draw_portrait(page.panels(0, 0, 1, 1)[0], run, portrait)
    elif page.given and not noisy:
        panels = page.panels(0, 0, 1, 1 if len(page.given) == 1 else len(states))
        legend = _draw_series(panels, run, states, notes)
    else:
        height = max(3.9, 1.05 * rows + 0.8)
        if page.narrow:
            figure = page.new_figure(4.2, height + 3)
            halves = figure.add_gridspec(2, height_ratios=[height - 0.8, 3.4])
        else:
            figure = page.new_figure(9.6 if noisy else 8.6, height)
            halves = figure.add_gridspec(1, 2, width_ratios=[1.6 if noisy else 1.3, 1])
        if noisy:
            notes += _draw_ensemble(figure, halves[0], run, states)
        else:
            cells = halves[0].subgridspec(rows, 1)
            panels = [figure.add_subplot(cells[row]) for row in range(rows)]
            legend = _draw_series(panels, run, states, notes)
        figure.align_ylabels()
        solid = "3d" if len(portrait) == 3 else None
        draw_portrait(figure.add_subplot(halves[1], projection=solid), run, portrait)
    if run["trajectory"].isnull().any() and not noisy:
        last = run["time"].where(run["trajectory"].notnull().all("state")).max()
        notes.append(f"The run could not be continued past {settings({'t': float(last)})}.")
    return page.finish(_title(run), notes, legend)


def _title(run: xr.Dataset) -> str:
    changed = json.loads(run.attrs.get("changed", "{}"))
    named_settings = settings(dict(list(changed.items())[:_MOST_SETTINGS]))
    head = ", ".join(filter(None, [run.attrs.get("model"), named_settings]))
    return f"{head}{', …' * (len(changed) > _MOST_SETTINGS)}\n{verdict_text(run)}"


def _colour(run: xr.Dataset, state: str) -> str:
    return palette.SERIES[list(run["state"].values).index(state) % len(palette.SERIES)]


def _finish_rows(panels: Sequence[Axes], run: xr.Dataset) -> None:
    for ax in panels:
        ax.set_xlim(0, float(run["time"][-1]))
        ax.tick_params(labelbottom=ax is panels[-1])
    labels = {"t": "iterates"} if is_map(run) else {}
    panels[-1].set_xlabel(titled("t", labels | labels_in(run.attrs)))


def _choose_scale(ax: Axes, values: np.ndarray) -> None:
    """A log scale where a positive state drops at once, and would then lie on the axis."""
    later = values[int(_SLIVER * len(values)) :]
    if later.size and (values >= 0).all() and 0 < later.max() < _SLIVER * values.max():
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set_major_locator(LogLocator(numticks=4))
        ax.yaxis.set_minor_locator(NullLocator())
        ax.set_ylim(max(ax.dataLim.minposy, _DEEPEST * values.max()) / 2, 2 * ax.dataLim.ymax)


def _draw_series(
    panels: Sequence[Axes], run: xr.Dataset, states: list[str], notes: list[str]
) -> list[Artist]:
    """A panel for each state, or all in one. Returns the legend that one panel needs."""
    labels, apart, many = (
        labels_in(run.attrs),
        len(panels) == len(states),
        len(states) > _MOST_NAMED,
    )
    for i, state in enumerate(states):
        ax, values = panels[i % len(panels)], run["trajectory"].sel(state=state).values
        style: dict[str, Any] = {"c": _colour(run, state), "label": titled(state, labels)}
        if many:
            alive = bool(run["survives"].sel(state=state))
            style = {"c": palette.SERIES[0 if alive else 1], "alpha": 0.6}
            style["label"] = "survives" if alive else "dies out"
        if is_map(run):
            style |= {"ls": "", "marker": ".", "mew": 0, "ms": dot_size(len(values))}
        else:
            dashes = "-" if many else ("-", "--")[i // len(palette.SERIES) % 2]
            style |= {"ls": dashes, "lw": 0.6 if many else 1.1}
        ax.plot(*unbridged(run, [state], np.array([values, run["time"]]))[::-1], **style)
        set_ylabel(ax, titled(state, labels) if apart else "state")
        if apart:
            _choose_scale(ax, values)
    _finish_rows(panels, run)
    if many:
        notes.append(f"Each of the {len(states)} states has a line.")
    legend = {line.get_label(): line for line in panels[0].get_lines()}
    return [] if apart or len(legend) == 1 else list(legend.values())


def _draw_ensemble(
    figure: Figure, place: SubplotSpec, run: xr.Dataset, states: list[str]
) -> list[str]:
    """Bands and a few paths, with the histogram of the late values beside them."""
    cells = place.subgridspec(len(states), 2, width_ratios=[4.5, 1], wspace=0)
    time, panels = run["time"].values, []
    for row, state in enumerate(states):
        ax, one = figure.add_subplot(cells[row, 0]), run.sel(state=state)
        colour = _colour(run, state)
        lowest, low, median, high, highest = one["quantiles"].transpose("quantile", "time").values
        band: dict[str, Any] = {"color": colour, "lw": 0, "rasterized": True}
        ax.fill_between(time, lowest, highest, alpha=0.2, **band)
        ax.fill_between(time, low, high, alpha=0.35, **band)
        paths = one["paths"].transpose("time", "path").values
        ax.plot(time, paths[:, :_SHOWN_PATHS], c="#555555", lw=0.35, alpha=0.7, rasterized=True)
        ax.plot(time, median, c=colour, lw=1.3)
        set_ylabel(ax, titled(state, labels_in(run.attrs)))
        _choose_scale(ax, median)
        late = paths[len(time) // 2 :, ~run["crossed_zero"].values]
        _draw_histogram(figure.add_subplot(cells[row, 1], sharey=ax), late, colour)
        panels.append(ax)
    _finish_rows(panels, run)
    count, crossed = run.sizes["path"], int(run["crossed_zero"].sum())
    return [
        f"Median, 25–75% and 5–95% of {count:,} paths, with {min(count, _SHOWN_PATHS)} in grey; "
        "histograms of the second half; portrait of one path.",
        *[f"Paths that crossed zero, and end there: {crossed:,}."] * bool(crossed),
    ]


def _draw_histogram(ax: Axes, values: np.ndarray, colour: str) -> None:
    low, high = ax.get_ylim()
    edges = (np.geomspace if ax.get_yscale() == "log" else np.linspace)(low, high, _BINS + 1)
    counts, _ = np.histogram(values[np.isfinite(values)], edges)
    ax.stairs(counts, edges, orientation="horizontal", fill=True, color=colour, alpha=0.7)
    ax.set_ylim(low, high)
    ax.set_axis_off()
