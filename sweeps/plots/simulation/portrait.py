"""The phase portrait of a simulation."""

from typing import Any

import numpy as np
import xarray as xr

from sweeps.errors import InputError
from sweeps.plots.colours.palette import CATEGORY_COLOURS, INK
from sweeps.plots.colours.regimes import is_discrete
from sweeps.plots.layout.scales import round_ticks, set_ylabel
from sweeps.plots.layout.text import symbol, with_label
from sweeps.store.descriptions import stored_declarations, stored_labels

_DARK_SHARE = 0.25  # the end of the run is drawn dark, and the transient before it pale
_TRANSIENT_COLOUR = "#6f9bc4"


def default_states(run: xr.Dataset) -> list[str]:
    """Return the first three survivors or, if fewer than two survive, the first three states."""
    states = run["state"].values
    survivors = states[run["survives"].values]
    return (survivors if len(survivors) > 1 else states)[:3].tolist()


def iterate_style(count: int) -> dict[str, Any]:
    """Return the style in which this many iterates of a map are drawn as dots."""
    return {"ls": "", "marker": ".", "mew": 0, "ms": float(np.clip(50 / np.sqrt(count), 1.5, 6))}


def _angle_rows(run: xr.Dataset, states: list[str]) -> list[int]:
    return [
        i for i, s in enumerate(states) if s in stored_declarations(run.attrs).get("angles", ())
    ]


def break_at_wraps(run: xr.Dataset, states: list[str], points: np.ndarray) -> np.ndarray:
    """Insert NaN into a path, whose first rows are `states`, wherever an angle wraps round."""
    wraps = (np.abs(np.diff(points[_angle_rows(run, states)])) > np.pi).any(axis=0)
    return np.insert(points, np.flatnonzero(wraps) + 1, np.nan, axis=1)


def draw_portrait(ax: Any, run: xr.Dataset, states: list[str]) -> None:
    """Draw the orbit in two or three states, or one state against its rate or its next value."""
    if (len(states) == 3) != (ax.name == "3d"):
        raise InputError(
            f"A portrait of {len(states)} states does not fit these axes. Name three states for "
            'axes with projection="3d", and one or two for others.'
        )
    noisy, discrete, path = "paths" in run, is_discrete(run), run["trajectory"]
    if noisy:  # take the first path that does not cross zero
        path = run["paths"].isel(path=int(run["crossed_zero"].values.argmin()))
    points = path.sel(state=states).transpose("state", "time").values.copy()
    points = points[:, : max(2, np.isfinite(points).all(axis=0).sum())]
    angles = _angle_rows(run, states)
    unwrapped = np.unwrap(points[0]) if 0 in angles else points[0].copy()
    points[angles] = np.pi - (np.pi - points[angles]) % (2 * np.pi)  # into (-π, π]
    labels = [
        with_label(state, stored_labels(run.attrs) if len(states) < 3 else {}) for state in states
    ]
    if len(states) == 1 and (noisy or discrete):
        points = np.array([points[0, :-1], points[0, 1:]])
        labels.append(f"next {symbol(states[0])}")
    elif len(states) == 1:
        points = np.array([points[0], np.gradient(unwrapped, float(run["time"][1]))])
        labels.append(f"d{symbol(states[0])}/d$t$")
    style: dict[str, Any] = {"rasterized": noisy}
    if discrete:
        style |= iterate_style(points.shape[1])
    else:
        points = break_at_wraps(run, states, points)
    tail = int(points.shape[1] * (1 - _DARK_SHARE))
    ax.plot(*points[:, : tail + 1], c=_TRANSIENT_COLOUR, lw=0.7, **style)
    ax.plot(*points[:, tail:], c=INK, lw=0.7 if noisy else 1.2, **style)
    ax.plot(*points[:, :1], "o", mfc="white", mec=INK, ms=5, label="start")
    ax.plot(*points[:, -1:], "o", c=CATEGORY_COLOURS[5], ms=4.5, label="end")
    for side, label in zip("xyz", labels, strict=False):
        axis = getattr(ax, f"{side}axis")
        axis.set_label_text(label)
        axis.set_major_locator(round_ticks(4))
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
