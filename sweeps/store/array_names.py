"""Names for a store's arrays that are distinct and legal on every file system.

An array is a folder. On macOS and Windows `k` and `K` are one folder, and Windows has none called
`con`. Such an axis keeps its name as a dimension, and only its values are stored under another.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray

AXIS_ATTRIBUTE = "coordinate_of"
"""On an array that is stored under another name: the dimension whose values it holds."""

_RESERVED_BY_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def stored_names(axes: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """The name of each axis's array, in a store that also has the arrays `others`."""
    taken = {_folded(name) for name in others}
    names = dict.fromkeys(axes, "")
    for axis in names:
        if _folded(axis) not in taken and not _RESERVED_BY_WINDOWS.fullmatch(_folded(axis)):
            names[axis] = axis
            taken.add(_folded(axis))
    for axis in (axis for axis, name in names.items() if not name):
        name = f"{axis}_"
        while _folded(name) in taken:
            name += "_"
        names[axis] = name
        taken.add(_folded(name))
    return names


def for_storing(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Rename the coordinates of a Dataset, so that `to_zarr` can write it on any file system."""
    dims = [str(dim) for dim in dataset.dims if dim in dataset.coords]
    for dim, name in stored_names(dims, map(str, dataset.data_vars)).items():
        if name != dim:
            values = (dim, dataset[dim].values, dataset[dim].attrs | {AXIS_ATTRIBUTE: dim})
            dataset = dataset.drop_vars(dim).assign_coords({name: values})
    return dataset


def restored(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Undo `for_storing`, so that each axis's values are under the axis's name again."""
    for name, variable in dict(dataset.variables).items():
        attributes = dict(variable.attrs)
        if dim := attributes.pop(AXIS_ATTRIBUTE, None):
            values = (dim, variable.values, attributes)
            dataset = dataset.drop_vars([name]).assign_coords({dim: values})
    return dataset


def _folded(name: str) -> str:
    """A name as a file system that ignores case and Unicode normalisation compares it."""
    return unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).upper().casefold())
