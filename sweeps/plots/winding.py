"""Arnold tongues: on a map of the winding number, the regions in which an angle is locked."""

from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from sweeps.labels import Label
from sweeps.plots import regions
from sweeps.plots.painting import Painting, swatch
from sweeps.plots.panel import Panel, draw_cells
from sweeps.plots.text import number
from sweeps.plots.view import View

_VEIL = ListedColormap([(1, 1, 1, 0.72)]).with_extremes(bad="none")
_SAME = 1e-4  # of the largest winding number: closer ones belong to one tongue
_MOST_NAMED = 16
_NAME_WIDTH = 0.22  # inches
_LARGEST_DENOMINATOR = 12


def show_locking(panel: Panel, view: View, painting: Painting, inches: float) -> list[Patch]:
    """Fade the unlocked cells, and write the winding number in each wide tongue.

    Returns the legend's entry, if it needs one.
    """
    edges, values = panel.edges(view), panel.cells(view, painting.values)
    kinds = panel.cells(view, view.data["attractor"])
    locked = np.isin(kinds, [Label.EQUILIBRIUM, Label.LIMIT_CYCLE]) & np.isfinite(values)
    if painting.legend or not locked.any():
        return []
    step = _SAME * np.abs(values[locked]).max() or 1.0
    levels, counts = np.unique((values[locked] / step).round(), return_counts=True)
    index, windings = np.full(values.shape, -1), list[float]()
    for level in levels[np.argsort(-counts)[:_MOST_NAMED]]:
        tongue = locked & (np.abs(values / step - level) <= 1) & (index < 0)
        # A winding number that drifts across a region is constant on lines, but fills no square.
        if (tongue[1:, 1:] & tongue[:-1, 1:] & tongue[1:, :-1] & tongue[:-1, :-1]).any():
            index[tongue] = len(windings)
            windings.append(float(np.median(values[tongue])))
    colours = painting.colours(painting.norm(np.array(windings)))
    names = [_name(winding, step) for winding in windings]
    inside = regions.name_regions(panel.ax, edges, index, names, colours, inches)
    _name_above(
        panel.ax, edges[0], np.where(np.isin(index[-1], inside), -1, index[-1]), names, inches
    )
    unlocked = ~locked & np.isfinite(values)
    if not unlocked.any():
        return []
    veil = Painting(painting.values, _VEIL, Normalize(0, 1))
    draw_cells(panel.ax, *edges, np.where(unlocked, 0, np.nan), veil)
    return [swatch("#21918c", "locked"), swatch("#c1e0df", "not locked (faded)")]


def _name_above(ax: Axes, x: np.ndarray, top: np.ndarray, names: list[str], inches: float) -> None:
    """Name the narrow tongues where they meet the panel's `top` row, the largest first."""
    centres = np.column_stack([(x[1:] + x[:-1]) / 2, np.full(len(top), ax.get_ylim()[1])])
    shares, taken = (ax.transData - ax.transAxes).transform(centres)[:, 0], list[float]()
    for tongue in np.unique(top[top >= 0]):
        at = float(np.median(shares[top == tongue]))
        if all(abs(at - other) * inches > _NAME_WIDTH for other in taken):
            ax.text(
                at, 1.01, names[tongue], transform=ax.transAxes, ha="center", va="bottom", size=7
            )
            taken.append(at)


def _name(winding: float, error: float) -> str:
    ratio = Fraction(winding).limit_denominator(_LARGEST_DENOMINATOR)
    exact = abs(ratio - winding) <= error
    return str(ratio).replace("-", "\N{MINUS SIGN}") if exact else number(winding, 3)
