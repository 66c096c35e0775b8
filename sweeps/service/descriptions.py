"""The JSON in which the server describes its models, checked grids and examples."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field

from sweeps.errors import InputError
from sweeps.formats.building import source_of
from sweeps.grid import Grid, catalog, read_grid, specialisation
from sweeps.model import Model
from sweeps.plots.layout.text import plain, with_label
from sweeps.store.descriptions import grid_labels

Spec = dict[str, Any]  # a grid in the shape of a grid file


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


class CheckedGrid(BaseModel):
    """A grid that has been checked against its model."""

    grid: Spec  # with every default filled in
    brief: Spec  # without the entries of arrays that have their defaults
    model: ModelInfo  # with the parameters and labels that it has in this grid
    dims: list[str]
    cells: int


class Example(BaseModel):
    """One of the grids that come with sweeps."""

    name: str
    description: str
    grid: Spec
    cells: int


def describe_model(name: str, model: Model, source_hash: str) -> ModelInfo:
    """Describe a model, with every parameter that a grid may set."""
    source, params = source_of(model), specialisation.with_followers(model).params
    bare = Grid(model, axes=(), params={}, initial={}, source_hash=source_hash, labels=model.labels)
    labels = grid_labels(bare)
    shown = (key for key in (*model.states, *params) if "[" not in key or key in labels)
    titles = {key: plain(with_label(key, labels)) for key in shown}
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
        needs_inputs_end=bool(specialisation.endless_inputs_error(model, {})),
    )


def describe_grid(name: str, grid: Grid) -> CheckedGrid:
    """Describe a grid whose model has this `name` on the server."""
    if grid.unending:
        raise InputError(grid.unending)
    model = describe_model(grid.model.name, grid.model, grid.source_hash)
    model.params, model.labels = dict(grid.model.params), dict(grid.model.labels)
    spec = {**grid.spec, "model": name}
    brief, dims = without_default_entries(spec, model), [axis.dim for axis in grid.axes]
    return CheckedGrid(grid=spec, brief=brief, model=model, dims=dims, cells=grid.size)


def without_default_entries(spec: Mapping[str, Any], model: ModelInfo) -> Spec:
    """Drop from a grid the entries of arrays that have their defaults: there may be 100,000."""
    brief = dict(spec)
    for table, defaults in (("params", model.params), ("initial", model.states)):
        if model.shapes and isinstance(brief.get(table), Mapping):
            brief[table] = {
                key: value
                for key, value in brief[table].items()
                if key.partition("[")[0] not in model.shapes or value != defaults.get(key)
            }
    return brief


def describe_examples(name_by_source_hash: Mapping[str, str]) -> list[Example]:
    """Describe the bundled grids, each by the first sentence of the comment that opens its file."""
    paths = catalog.example_grids()
    for path in sorted(catalog.BUNDLED_ROOT.glob("grids/*/*.toml")):
        paths[f"{path.parent.name}.{path.stem}" if path.stem in paths else path.stem] = path
    examples = []
    for name, path in paths.items():
        grid = read_grid(path)
        about = path.read_text("utf-8").partition("\n")[0].strip("# .").partition(". ")[0]
        spec = describe_grid(name_by_source_hash[grid.source_hash], grid).brief
        examples.append(Example(name=name, description=f"{about}.", grid=spec, cells=grid.size))
    return examples
