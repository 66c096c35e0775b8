"""Which axes of a sweep decide its regime. This needs no matplotlib."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.plots.regimes import classes_of
from sweeps.plots.view import MOST_VALUES, read, spread

_MOST_CELLS = 2**20


def sample(result: xr.Dataset, held: Mapping[str, int | np.ndarray]) -> xr.Dataset:
    """The labels of the cells at the `held` indices, thinned evenly if there are very many."""
    counts = {str(dim): n for dim, n in result["attractor"].sizes.items() if dim not in held}
    while math.prod(counts.values()) > min(_MOST_CELLS, MOST_VALUES // result.sizes["state"]):
        longest = max(counts, key=counts.__getitem__)
        counts[longest] = (counts[longest] + 1) // 2
    picks = {dim: spread(result[dim].values, n) if n > 1 else 0 for dim, n in counts.items()}
    return read(result, ["attractor", "survives"], {**picks, **held})


def influence(data: xr.Dataset) -> dict[str, float]:
    """For each axis, the chance that another value of it alone changes the regime; largest first.

    A regime is an attractor with its survivors. Undecided and missing cells do not count. This is
    Sobol's total effect for a label, before it is divided by the whole variance.
    """
    attractor = data["attractor"]
    index = np.where(attractor.values > Label.UNDECIDED, classes_of(data, peaks=False)[0], -1)
    chances = {str(dim): _differing(index, axis) for axis, dim in enumerate(attractor.dims)}
    return dict(sorted(chances.items(), key=lambda entry: -entry[1]))


def _differing(index: np.ndarray, axis: int) -> float:
    """Of the pairs of known cells on a line along this axis, the share in different classes."""
    lines = np.sort(np.moveaxis(index, axis, -1), axis=-1)
    place = np.arange(lines.shape[-1])
    run_start = np.maximum.accumulate(place * (np.diff(lines, prepend=-2) != 0), axis=-1)
    equal = ((place - run_start) * (lines >= 0)).sum()
    known = (lines >= 0).sum(axis=-1)
    pairs = (known * (known - 1) // 2).sum()
    return float(1 - equal / pairs) if pairs else 0.0
