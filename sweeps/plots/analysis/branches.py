"""Branches of equilibria and of cycles along one axis: solid where stable, broken where not."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from sweeps.labels import Label
from sweeps.plots.analysis.curves import UNDETERMINED, pieces, stability_words
from sweeps.plots.palette import COLOURS

# White gaps keep two dashed lines on top of each other from looking solid.
_EQUILIBRIA: dict[str, dict[str, Any]] = {
    "stable": {"c": COLOURS[Label.EQUILIBRIUM], "lw": 1.8, "zorder": 3, "label": "stable"},
    "unstable": {"c": "#666666", "lw": 0.9, "ls": "--", "gapcolor": "white", "label": "unstable"},
    "undetermined": {
        "c": UNDETERMINED,
        "lw": 1.8,
        "ls": (0, (0.1, 2)),
        "dash_capstyle": "round",
        "zorder": 2.8,
        "label": "stability undetermined",
    },
}
_CYCLES: dict[str, dict[str, Any]] = {
    "stable": {"c": COLOURS[Label.LIMIT_CYCLE], "lw": 1.6, "zorder": 3, "label": "stable cycle"},
    "unstable": {
        "c": "#b04a00",
        "lw": 1.1,
        "ls": (0, (1, 1.3)),
        "zorder": 2.5,
        "label": "unstable cycle",
    },
}


class Equilibria(NamedTuple):
    """What is drawn of a branch of equilibria."""

    values: np.ndarray  # (points,)
    states: np.ndarray  # (points, n)
    stable: np.ndarray  # (points - 1,)
    undetermined: np.ndarray | bool


class Cycles(NamedTuple):
    """What is drawn of a branch of cycles."""

    values: np.ndarray
    state_min: np.ndarray
    state_max: np.ndarray
    stable: np.ndarray


def draw_equilibria(ax: Axes, branches: Iterable[Any], state: int, stable: bool = True) -> None:
    """Draw one state of branches like `Equilibria`, with or without their `stable` pieces."""
    for branch in branches:
        kinds = stability_words(branch.stable, branch.undetermined)
        _draw(ax, branch.values, branch.states[:, state], kinds, _EQUILIBRIA, stable)


def draw_cycles(ax: Axes, branches: Iterable[Any], state: int, stable: bool = True) -> None:
    """Likewise the minimum and the maximum of branches like `Cycles`."""
    for branch in branches:
        for end in (branch.state_min, branch.state_max):
            _draw(ax, branch.values, end[:, state], stability_words(branch.stable), _CYCLES, stable)


def _draw(
    ax: Axes,
    values: np.ndarray,
    heights: np.ndarray,
    kinds: np.ndarray,
    styles: dict[str, dict[str, Any]],
    with_stable: bool,
) -> None:
    for kind, piece in pieces(kinds):
        if with_stable or kind != "stable":
            ax.plot(values[piece], heights[piece], scalex=False, **styles[kind])
