"""The models that a request may name. A model is code, so nothing else is ever loaded."""

import inspect
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from sweeps.errors import InputError, suggest
from sweeps.grid import Grid, catalog, read_grid
from sweeps.grid.values import shown
from sweeps.model import Model
from sweeps.store.identity import frozen_as_stored


class ModelInfo(BaseModel):
    """A model that this server runs, with its default values."""

    name: str
    description: str
    states: dict[str, float]
    params: dict[str, float]
    signed: list[str]
    noisy: bool
    source_hash: str


class Order(NamedTuple):
    """A grid on its way to a worker. Only a `Registry` makes one, so its model is safe to load."""

    spec: dict[str, Any]
    source_hash: str
    trace_hash: str = ""  # of the result that it is about, if there is one

    def read(self, held: Mapping[str, float] | None = None) -> Grid:
        """The grid, with the `held` axes fixed at these values."""
        grid = read_grid(self.spec, set=held)
        if grid.source_hash != self.source_hash:
            raise InputError(
                f'The source of the model "{grid.model.name}" has changed since the server '
                "started. Have the operator restart it."
            )
        if not self.trace_hash:
            return grid
        return frozen_as_stored(self._asdict(), grid)


def _source(model: Model) -> str:
    return catalog.resolve(model, Path(), "--models").source_hash


class Registry:
    """The built-in models, and those of the operator's files."""

    def __init__(self, files: Iterable[Path] = ()) -> None:
        models = catalog.builtin_models()
        for file in files:
            defined = catalog.models_in_file(file)
            if not defined:
                raise InputError(
                    f"--models {file} defines no model. Put @model(states=...) above the function."
                )
            for name, model in defined.items():
                if _source(models.setdefault(name, model)) != _source(model):
                    raise InputError(
                        f'--models {file} defines "{name}", and so does a built-in or an earlier '
                        "file. Rename it."
                    )
        self._found = {name: catalog.resolve(m, Path(), "--models") for name, m in models.items()}

    def describe(self) -> list[ModelInfo]:
        return [
            ModelInfo(
                name=name,
                description=(inspect.getdoc(model.function) or "").partition("\n\n")[0],
                states=dict(model.states),
                params=dict(model.params),
                signed=list(model.signed),
                noisy=model.noise is not None,
                source_hash=source_hash,
            )
            for name, (model, _, source_hash) in self._found.items()
        ]

    def name_of(self, source_hash: Any) -> str | None:
        """The name of the model that has this source, if there is one here."""
        return next((name for name, f in self._found.items() if f.source_hash == source_hash), None)

    def read(self, given: Mapping[str, Any]) -> Grid:
        """Check a submitted grid."""
        return read_grid({**given, "model": self._find(given.get("model")).model})

    def order(self, spec: Mapping[str, Any], trace_hash: str = "") -> Order:
        found = self._find(spec.get("model"))
        return Order({**spec, "model": found.reference}, found.source_hash, trace_hash)

    def _find(self, name: Any) -> catalog.Found:
        if isinstance(name, str) and name in self._found:
            return self._found[name]
        problem = "names no model" if name is None else f"names the model {shown(name)}"
        raise InputError(
            f"The grid {problem}. A server runs only built-in models and those that its operator "
            f"registered with --models, never a path or source. "
            + suggest(str(name)[:100], self._found)
        )
