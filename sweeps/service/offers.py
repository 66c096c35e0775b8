"""What the server tells its clients of a model, of a grid that it has checked, and of examples."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field

from sweeps.errors import InputError
from sweeps.formats.building import source_of
from sweeps.grid import Grid, catalog, fitting, read_grid
from sweeps.model import Model
from sweeps.plots.text import plain, titled
from sweeps.store.describing import grid_labels

Spec = dict[str, Any]


class ModelInfo(BaseModel):
    """A model that this server runs, with its default values."""

    name: str
    description: str
    states: dict[str, float]
    params: dict[str, float]
    signed: list[str]
    noisy: bool
    source_hash: str
    angles: list[str]
    shapes: dict[str, tuple[int, ...]] = Field(description="Of arrays, whose entries are listed.")
    labels: dict[str, str]
    titles: dict[str, str] = Field(description="Names as they are shown, where that differs.")
    warnings: list[str] = Field(description="Of a model file: what its author may not have meant.")
    needs_inputs_end: bool = Field(description="Whether its inputs neither end nor repeat.")


class Resolved(BaseModel):
    """A grid that has been checked."""

    grid: Spec  # with every default filled in
    brief: Spec  # the same, but for array entries that have their defaults
    model: ModelInfo  # as this grid needs it
    dims: list[str]
    cells: int


class Example(BaseModel):
    """One of the grids that come with sweeps."""

    name: str
    description: str
    grid: Spec
    cells: int


def describe(name: str, model: Model, source_hash: str) -> ModelInfo:
    """With every parameter that a grid may set."""
    source, params = source_of(model), fitting.with_followers(model).params
    labels = grid_labels(Grid(model, (), {}, {}, source_hash=source_hash, labels=model.labels))
    shown = (key for key in (*model.states, *params) if "[" not in key or key in labels)
    titles = {key: plain(titled(key, labels)) for key in shown}
    about = source.title if source else (inspect.getdoc(model.function) or "").partition("\n\n")[0]
    return ModelInfo(
        name=name,
        description=about,
        states=dict(model.states),
        params={key: value for key, value in params.items() if math.isfinite(value)},
        signed=list(model.signed),
        noisy=model.noise is not None,
        source_hash=source_hash,
        angles=list(model.angles),
        shapes=dict(model.shapes),
        labels=labels,
        titles={key: title for key, title in titles.items() if title != key},
        warnings=list(source.warnings) if source else [],
        needs_inputs_end=bool(fitting.unending(model, {})),
    )


def resolved(name: str, grid: Grid) -> Resolved:
    """`name` is what the server calls the grid's model."""
    if grid.unending:
        raise InputError(grid.unending)
    model = describe(grid.model.name, grid.model, grid.source_hash)
    model.params, model.labels = dict(grid.model.params), dict(grid.model.labels)
    spec = {**grid.spec, "model": name}
    dims = [axis.dim for axis in grid.axes]
    return Resolved(grid=spec, brief=brief(spec, model), model=model, dims=dims, cells=grid.size)


def brief(spec: Mapping[str, Any], model: ModelInfo) -> Spec:
    """A grid without the entries of arrays that it leaves as they are: there may be 100,000."""
    found = dict(spec)
    for table, defaults in (("params", model.params), ("initial", model.states)):
        if model.shapes and isinstance(found.get(table), Mapping):
            found[table] = {
                key: value
                for key, value in found[table].items()
                if key.partition("[")[0] not in model.shapes or value != defaults.get(key)
            }
    return found


def examples(names: Mapping[str, str]) -> list[Example]:
    """`names` has each model's by the hash of its source. A file starts with what it shows."""
    paths = catalog.example_grids()
    for path in sorted(catalog.ROOT.glob("grids/*/*.toml")):
        paths[f"{path.parent.name}.{path.stem}" if path.stem in paths else path.stem] = path
    found = []
    for name, path in paths.items():
        grid = read_grid(path)
        about = path.read_text("utf-8").partition("\n")[0].strip("# .").partition(". ")[0]
        spec = resolved(names[grid.source_hash], grid).brief
        found.append(Example(name=name, description=f"{about}.", grid=spec, cells=grid.size))
    return found
