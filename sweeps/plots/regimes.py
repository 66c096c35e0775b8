"""Sorting the cells of a result into the classes of a regime map. This needs no matplotlib."""

import numpy as np
import xarray as xr

from sweeps.labels import Label
from sweeps.plots import palette
from sweeps.store.describing import declared_in


def is_map(data: xr.Dataset) -> bool:
    """Whether the model is a discrete map, whose time is counted in iterates."""
    return bool(declared_in(data.attrs).get("discrete"))


def classes_of(
    data: xr.Dataset, peaks: bool = True
) -> tuple[np.ndarray, list[palette.RegimeClass]]:
    """Each cell's index into a list of classes, in the order of the dimensions of `attractor`."""
    attractor = data["attractor"]
    survives = data["survives"].transpose(*attractor.dims, "state").values
    counts = peak_counts(data) if peaks else None
    return palette.regime_classes(attractor.values, survives, counts, is_map(data))


def peak_counts(data: xr.Dataset) -> np.ndarray | None:
    """For each cycle, the fewest peaks of any state that has some; for a map, the period.

    A doubling reaches every state, but a shoulder that grows into a peak seldom does.
    A cycle that was inferred from its neighbours has the count of the nearest computed one.
    """
    name, cycles = "period" if is_map(data) else "peaks", data["attractor"] == Label.LIMIT_CYCLE
    if name not in data or not cycles.any():
        return None
    values = data[name].transpose(*cycles.dims, ...).values.reshape(*cycles.shape, -1)
    counts = (
        np.nan_to_num(np.fmin.reduce(np.where(values > 0, values, np.nan), axis=-1))
        .round()
        .astype(np.int64)
    )
    if "inferred" in data and (counts > 1).any():
        from scipy.ndimage import distance_transform_edt

        unknown = (data["inferred"] | ~cycles).transpose(*cycles.dims).values
        if unknown.ndim:
            counts = counts[tuple(distance_transform_edt(unknown, None, False, True))]
    return counts
