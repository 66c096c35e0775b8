"""Colouring and naming the attractors of a map over initial values."""

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.plots.colours import palette
from sweeps.plots.colours.colouring import Colouring, colour_basins
from sweeps.plots.colours.regimes import classify_regimes
from sweeps.plots.layout.text import number, symbol

_MAX_COORDINATES = 4  # of an attractor, in the legend
_ZERO_COORDINATE = 1e-9  # relative to the largest one: a smaller coordinate is written as 0


def needs_basins(data: xr.Dataset) -> bool:
    """Whether a few attractors are known, some of which a regime map would colour alike."""
    if "attractor_id" not in data:
        return False
    known = data["attractor_id"].values >= 0
    count = len(np.unique(data["attractor_id"].values[known]))
    return len(np.unique(classify_regimes(data)[0][known])) < count <= len(palette.CATEGORY_COLOURS)


def colour_largest_basins(data: xr.Dataset, result: xr.Dataset) -> Colouring:
    """Colour the largest basins in `data`, and describe their attractors from all of `result`."""
    ids = data["attractor_id"]
    computed = (ids >= 0) & ~data["inferred"] if "inferred" in data else ids >= 0
    known_ids = ids.where(computed, -1)
    distinct, first, sizes = np.unique(known_ids, return_index=True, return_counts=True)
    largest = [i for i in np.argsort(-sizes, kind="stable") if distinct[i] >= 0]
    descriptions = {}
    for i in sorted(largest[: len(palette.CATEGORY_COLOURS)]):
        place = ids[np.unravel_index(first[i], ids.shape)]
        cell = result.sel({dim: place[dim].item() for dim in result["attractor"].dims})
        descriptions[int(distinct[i])] = _describe(cell)
    kinds = [Label(data["attractor"].values[ids.values == i][0]) for i in descriptions]
    return colour_basins(data, descriptions, palette.basin_colours(kinds))


def _describe(cell: xr.Dataset) -> str:
    """Name a cell's attractor with its mean state. An angle that keeps turning has no mean."""
    kind, mean = Label(int(cell["attractor"])), cell["state_mean"].values
    largest = np.abs(mean[np.isfinite(mean)]).max(initial=0)
    mean = np.where(np.abs(mean) < _ZERO_COORDINATE * largest, 0, mean)[:_MAX_COORDINATES]
    more = ", …" if cell.sizes["state"] > _MAX_COORDINATES else ""
    names = ", ".join(symbol(str(s)) for s in cell["state"].values[:_MAX_COORDINATES]) + more
    point = ", ".join("turning" if np.isnan(value) else number(value, 3) for value in mean) + more
    period = f" of period {number(float(cell['period']))}" if kind == Label.LIMIT_CYCLE else ""
    average = "" if kind == Label.EQUILIBRIUM else "mean "
    where = f"({names}) = ({point})" if len(mean) > 1 else f"{names} = {point}"
    return f"{palette.label_name(kind)}{period}\n{average}{where}"
