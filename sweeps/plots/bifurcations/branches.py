"""Branches of equilibria and of cycles along one axis: solid where stable, broken where not."""

from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

from sweeps.labels import Label
from sweeps.plots.bifurcations.curves import (
    UNDETERMINED_COLOUR,
    split_by_stability,
    stability_words,
)
from sweeps.plots.colours.palette import COLOURS

MOVING_LABELS = (Label.LIMIT_CYCLE, Label.TORUS, Label.CHAOS)

_ROUND_DOTS = {"ls": (0, (0.1, 2)), "dash_capstyle": "round"}
# White gaps keep two dashed lines on top of each other from looking solid.
_EQUILIBRIUM_STYLES: dict[str, dict[str, Any]] = {
    "stable": {"c": COLOURS[Label.EQUILIBRIUM], "lw": 1.8, "zorder": 3},
    "unstable": {"c": "#666666", "lw": 0.9, "ls": "--", "gapcolor": "white"},
    "undetermined": {"c": UNDETERMINED_COLOUR, "lw": 1.8, "zorder": 2.8, **_ROUND_DOTS},
}
_CYCLE_STYLES: dict[str, dict[str, Any]] = {
    "stable": {"c": COLOURS[Label.LIMIT_CYCLE], "lw": 1.6, "zorder": 3},
    "unstable": {"c": "#b04a00", "lw": 1.1, "ls": (0, (1, 1.3)), "zorder": 2.5},
}


def draw_equilibria(
    ax: Axes, branches: Iterable[Any], state: int, with_stable: bool = True
) -> None:
    """Draw one state along branches of equilibria, fresh from continuation or from the cache."""
    for branch in branches:
        for word, piece in split_by_stability(stability_words(branch.stable, branch.undetermined)):
            if with_stable or word != "stable":
                label = "stability undetermined" if word == "undetermined" else word
                style: dict[str, Any] = _EQUILIBRIUM_STYLES[word] | {"label": label}
                ax.plot(branch.values[piece], branch.states[piece, state], scalex=False, **style)


def draw_cycles(ax: Axes, branches: Iterable[Any], state: int, with_stable: bool = True) -> None:
    """Draw the minimum and the maximum of one state along branches of cycles."""
    for branch in branches:
        for extreme in (branch.state_min, branch.state_max):
            for word, piece in split_by_stability(stability_words(branch.stable)):
                if with_stable or word != "stable":
                    style: dict[str, Any] = _CYCLE_STYLES[word] | {"label": f"{word} cycle"}
                    ax.plot(branch.values[piece], extreme[piece, state], scalex=False, **style)
