"""Measuring which axes of a sweep decide its regime. This needs no matplotlib."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.plots.colours.regimes import classify_regimes
from sweeps.plots.selection import MAX_STATE_VALUES, even_indices, read_cells

_MAX_SAMPLED_CELLS = 2**20


def sample(result: xr.Dataset, held: Mapping[str, int | np.ndarray]) -> xr.Dataset:
    """Read the labels of the cells at the `held` indices, thinned evenly if there are very many."""
    counts = {str(dim): n for dim, n in result["attractor"].sizes.items() if dim not in held}
    max_cells = min(_MAX_SAMPLED_CELLS, MAX_STATE_VALUES // result.sizes["state"])
    while math.prod(counts.values()) > max_cells:
        longest = max(counts, key=counts.__getitem__)
        counts[longest] = (counts[longest] + 1) // 2
    kept = {d: even_indices(result[d].values, n) if n > 1 else 0 for d, n in counts.items()}
    return read_cells(result, ["attractor", "survives"], {**kept, **held})


def influence(data: xr.Dataset) -> dict[str, float]:
    """Return for each axis the chance that changing it alone changes the regime, largest first.

    A regime is an attractor with its survivors. Undecided and missing cells do not count. This is
    Sobol's total effect for a label, before it is divided by the whole variance.
    """
    attractor = data["attractor"]
    index = np.where(attractor.values > Label.UNDECIDED, classify_regimes(data, peaks=False)[0], -1)
    chances = {str(dim): _differing_share(index, axis) for axis, dim in enumerate(attractor.dims)}
    return dict(sorted(chances.items(), key=lambda entry: -entry[1]))


def _differing_share(index: np.ndarray, axis: int) -> float:
    """Of the pairs of known cells on a line along this axis, return the share that differ."""
    lines = np.sort(np.moveaxis(index, axis, -1), axis=-1)
    # In a sorted line, a cell equals exactly the earlier cells of its run of equal values.
    position = np.arange(lines.shape[-1])
    run_start = np.maximum.accumulate(position * (np.diff(lines, prepend=-2) != 0), axis=-1)
    equal_pairs = ((position - run_start) * (lines >= 0)).sum()
    known = (lines >= 0).sum(axis=-1)
    pairs = (known * (known - 1) // 2).sum()
    return float(1 - equal_pairs / pairs) if pairs else 0.0
