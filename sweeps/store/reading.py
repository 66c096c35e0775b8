"""Opening a stored result."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweeps.errors import InputError
from sweeps.paths import user_path
from sweeps.store.array_names import restored
from sweeps.store.schema import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray

STORE_NAME = "sweep.zarr"


def load(folder: str | Path) -> "xarray.Dataset":
    """Open a stored result. Its values are read from disk when they are used.

    Args:
        folder: The folder that `run` wrote, or the `sweep.zarr` in it.

    Returns:
        The result, as `run` returns it. It may be unfinished, or still being written: its missing
        cells then have the label -1, and its attribute `complete` is 0.

    Raises:
        InputError: If there is no result, or it is damaged, or its format is of a later release.

    Example:
        >>> _ = sweeps.run({"model": "fear", "grid": {"k": [0, 1]}}, "stored")
        >>> result = sweeps.load("stored")
        >>> result["regime"].shape, result.attrs["complete"]
        ((2,), 1)
    """
    given = user_path(folder, "result's folder")
    path = given if os.path.isfile(given / "zarr.json") else user_path(given / STORE_NAME, "result")
    if not path.is_dir():
        raise InputError(
            f"{given}: there is no {STORE_NAME} here. Name the folder that `sweeps run` wrote."
        )
    attributes = stored_attributes(path)
    if attributes is None:
        raise InputError(
            f"{path}: this is not a result of sweeps, or its zarr.json is damaged. "
            "Name the folder that `sweeps run` wrote."
        )
    check_format(path, attributes)

    import xarray

    result = restored(xarray.open_zarr(path, chunks=None))
    result.encoding["source"] = str(path.absolute())
    if "state" not in result.coords:
        return result
    return result.assign_coords(state=[str(name) for name in result["state"].values])


def stored_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of the result at `path`, or None if what is there is not one."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        ours = isinstance(attributes["format_version"], int) and "source_hash" in attributes
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}. Ask its owner for access.") from None
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return attributes if ours else None


def check_format(path: Path, attributes: dict[str, Any]) -> None:
    """Refuse a result from a version of sweeps that this one would misread."""
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version is {attributes['format_version']}, and this sweeps reads "
            f"up to {FORMAT_VERSION}. Upgrade sweeps from where you installed it."
        )
