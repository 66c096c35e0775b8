"""Specialise a model to one grid.

A grid may override what the model declares, such as `signed`. A model from an SBML, Antimony or
XPPAUT file is also rebuilt for the grid's values, which decide what can be inferred about it.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sweeps.cells import Cells
from sweeps.errors import InputError
from sweeps.grid.definition import Grid
from sweeps.grid.names import Target
from sweeps.model import Model
from sweeps.model.declaration import check_declaration

if TYPE_CHECKING:
    from sweeps.formats.building import ModelSource


def file_source(model: Model) -> "ModelSource | None":
    """The SBML, Antimony or XPPAUT file behind a model, if any. This imports no reader."""
    building = sys.modules.get("sweeps.formats.building")
    return building.source_of(model) if building else None


def with_followers(model: Model) -> Model:
    """The model plus the parameters that its file computes from others, which a grid may set too.

    It serves to check names against, and not to be run.
    """
    if not (source := file_source(model)):
        return model
    derived = {name: source.equations.defaults[name] for name in source.equations.derived_params}
    return replace(model, params={**model.params, **derived})


def specialise(
    model: Model, ranges: Mapping[str, tuple[float, float]], declared: Mapping[str, Any], place: str
) -> tuple[Model, dict[str, Any]]:
    """Specialise a model to the `ranges` of a grid's values and to what the grid has `declared`.

    Also returns the declarations to store, with which any part of the grid gets the same model.
    """
    stored = dict(declared)
    changes: dict[str, Any] = {
        key: tuple(value) if key == "angles" else None if value is False else value
        for key, value in stored.items()
        if key != "signed"
    }
    if source := file_source(model):
        from sweeps.formats.building import adapt_to_grid, param_as_time

        end = None if changes.get("forcing_period") else changes.get("inputs_end")
        original, model = model, adapt_to_grid(model, source, ranges, end)
        for key, value in changes.items():
            if isinstance(value, str):
                changes[key] = param_as_time(model, source, value)
        if set(model.signed).intersection(original.states) != set(original.signed):
            stored = {"signed": [name for name in model.signed if name in original.states]} | stored
        if "signed" in stored:  # a parameter that became a state is no population
            added_states = [name for name in model.signed if name not in original.states]
            model = replace(model, signed=(*stored["signed"], *added_states))
    elif "signed" in stored and set(stored["signed"]) != set(model.signed):
        model = replace(model, signed=tuple(stored["signed"]))
    if any(getattr(model, key) != value for key, value in changes.items()):
        model = replace(model, **changes)
        check_declaration(replace(model, name=f"{place}: {model.name}"))
    return model, stored


def have_same_structure(model: Model, other: Model) -> bool:
    """Whether two specialisations of one model, with the same declarations, came out the same."""
    keys = ("states", "params", "signed", "derived")
    same_names = all(list(getattr(model, key)) == list(getattr(other, key)) for key in keys)
    return same_names and [x.kind for x in model.events] == [x.kind for x in other.events]


def endless_inputs_error(model: Model, declared: Mapping[str, Any]) -> str:
    """The error message for a model file whose inputs neither end nor repeat, or else "".

    There is no error if the grid declares `inputs_end` or `forcing_period`.
    """
    source = file_source(model)
    timed = any(declared.get(key, False) is not False for key in ("inputs_end", "forcing_period"))
    if model.discrete or not (source and source.unending) or timed:
        return ""
    return (
        f"{source.unending}, so the model has no long run. At the top of a grid file, say when to "
        "hold its inputs still, as in inputs_end = 100, or give their forcing_period. "
        "`sweeps simulate --until TIME` needs neither."
    )


def with_derived_values(grid: Grid) -> Grid:
    """The grid with its derived values computed from its fixed ones.

    In a grid without axes they must be finite.
    """
    if not grid.derived:
        return grid
    params, initial = (np.array(list(fixed.values())) for fixed in (grid.params, grid.initial))
    cell = grid.derive(Cells(params[:, None], initial[:, None]))
    grid = replace(
        grid,
        params=dict(zip(grid.params, cell.params[:, 0].tolist(), strict=True)),
        initial=dict(zip(grid.initial, cell.initial[:, 0].tolist(), strict=True)),
    )
    for name, value in {**grid.params, **grid.initial}.items():
        if not (np.isfinite(value) or grid.axes):
            target = Target(name, name in grid.initial)
            raise InputError(
                f"{grid.place}: with these values, the formula of {name} in {grid.model.name} "
                f"comes to {value}. Change them, or set {target}."
            )
    return grid
