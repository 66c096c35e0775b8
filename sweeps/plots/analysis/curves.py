"""Bifurcation curves, laid over a map or drawn by themselves."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import Normal, Stroke

from sweeps.plots.canvas import INK

_DASHES = {"hopf": "-", "fold": "-.", "transcritical": "--"}
_HALO = [Stroke(linewidth=2.6, foreground="white", alpha=0.85), Normal()]


def kind_name(kind: str) -> str:
    """A kind of bifurcation, as it is written in a sentence."""
    return {"hopf": "Hopf", "branch": "branch point"}.get(kind, kind)


def draw_curves(ax: Axes, curves: Iterable[Mapping[str, Any]]) -> None:
    """Draw what `bifurcations` traced in two axes; the first entry of `points` runs across.

    Pieces that bound no stable equilibrium leave a regime map as it is, so they are faint.
    The lines carry labels for a legend, and the panel keeps its limits.
    """
    for curve in curves:
        x, y = map(np.asarray, curve["points"].values())
        flags = np.asarray(curve["stable"])
        for stable, piece in pieces(flags[:-1] | flags[1:]):
            style: dict[str, Any] = {"ls": _DASHES[curve["kind"]], "color": INK}
            if stable:
                style |= {"lw": 1.3, "path_effects": _HALO, "zorder": 4}
            else:
                style |= {"lw": 0.7, "alpha": 0.55, "zorder": 3}
            label = kind_name(curve["kind"]) + ("" if stable else ", already unstable")
            ax.plot(x[piece], y[piece], label=label, scalex=False, scaley=False, **style)


def pieces(flags: np.ndarray) -> Iterator[tuple[bool, slice]]:
    """For one flag per segment of a line: each run of equal flags, and the points that it joins."""
    cuts = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1), len(flags)]
    for start, stop in zip(cuts[:-1], cuts[1:], strict=True):
        yield bool(flags[start]), slice(start, stop + 1)
