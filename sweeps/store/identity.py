"""Checking that a stored result was made by a given model, and recovering its grid."""

import json
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from sweeps.errors import InputError
from sweeps.grid import catalog, freeze, read_grid
from sweeps.grid.definition import Grid
from sweeps.model import Model


def stored_grid(attributes: Mapping[str, Any], model: Model | str | None, who_needs: str) -> Grid:
    """Rebuild a result's grid, with `model` if one is given. `who_needs` begins any error."""
    if "grid" not in attributes:
        raise InputError("This result has lost its grid attribute. Use what run or load returned.")
    spec = json.loads(attributes["grid"])
    try:
        return read_grid(spec | {"model": model or spec["model"]})
    except InputError as error:
        raise InputError(
            f"{who_needs} the result's model, {spec['model']}. Put its file back, or give it with "
            f"--model (in Python, model=). {error}"
        ) from None


def freeze_and_check(attributes: Mapping[str, Any], grid: Grid) -> Grid:
    """Freeze a grid's model, and raise InputError unless it is the one that made the result."""
    frozen = freeze(grid)
    if change := model_change(attributes, frozen):
        raise InputError(
            f"This is not the result's model: {change}. Restore it, or run the sweep again."
        )
    return frozen


def model_change(attributes: Mapping[str, Any], grid: Grid) -> str:
    """Say how the grid's model differs from the one that made a result, or return "".

    The hash of the trace decides. The hash of the source replaces it where there is none, as in
    early results of version 0.1.0, and must match too where a part of the model cannot be traced.
    """
    change = f'the source of the model "{grid.model.name}" has changed'
    same_source = attributes.get("source_hash") == grid.source_hash
    if not (attributes.get("trace_hash") and grid.trace_hash):
        return "" if same_source else change
    if attributes["trace_hash"] == grid.trace_hash:
        return change if grid.doubt and not same_source else ""
    if same_source and catalog.is_builtin(grid.source_hash):  # which reads nothing from outside
        return ""
    change += ", or a value, file or module that it reads"
    made_with = json.loads(attributes.get("versions", "{}")).get("jax")
    if made_with not in (None, metadata.version("jax")):
        change += f", or JAX {made_with} traced it in another way"
    return change
