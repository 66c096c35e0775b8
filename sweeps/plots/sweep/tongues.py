"""Arnold tongues: on a map of the winding number, the regions in which an angle is locked."""

from fractions import Fraction

import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from sweeps.labels import Label
from sweeps.plots.colours.cell_map import CellMap
from sweeps.plots.colours.colouring import Colouring, swatch
from sweeps.plots.layout.text import number

_TRANSLUCENT_WHITE = ListedColormap([(1, 1, 1, 0.72)]).with_extremes(bad="none")
_WINDING_RTOL = 1e-4  # of the largest winding number: closer ones belong to one tongue
_MAX_NAMED_TONGUES = 16
_NAME_WIDTH = 0.22  # inches
_MAX_DENOMINATOR = 12


def mark_tongues(cells: CellMap, attractor: np.ndarray, inches: float) -> list[Patch]:
    """Write each tongue's winding number, and fade the unlocked cells. Returns legend entries."""
    values, colouring = cells.values, cells.colouring
    locked = np.isin(attractor, [Label.EQUILIBRIUM, Label.LIMIT_CYCLE]) & np.isfinite(values)
    if colouring.legend or not locked.any():
        return []
    tolerance = _WINDING_RTOL * np.abs(values[locked]).max() or 1.0
    levels, counts = np.unique((values[locked] / tolerance).round(), return_counts=True)
    tongues, windings = np.full(values.shape, -1), list[float]()
    for level in levels[np.argsort(-counts)[:_MAX_NAMED_TONGUES]]:
        inside = locked & (np.abs(values / tolerance - level) <= 1) & (tongues < 0)
        # A winding number that drifts across a region is constant on lines, but fills no square.
        if (inside[1:, 1:] & inside[:-1, 1:] & inside[1:, :-1] & inside[:-1, :-1]).any():
            tongues[inside] = len(windings)
            windings.append(float(np.median(values[inside])))
    rgba = colouring.colours(colouring.norm(np.array(windings)))
    names = [_fraction_or_decimal(winding, tolerance) for winding in windings]
    named = cells.name_regions(tongues, names, rgba, inches)
    _name_above(cells, np.where(np.isin(tongues[-1], named), -1, tongues[-1]), names, inches)
    unlocked = ~locked & np.isfinite(values)
    if not unlocked.any():
        return []
    fading = Colouring(colouring.values, _TRANSLUCENT_WHITE, Normalize(0, 1))
    CellMap(cells.ax, cells.edges, np.where(unlocked, 0, np.nan), fading).draw()
    return [swatch("#21918c", "locked"), swatch("#c1e0df", "not locked (faded)")]


def _name_above(cells: CellMap, top_row: np.ndarray, names: list[str], inches: float) -> None:
    """Name the narrow tongues where they meet the top of the panel, the largest first."""
    ax, (xs, ys) = cells.ax, cells.edges
    centres = np.column_stack([(xs[1:] + xs[:-1]) / 2, np.full(len(top_row), ys[-1])])
    fractions, taken = (ax.transData - ax.transAxes).transform(centres)[:, 0], list[float]()
    for i in np.unique(top_row[top_row >= 0]):
        x = float(np.median(fractions[top_row == i]))
        if all(abs(x - other) * inches > _NAME_WIDTH for other in taken):
            ax.text(x, 1.01, names[i], transform=ax.transAxes, ha="center", va="bottom", size=7)
            taken.append(x)


def _fraction_or_decimal(winding: float, tolerance: float) -> str:
    ratio = Fraction(winding).limit_denominator(_MAX_DENOMINATOR)
    exact = abs(ratio - winding) <= tolerance
    return str(ratio).replace("-", "\N{MINUS SIGN}") if exact else number(winding, 3)
