"""Naming the attractors of a map over initial values."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.plots import palette
from sweeps.plots.regimes import classes_of
from sweeps.plots.text import number, symbol

_MOST_COORDINATES = 4
_NEGLIGIBLE = 1e-9  # relative to the largest coordinate


def needs_basins(data: xr.Dataset) -> bool:
    """Whether a few attractors are known, some of which a regime map would colour alike."""
    if "attractor_id" not in data:
        return False
    known = data["attractor_id"].values >= 0
    count = len(np.unique(data["attractor_id"].values[known]))
    return len(np.unique(classes_of(data)[0][known])) < count <= len(palette.SERIES)


def describe_attractors(data: xr.Dataset, result: xr.Dataset) -> dict[int, str]:
    """Legend entries for the attractors in `data`, a part of `result`, with the largest basins."""
    ids = data["attractor_id"]
    computed = (ids >= 0) & ~data["inferred"] if "inferred" in data else ids >= 0
    found, first, counts = np.unique(ids.where(computed, -1), True, return_counts=True)
    largest = [i for i in np.argsort(-counts, kind="stable") if found[i] >= 0]
    descriptions = {}
    for i in sorted(largest[: len(palette.SERIES)]):
        place = ids[np.unravel_index(first[i], ids.shape)]
        cell = result.sel({dim: place[dim].item() for dim in result["attractor"].dims})
        descriptions[int(found[i])] = _describe(cell)
    return descriptions


def colours(data: xr.Dataset, ids: Iterable[int]) -> list[str]:
    """The colours of these attractors of `data`."""
    kinds = data["attractor"].values
    return palette.basin_colours([Label(kinds[data["attractor_id"].values == i][0]) for i in ids])


def _describe(cell: xr.Dataset) -> str:
    kind = Label(int(cell["attractor"]))
    mean = cell["state_mean"].values
    largest = np.abs(mean[np.isfinite(mean)]).max(initial=0)
    mean = np.where(np.abs(mean) < _NEGLIGIBLE * largest, 0, mean)
    more = ", …" if len(mean) > _MOST_COORDINATES else ""
    names = ", ".join(symbol(str(s)) for s in cell["state"].values[:_MOST_COORDINATES]) + more
    point = ", ".join("turning" if np.isnan(v) else number(v, 3) for v in mean[:_MOST_COORDINATES])
    point += more
    period = f" of period {number(float(cell['period']))}" if kind == Label.LIMIT_CYCLE else ""
    average = "" if kind == Label.EQUILIBRIUM else "mean "
    where = f"({names}) = ({point})" if len(mean) > 1 else f"{names} = {point}"
    return f"{palette.label_name(kind)}{period}\n{average}{where}"
