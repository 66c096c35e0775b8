"""The phase portrait of a simulation."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from sweeps.errors import InputError
from sweeps.plots import canvas, palette
from sweeps.plots.regimes import is_map
from sweeps.plots.scales import set_ylabel
from sweeps.plots.text import symbol, titled
from sweeps.store.describing import declared_in, labels_in

_TAIL = 0.25  # of the run, drawn dark
_TRANSIENT = "#6f9bc4"


def portrait_states(run: xr.Dataset) -> list[str]:
    """The first three survivors; if there are not two, the first three states."""
    every = [str(name) for name in run["state"].values]
    survivors = [name for name, alive in zip(every, run["survives"].values, strict=True) if alive]
    return (survivors if len(survivors) > 1 else every)[:3]


def dot_size(count: int) -> float:
    """For the iterates of a map."""
    return float(np.clip(50 / np.sqrt(count), 1.5, 6))


def unbridged(run: xr.Dataset, states: list[str], points: np.ndarray) -> np.ndarray:
    """A path whose first rows are `states`, cut wherever an angle among them wraps round."""
    angles = [i for i, s in enumerate(states) if s in declared_in(run.attrs).get("angles", ())]
    wraps = (np.abs(np.diff(points[angles])) > np.pi).any(axis=0)
    return np.insert(points, np.flatnonzero(wraps) + 1, np.nan, axis=1)


def draw_portrait(ax: Any, run: xr.Dataset, states: list[str]) -> None:
    """The path through two or three states, or one state against its rate or its next value."""
    if (len(states) == 3) != (ax.name == "3d"):
        raise InputError(
            f"A portrait of {len(states)} states does not fit these axes. Name three states for "
            'axes with projection="3d", and one or two for others.'
        )
    noisy, discrete, path = "paths" in run, is_map(run), run["trajectory"]
    if noisy:
        path = run["paths"].isel(path=int(run["crossed_zero"].values.argmin()))
    points = path.sel(state=states).transpose("state", "time").values.copy()
    points = points[:, : max(2, np.isfinite(points).all(axis=0).sum())]
    angles = [i for i, s in enumerate(states) if s in declared_in(run.attrs).get("angles", ())]
    turning = np.unwrap(points[0]) if 0 in angles else points[0].copy()
    points[angles] = np.pi - (np.pi - points[angles]) % (2 * np.pi)
    words = labels_in(run.attrs) if len(states) < 3 else {}
    labels = [titled(state, words) for state in states]
    if len(states) == 1 and (noisy or discrete):
        points = np.array([points[0, :-1], points[0, 1:]])
        labels.append(f"next {symbol(states[0])}")
    elif len(states) == 1:
        points = np.array([points[0], np.gradient(turning, float(run["time"][1]))])
        labels.append(f"d{symbol(states[0])}/d$t$")
    line: dict[str, Any] = {"rasterized": noisy}
    if discrete:
        line |= {"ls": "", "marker": ".", "mew": 0, "ms": dot_size(points.shape[1])}
    else:
        points = unbridged(run, states, points)
    tail = int(points.shape[1] * (1 - _TAIL))
    ax.plot(*points[:, : tail + 1], c=_TRANSIENT, lw=0.7, **line)
    ax.plot(*points[:, tail:], c=canvas.INK, lw=0.7 if noisy else 1.2, **line)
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
