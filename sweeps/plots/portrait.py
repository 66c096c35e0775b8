"""The phase portrait of a simulation."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from sweeps.plots import canvas, palette
from sweeps.plots.scales import set_ylabel
from sweeps.plots.text import symbol

_TAIL = 0.25  # of the run, drawn dark
_TRANSIENT = "#6f9bc4"


def portrait_states(run: xr.Dataset) -> list[str]:
    """The first three survivors; if there are not two, the first three states."""
    every = [str(name) for name in run["state"].values]
    survivors = [name for name, alive in zip(every, run["survives"].values, strict=True) if alive]
    return (survivors if len(survivors) > 1 else every)[:3]


def draw_portrait(figure: Figure, place: SubplotSpec, run: xr.Dataset, states: list[str]) -> None:
    """The path through two or three states, or one state against its rate of change."""
    noisy, path = "paths" in run, run["trajectory"]
    if noisy:
        path = run["paths"].isel(path=int(run["crossed_zero"].values.argmin()))
    points = path.sel(state=states).transpose("state", "time").values
    points = points[:, : max(2, np.isfinite(points).all(axis=0).sum())]
    labels = [symbol(state) for state in states]
    if len(states) == 1 and noisy:
        points, labels = np.array([points[0, :-1], points[0, 1:]]), [labels[0], f"next {labels[0]}"]
    elif len(states) == 1:
        points = np.array([points[0], np.gradient(points[0], float(run["time"][1]))])
        labels.append(f"d{labels[0]}/d$t$")
    ax: Any = figure.add_subplot(place, projection="3d" if len(points) == 3 else None)
    tail, width = int(points.shape[1] * (1 - _TAIL)), 0.7 if noisy else 1.2
    ax.plot(*points[:, : tail + 1], c=_TRANSIENT, lw=0.7, rasterized=noisy)
    ax.plot(*points[:, tail:], c=canvas.INK, lw=width, rasterized=noisy)
    ax.plot(*points[:, :1], "o", mfc="white", mec=canvas.INK, ms=5, label="start")
    ax.plot(*points[:, -1:], "o", c=palette.SERIES[5], ms=4.5, label="end")
    for side, label in zip("xyz", labels, strict=False):
        axis = getattr(ax, f"{side}axis")
        axis.set_label_text(label)
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        if len(points) == 3:
            axis.set_rotate_label(False)
            axis.set_pane_color("#f7f7f7")
    if len(points) == 3:
        ax.grid(False)
        ax.set_box_aspect(None, zoom=0.86)
        ax.tick_params(labelsize=8, pad=0)
    else:
        set_ylabel(ax, labels[1])
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))
