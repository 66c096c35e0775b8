"""The figure of a simulation: time series, a phase portrait and, under noise, histograms."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import LogLocator, NullLocator

from sweeps.plots import canvas, palette
from sweeps.plots.card import verdict_text
from sweeps.plots.portrait import draw_portrait, portrait_states
from sweeps.plots.scales import set_ylabel
from sweeps.plots.text import settings, symbol
from sweeps.plots.view import listed, named

_MOST_ROWS = 6  # of time series; more states share one panel
_SHOWN_PATHS = 3
_MOST_SETTINGS = 8  # named in the title
_SLIVER = 0.03  # of a panel's width or height: too little to read anything in
_DEEPEST = 1e-30  # of a log scale, relative to its top
_BINS = 40


def draw_simulation(run: xr.Dataset, state: str | None, axes: str | Sequence[str] | None) -> Figure:
    """Draw what `simulate` returned. `axes` names the states of the phase portrait."""
    every = [str(name) for name in run["state"].values]
    states = every if state is None else [named(state, every, "state", "a state of this model")]
    portrait = listed(axes, every, "a state of this model", 3) if axes else portrait_states(run)
    noisy, notes = "paths" in run, []
    if noisy and len(states) > _MOST_ROWS:
        notes.append(f"Showing the first {_MOST_ROWS} of {len(states)} states.")
        states = states[:_MOST_ROWS]
    rows = len(states) if len(states) <= _MOST_ROWS else 1
    figure = canvas.new_figure(9.6 if noisy else 8.6, max(3.9, 1.05 * rows + 0.8))
    halves = figure.add_gridspec(1, 2, width_ratios=[1.6 if noisy else 1.3, 1])
    left, right = halves[0], halves[1]
    if noisy:
        notes += _draw_ensemble(figure, left, run, states)
    else:
        _draw_series(figure, left, run, states, rows)
    draw_portrait(figure, right, run, portrait)
    if run["trajectory"].isnull().any() and not noisy:
        last = run["time"].where(run["trajectory"].notnull().all("state")).max()
        notes.append(f"The run could not be continued past {settings({'t': float(last)})}.")
    canvas.add_captions(figure, _title(run), notes)
    return figure


def _title(run: xr.Dataset) -> str:
    changed = json.loads(run.attrs.get("changed", "{}"))
    named_settings = settings(dict(list(changed.items())[:_MOST_SETTINGS]))
    head = ", ".join(filter(None, [run.attrs.get("model"), named_settings]))
    return f"{head}{', …' * (len(changed) > _MOST_SETTINGS)}\n{verdict_text(run)}"


def _colour(run: xr.Dataset, state: str) -> str:
    return palette.SERIES[list(run["state"].values).index(state) % len(palette.SERIES)]


def _finish_rows(figure: Figure, panels: Sequence[Axes], run: xr.Dataset) -> None:
    for ax in panels:
        ax.set_xlim(0, float(run["time"][-1]))
        ax.tick_params(labelbottom=ax is panels[-1])
    panels[-1].set_xlabel("$t$")
    figure.align_ylabels(panels)


def _choose_scale(ax: Axes, values: np.ndarray) -> None:
    """A log scale where a positive state drops at once, and would then lie on the axis."""
    later = values[int(_SLIVER * len(values)) :]
    if (values >= 0).all() and 0 < later.max() < _SLIVER * values.max():
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set_major_locator(LogLocator(numticks=4))
        ax.yaxis.set_minor_locator(NullLocator())
        ax.set_ylim(max(ax.dataLim.minposy, _DEEPEST * values.max()) / 2, 2 * ax.dataLim.ymax)


def _draw_series(
    figure: Figure, place: SubplotSpec, run: xr.Dataset, states: list[str], rows: int
) -> None:
    panels = [figure.add_subplot(cell) for cell in place.subgridspec(rows, 1)]  # type: ignore[attr-defined]
    for i, state in enumerate(states):
        ax, dashes = panels[i % rows], ("-", "--", ":")[i // len(palette.SERIES) % 3]
        values = run["trajectory"].sel(state=state)
        ax.plot(run["time"], values, dashes, c=_colour(run, state), lw=1.1, label=symbol(state))
        set_ylabel(ax, symbol(state) if rows == len(states) else "state")
        if rows == len(states):
            _choose_scale(ax, values.values)
    _finish_rows(figure, panels, run)
    if rows < len(states):
        canvas.add_legend(figure, panels[0].get_lines())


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
        set_ylabel(ax, symbol(state))
        _choose_scale(ax, median)
        late = paths[len(time) // 2 :, ~run["crossed_zero"].values]
        _draw_histogram(figure.add_subplot(cells[row, 1], sharey=ax), late, colour)
        panels.append(ax)
    _finish_rows(figure, panels, run)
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
