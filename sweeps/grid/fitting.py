"""A model as one grid needs it: with the grid's own declarations, and what its values imply."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sweeps.cells import Cells
from sweeps.errors import InputError
from sweeps.grid.names import Target
from sweeps.grid.resolved import Grid
from sweeps.model import Model
from sweeps.model.declaration import check_declaration


def is_from_file(model: Model) -> bool:
    """Whether it was read from SBML, Antimony or XPPAUT. Imports no reader to find out."""
    building = sys.modules.get("sweeps.formats.building")
    return building is not None and building.source_of(model) is not None


def is_pliable(model: Model) -> bool:
    """Whether fitting needs the model itself, and a snapshot will not do."""
    return is_from_file(model) or bool(model.derived)


def names_of(model: Model) -> set[str]:
    return {"t", *model.shapes, *model.states, *model.params}


def with_followers(model: Model) -> Model:
    """A model against which to check names: it has every parameter that a grid may set."""
    if not is_from_file(model):
        return model
    from sweeps.formats.building import followers

    return replace(model, params={**model.params, **followers(model)})


def fit(
    model: Model, ranges: Mapping[str, tuple[float, float]], declared: Mapping[str, Any], place: str
) -> tuple[Model, dict[str, Any]]:
    """The model, and the declarations to store, so that any part of the grid gets the same one."""
    stored = dict(declared)
    changes: dict[str, Any] = {
        key: tuple(value) if key == "angles" else None if value is False else value
        for key, value in stored.items()
        if key != "signed"
    }
    if is_from_file(model):
        from sweeps.formats.building import fitted, follower_as_time

        end = None if changes.get("forcing_period") else changes.get("inputs_end")
        original, model = model, fitted(model, ranges, end)
        changes |= {k: follower_as_time(model, x) for k, x in changes.items() if isinstance(x, str)}
        if set(model.signed).intersection(original.states) != set(original.signed):
            stored = {"signed": [x for x in model.signed if x in original.states]} | stored
        if "signed" in stored:  # a parameter that became a state is no population
            own = [x for x in model.signed if x not in original.states]
            model = replace(model, signed=(*stored["signed"], *own))
    elif "signed" in stored and set(stored["signed"]) != set(model.signed):
        model = replace(model, signed=tuple(stored["signed"]))
    if any(getattr(model, key) != value for key, value in changes.items()):
        model = replace(model, **changes)
        check_declaration(replace(model, name=f"{place}: {model.name}"))
    return model, stored


def are_alike(model: Model, other: Model) -> bool:
    """Whether two fittings of one model, with the same declarations, came out the same."""
    return all(
        list(getattr(model, key)) == list(getattr(other, key))
        for key in ("states", "params", "signed", "derived")
    ) and [event.kind for event in model.events] == [event.kind for event in other.events]


def unending(model: Model, declared: Mapping[str, Any]) -> str:
    """Why a model file has no long run, unless the grid says what it is; or ""."""
    if not is_from_file(model) or model.discrete:
        return ""
    from sweeps.formats.building import source_of

    source = source_of(model)
    times = (declared.get(key, False) for key in ("inputs_end", "forcing_period"))
    if not (source and source.unending) or any(time is not False for time in times):
        return ""
    return (
        f"{source.unending}, so the model has no long run. At the top of a grid file, say when to "
        "hold its inputs still, as in inputs_end = 100, or give their forcing_period. "
        "`sweeps simulate --until TIME` needs neither."
    )


def with_derived_values(grid: Grid) -> Grid:
    """The grid with the derived values of its fixed ones, which must be finite."""
    if not grid.derived:
        return grid
    fixed = (np.array(list(own.values()))[:, None] for own in (grid.params, grid.initial))
    params, initial = (own[:, 0].tolist() for own in grid.derive(Cells(*fixed)))
    grid = replace(
        grid,
        params=dict(zip(grid.params, params, strict=True)),
        initial=dict(zip(grid.initial, initial, strict=True)),
    )
    for name, value in {**grid.params, **grid.initial}.items():
        if not (np.isfinite(value) or grid.axes):
            target = Target(name, name in grid.initial)
            raise InputError(
                f"{grid.place}: with these values, the formula of {name} in {grid.model.name} "
                f"comes to {value}. Change them, or set {target}."
            )
    return grid
