"""The models that a request may name. Python is code, so none is loaded but the operator's."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from sweeps.errors import InputError, suggest
from sweeps.formats import from_bytes, is_model_file
from sweeps.formats.text import read_bytes
from sweeps.grid import Grid, catalog, read_grid
from sweeps.grid.values import shown
from sweeps.model import Model
from sweeps.model.fingerprint import fingerprint
from sweeps.service import offers
from sweeps.service.offers import Example, ModelInfo
from sweeps.service.uploads import Upload, Uploads
from sweeps.store.identity import frozen_as_stored


class Order(NamedTuple):
    """A grid on its way to a worker. Only a `Registry` makes one, so its model is safe to load."""

    spec: dict[str, Any]
    source_hash: str
    trace_hash: str = ""  # of the result that it is about, if there is one

    def found(self) -> catalog.Found:
        """The model. Messages about a model file give its name, but not where the server has it."""
        reference = self.spec["model"]
        if is_model_file(reference):
            model = from_bytes(read_bytes(Path(reference), "model file"), Path(reference).name)
            found = catalog.Found(model, reference, fingerprint(model))
        else:
            found = catalog.resolve(reference, Path(), "grid")
        if found.source_hash != self.source_hash:
            raise InputError(
                f'The source of the model "{found.model.name}" has changed since the server '
                "started. Have the operator restart it, or send a model file again."
            )
        return found

    def read(self, held: Mapping[str, float] | None = None) -> Grid:
        """The grid, with the `held` axes fixed at these values."""
        spec = {**self.spec, "model": self.found()}
        if not self.trace_hash:
            return read_grid(spec, set=held)
        return read_grid(frozen_as_stored(self._asdict(), read_grid(spec)), set=held)


def _source(model: Model) -> str:
    return catalog.resolve(model, Path(), "--models").source_hash


class Registry:
    """The built-in models, those of the operator's files, and the uploaded ones."""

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
        for file in sorted(catalog.ROOT.glob("grids/*/*.py")):  # the models of further examples
            own = catalog.models_in_file(file)
            models |= {f"{file.parent.name}.{name}": model for name, model in own.items()}
        self._found = {name: catalog.resolve(m, Path(), "--models") for name, m in models.items()}
        self.uploads: Uploads | None = None  # once there is a root to keep them in

    @cached_property
    def examples(self) -> list[Example]:
        return offers.examples({found.source_hash: name for name, found in self._found.items()})

    @cached_property
    def _infos(self) -> dict[str, ModelInfo]:
        return {
            name: offers.describe(name, found.model, found.source_hash)
            for name, found in self._found.items()
        }

    def _uploaded(self) -> dict[str, Upload]:
        return self.uploads.all() if self.uploads else {}

    def describe(self) -> list[ModelInfo]:
        return [*self._infos.values(), *(upload.info for upload in self._uploaded().values())]

    def with_source(self, source_hash: Any) -> ModelInfo | None:
        """The model that has this source, if there is one here."""
        return next((info for info in self.describe() if info.source_hash == source_hash), None)

    def is_loaded(self, name: Any) -> bool:
        """Whether this process has the model. An uploaded one is only ever read by a worker."""
        return isinstance(name, str) and name in self._found

    def read(self, given: Mapping[str, Any], overrides: Mapping[str, float] | None) -> Grid:
        """Check a submitted grid whose model is loaded."""
        return read_grid({**given, "model": self._found[given["model"]]}, set=overrides)

    def order(self, spec: Mapping[str, Any], trace_hash: str = "") -> Order:
        name, uploaded = spec.get("model"), self._uploaded()
        if isinstance(name, str) and (found := self._found.get(name)):
            return Order({**spec, "model": found.reference}, found.source_hash, trace_hash)
        if isinstance(name, str) and (upload := uploaded.get(name)):
            return Order({**spec, "model": str(upload.file)}, upload.info.source_hash, trace_hash)
        problem = "names no model" if name is None else f"names the model {shown(name)}"
        raise InputError(
            f"The grid {problem}. A server runs only built-in models, those that its operator "
            "registered with --models and model files that were sent to POST /api/models, never a "
            "path or source. " + suggest(str(name)[:100], [*self._found, *uploaded])
        )
