"""One map of a figure: its cells, and colouring them."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sweeps.plots import scales
from sweeps.plots.painting import Painting
from sweeps.plots.view import View


class Panel(NamedTuple):
    """One map of a figure, and the value of each further axis in it."""

    ax: Axes
    at: dict[str, Any]

    def cells(self, view: View, values: xr.DataArray) -> np.ndarray:
        """This panel's part of a variable, as rows by columns."""
        here = values.sel({dim: self.at[dim] for dim in view.facets if dim in values.dims})
        return here.transpose(*view.axes[::-1]).values

    def edges(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The boundaries of its columns, and of its rows."""
        x, y = (scales.cell_edges(view.data[dim]) for dim in view.axes)
        return x, y


def draw_cells(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, p: Painting) -> None:
    """Colour cells (rows by columns) between these edges, as an image where that is exact."""
    style: dict[str, Any] = {"cmap": p.colours, "norm": p.norm}
    linear = ax.get_xscale() == ax.get_yscale() == "linear"
    if linear and scales.is_even(x, 1e-6) and scales.is_even(y, 1e-6):
        style |= {"aspect": "auto", "interpolation": "nearest", "interpolation_stage": "data"}
        ax.imshow(values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **style)
    else:
        ax.pcolormesh(x, y, values, rasterized=True, in_layout=False, **style)
