"""Marks over the cells of a map: hatching, borders and the numbers of regions."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from sweeps.labels import Label
from sweeps.plots.canvas import INK
from sweeps.plots.painting import Painting
from sweeps.plots.palette import COLOURS, label_name

_SAMPLES = 96  # along each side, when looking for room for a number
_ROOM = 0.045  # inches from a number's centre to the edge of its region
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
    """Draw a line wherever two different classes of the same colour meet."""
    shade = np.unique(p.colours(np.arange(p.colours.N)), axis=0, return_inverse=True)[1].ravel()
    same = shade[index]
    i, j = np.nonzero((np.diff(index, axis=1) != 0) & (np.diff(same, axis=1) == 0))
    upright = np.array([[x[j + 1], y[i]], [x[j + 1], y[i + 1]]])
    i, j = np.nonzero((np.diff(index, axis=0) != 0) & (np.diff(same, axis=0) == 0))
    level = np.array([[x[j], y[i + 1]], [x[j + 1], y[i + 1]]])
    segments = np.concatenate([upright, level], axis=2).transpose(2, 0, 1)
    if 0 < len(segments) <= 10 * _MOST_VECTOR_SHAPES:  # beyond that they would hide the map
        lines = LineCollection(list(segments), colors="white", linewidths=0.6, in_layout=False)
        ax.add_collection(lines, autolim=False)


def number_regions(
    ax: Axes, x: np.ndarray, y: np.ndarray, index: np.ndarray, p: Painting, inches: float
) -> None:
    """Write each class's number where its region is widest, if there is room."""
    from scipy.ndimage import distance_transform_edt

    centres = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    at = (ax.transAxes - ax.transData).transform(np.column_stack([centres, centres]))
    sampled = index[np.ix_(np.searchsorted(y, at[:, 1]) - 1, np.searchsorted(x, at[:, 0]) - 1)]
    for entry in np.unique(sampled):
        if not p.numbers[entry]:
            continue
        depth = distance_transform_edt(np.pad(sampled == entry, 1))[1:-1, 1:-1]
        if depth.max() / _SAMPLES * inches < _ROOM * (1 + len(p.numbers[entry])) / 2:
            continue
        deepest = np.argwhere(depth == depth.max())
        row, column = deepest[len(deepest) // 2]
        dark = _is_dark(np.array([entry]), p)[0]
        style: dict[str, Any] = {"color": "white" if dark else "black", "in_layout": False}
        style["bbox"] = (
            {"fc": p.colours(int(entry)), "ec": "none", "pad": 0.3} if ax.patches else None
        )
        size = 9 if inches > 2 else 7
        ax.text(
            at[column, 0],
            at[row, 1],
            p.numbers[entry],
            size=size,
            ha="center",
            va="center",
            **style,
        )
