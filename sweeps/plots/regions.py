"""Marks over the cells of a map: hatching, borders and the names of regions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from sweeps.labels import Label
from sweeps.plots.canvas import INK
from sweeps.plots.painting import ALIKE, Painting
from sweeps.plots.palette import COLOURS, label_name, lightness

_SAMPLES = 96  # along each side, when looking for room for a name
_ROOM = 0.045  # inches from a letter's centre to the edge of its region
_MOST_VECTOR_SHAPES = 5000  # more are stored as pixels in SVG and PDF
_LUMA = np.array([0.3, 0.59, 0.11], np.float32)
_DARK = 130  # of 255

Edges = tuple[np.ndarray, np.ndarray]
"""The boundaries of the columns of cells, and of the rows."""


class Mark(NamedTuple):
    """Hatching that says something of a cell besides its colour."""

    label: str
    cells: xr.DataArray
    pattern: str
    opacity: float
    fill: str = "none"

    def style(self, ink: str) -> dict[str, Any]:
        return {"hatch": self.pattern, "ec": (ink, self.opacity), "fc": self.fill, "lw": 0}

    def swatch(self) -> Patch:
        return Patch(label=self.label, **self.style(INK))


def marks(data: xr.Dataset) -> list[Mark]:
    """The marks that some cell needs."""
    missing = data["attractor"] == Label.MISSING
    found = [Mark(label_name(Label.MISSING), missing, "xxx", 0.3, COLOURS[Label.MISSING])]
    if "inferred" in data:
        found.append(Mark("inferred from neighbours", data["inferred"], "..", 0.3))
    if "attractor_count" in data:
        found.append(Mark("several attractors", data["attractor_count"] > 1, "////", 0.85))
    return [mark for mark in found if mark.cells.any()]


def _is_dark(values: np.ndarray, painting: Painting) -> np.ndarray:
    rgb = painting.colours(painting.norm(np.ma.masked_invalid(values)), bytes=True)[..., :3]
    return rgb @ _LUMA < _DARK


def hatch(
    ax: Axes, edges: Edges, cells: np.ndarray, mark: Mark, values: np.ndarray, p: Painting
) -> None:
    """Hatch the true `cells` (rows by columns), in white where their `values` are painted dark."""
    dark = _is_dark(values, p) & (mark.fill == "none")
    for ink, part in (("white", cells & dark), (INK, cells & ~dark)):
        if part.any():
            ax.add_artist(_cover(*edges, part, mark.style(ink) | {"label": "_" + mark.label}))


def _cover(x: np.ndarray, y: np.ndarray, cells: np.ndarray, style: dict[str, Any]) -> PathPatch:
    """One patch over exactly the true cells, made of a rectangle per run in a row."""
    change = np.diff(cells.astype(np.int8), axis=1, prepend=0, append=0)
    row, start = np.nonzero(change > 0)
    stop = np.nonzero(change < 0)[1]
    left, right, bottom, top = x[start], x[stop], y[row], y[row + 1]
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    path = Path.make_compound_path_from_polys(corners.transpose(2, 0, 1))
    patch = PathPatch(path, antialiased=False, snap=False, **style)
    patch.set(in_layout=False, rasterized=len(row) > _MOST_VECTOR_SHAPES)
    return patch


def draw_borders(ax: Axes, x: np.ndarray, y: np.ndarray, index: np.ndarray, p: Painting) -> None:
    """Draw a line wherever two classes meet that would look alike in a grey print."""
    grey = np.array([lightness(to_hex(c)) for c in p.colours(np.arange(p.colours.N))])[index]
    i, j = np.nonzero((np.diff(index, axis=1) != 0) & (np.abs(np.diff(grey, axis=1)) < ALIKE))
    upright = np.array([[x[j + 1], y[i]], [x[j + 1], y[i + 1]]])
    i, j = np.nonzero((np.diff(index, axis=0) != 0) & (np.abs(np.diff(grey, axis=0)) < ALIKE))
    level = np.array([[x[j], y[i + 1]], [x[j + 1], y[i + 1]]])
    segments = np.concatenate([upright, level], axis=2).transpose(2, 0, 1)
    if 0 < len(segments) <= 10 * _MOST_VECTOR_SHAPES:  # beyond that they would hide the map
        lines = LineCollection(list(segments), colors="white", linewidths=0.4, in_layout=False)
        lines.set_rasterized(len(segments) > _MOST_VECTOR_SHAPES)
        ax.add_collection(lines, autolim=False)


def name_regions(
    ax: Axes,
    edges: Edges,
    index: np.ndarray,
    names: Sequence[str],
    colours: np.ndarray,
    inches: float,
) -> list[int]:
    """Write each class's name where its region is widest, if there is room. Returns which.

    `colours` holds the RGBA of each class, and an `index` below 0 belongs to none.
    """
    from scipy.ndimage import distance_transform_edt

    (x, y), centres = edges, (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    at = (ax.transAxes - ax.transData).transform(np.column_stack([centres, centres]))
    sampled = index[np.ix_(np.searchsorted(y, at[:, 1]) - 1, np.searchsorted(x, at[:, 0]) - 1)]
    written = []
    for entry in np.unique(sampled[sampled >= 0]):
        if not names[entry]:
            continue
        depth = distance_transform_edt(np.pad(sampled == entry, 1))[1:-1, 1:-1]
        if depth.max() / _SAMPLES * inches < _ROOM * (1 + len(names[entry])) / 2:
            continue
        deepest = np.argwhere(depth == depth.max())
        row, column = deepest[len(deepest) // 2]
        style: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False, "zorder": 6}
        style["color"] = "white" if 255 * colours[entry, :3] @ _LUMA < _DARK else "black"
        if ax.patches:
            style["bbox"] = {"fc": colours[entry], "ec": "none", "pad": 0.3}
        ax.text(at[column, 0], at[row, 1], names[entry], size=9 if inches > 2 else 7, **style)
        written.append(int(entry))
    return written


def letter_regions(ax: Axes, edges: Edges, index: np.ndarray, p: Painting, inches: float) -> None:
    """Key the regions to the legend, if the painting needs that."""
    if p.keys:
        draw_borders(ax, *edges, index, p)
        name_regions(ax, edges, index, p.keys, p.colours(np.arange(p.colours.N)), inches)
