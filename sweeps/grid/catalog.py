"""Where models and example grids come from: the built-ins, and users' own files."""

import os
import threading
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from sweeps.errors import InputError, suggest
from sweeps.formats import is_model_file, read_model
from sweeps.grid.loading import load_file
from sweeps.grid.names import spelled
from sweeps.grid.values import shown
from sweeps.model import Model
from sweeps.model.fingerprint import fingerprint
from sweeps.paths import user_path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries models/ and the example grids inside the package; a checkout has them beside it.
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent


class Found(NamedTuple):
    """A model, the text that names it in a stored grid, and the hash of its source."""

    model: Model
    reference: str
    source_hash: str


_lock = threading.RLock()
_origins: WeakKeyDictionary[Model, tuple[str, str]] = WeakKeyDictionary()


def builtin_models() -> dict[str, Model]:
    """The built-in models by name."""
    with _lock:
        return dict(_builtins())


@cache
def _builtins() -> dict[str, Model]:
    models = {}
    for path in sorted((ROOT / "models").glob("*.py")):
        for name, model in models_in_file(path).items():
            _origins[model] = name, _origins[model][1]
            models[name] = model
    return models


def is_builtin(source_hash: str) -> bool:
    """Whether this is the hash of a built-in model's source."""
    return any(_origins[model][1] == source_hash for model in builtin_models().values())


def example_grids() -> dict[str, Path]:
    """The example grid files by name."""
    paths = [*ROOT.glob("*.toml"), *sorted((ROOT / "grids").glob("*.toml"))]
    return {path.stem: path for path in paths if path.stem != "pyproject"}


def models_in_file(path: str | Path) -> dict[str, Model]:
    """The models of a file. It is read, or run, anew, as it or what it reads may have changed."""
    path = user_path(path, "model file")
    with _lock:
        if is_model_file(path):
            model = read_model(path)
            _origins[model] = str(path.resolve()), fingerprint(model)
            return {model.name: model}
        models, sources = load_file(path)
        for name, model in models.items():
            origin = f"{path.resolve()}:{name}", fingerprint(model, sources)
            _origins.setdefault(model, origin)
        return models


def resolve(given: Any, folder: Path, place: str) -> Found:
    """The model that a grid's `model` stands for. A file is looked for from `folder`."""
    if isinstance(given, Found):
        return given
    if isinstance(given, Model):
        model = given
    elif isinstance(given, str | os.PathLike):
        model = _named(os.fsdecode(given).strip(), folder, place)
    elif callable(given):
        raise InputError(f"{place}: model is a plain function. Put @model(states=...) above it.")
    else:
        raise InputError(
            f'{place}: model is {shown(given)}. Name a built-in, or write "my_models.py:name".'
        )
    with _lock:
        return Found(model, *(_origins.get(model) or (model.name, fingerprint(model))))


def is_file(given: str) -> bool:
    """Whether a model's name is that of a whole file."""
    return given.endswith(".py") or is_model_file(given)


def names_model(given: str) -> bool:
    """Whether text that may also be the path of a grid file stands for a model."""
    if is_file(given) or is_file(given.rpartition(":")[0]):
        return True
    is_word = given.isidentifier() and not os.path.isfile(given)
    return is_word and spelled(given).lower() in builtin_models()


def _named(given: str, folder: Path, place: str) -> Model:
    file, _, name = (given, "", "") if is_file(given) else given.rpartition(":")
    if not file:
        if "." in given and user_path(folder / given, "model file").is_file():
            return read_model(folder / given)  # which says what suffixes there are
        builtins = builtin_models()
        builtin = spelled(given).lower()
        if builtin not in builtins:
            raise InputError(
                f'{place}: there is no built-in model "{given}". {suggest(given, builtins)} '
                'For your own, write "my_models.py:name", or name an SBML, Antimony or XPPAUT file.'
            )
        return builtins[builtin]
    path = folder / user_path(file.strip().replace("\\", "/"), "model file")
    models = models_in_file(path)
    name = name.strip()
    if name in models:
        return models[name]
    if not models:
        raise InputError(f"{path} defines no model. Put @model(states=...) above the function.")
    if name:
        raise InputError(f'{place}: {path} has no @model named "{name}". {suggest(name, models)}')
    if len(models) > 1:
        raise InputError(
            f"{place}: {path} has several models ({', '.join(models)}). "
            f'Name one, as in "{file}:{next(iter(models))}".'
        )
    return next(iter(models.values()))
