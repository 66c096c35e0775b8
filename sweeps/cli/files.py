"""The commands that compute nothing: `export`, `models` and `init`."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from sweeps.cli.common import JsonOption, print_json, show_warnings, stdout
from sweeps.errors import InputError
from sweeps.formats import is_model_file
from sweeps.grid import catalog
from sweeps.grid.facts import facts
from sweeps.grid.starter import starter_grid
from sweeps.model import Model

_FILES = "an SBML, Antimony or XPPAUT file"


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .csv or .nc file to write.")],
    json_: JsonOption = False,
) -> None:
    """Write a result as CSV or NetCDF, by the file's extension."""
    from sweeps import store

    store.export(folder, file)
    if json_:
        print_json({"file": file})
    else:
        stdout.print(f"Wrote {file}")


def models(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help=f"One built-in, my_models.py[:name], or {_FILES}."),
    ] = None,
    json_: JsonOption = False,
) -> None:
    """List the built-in models with their states and parameters, or show what a file holds."""
    show_warnings()
    if name is None:
        found = catalog.builtin_models()
    else:
        found = catalog.models_in_file(name) if name.endswith(".py") else {}
    if name is not None and not found:
        model = catalog.resolve(name, Path(), "models").model
        found = {model.name if is_model_file(name) else name.rpartition(":")[2]: model}
    if json_:
        print_json([{"name": key, **facts(model)} for key, model in found.items()])
        return
    stdout.print("\n\n".join(_card(key, model, full=bool(name)) for key, model in found.items()))
    if name is None:
        examples = ", ".join(catalog.example_grids())
        stdout.print("\n" + textwrap.fill(f"Example grids for `sweeps init NAME`: {examples}", 100))


def _card(name: str, model: Model, full: bool) -> str:
    own = facts(model)
    description = own.pop("description")
    lines = [name, textwrap.indent(description if full else description.partition("\n")[0], "  ")]
    own["labels"] = [f"{key}: {text}" for key, text in own["labels"].items() if full]
    own["events"] = [
        " ".join(f"{key} {_words(value)}" for key, value in event.items())
        for event in own["events"]
    ]
    for key, value in own.items():
        start = f"  {key + ':':7} "
        under = " " * len(start)
        for i, text in enumerate(value if key in ("labels", "events") else [_words(value)]):
            lines.append(textwrap.TextWrapper(100, under if i else start, under).fill(text))
    return "\n".join(filter(None, lines))


def _words(value: Any) -> str:
    if isinstance(value, Mapping):
        return " ".join(f"{entry}={default:.12g}" for entry, default in value.items())
    if isinstance(value, list | tuple):
        return " ".join(value)
    if isinstance(value, float):
        return f"{value:.12g}"
    return "yes" if value is True else "" if value is None or value is False else str(value)


def init(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A built-in or an example grid. Default: fear."),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option("--model", metavar="FILE", help=f"my_models.py:name, or {_FILES}."),
    ] = None,
    json_: JsonOption = False,
) -> None:
    """Write a commented grid file into this folder."""
    if name is not None and model is not None:
        raise InputError(f'Both "{name}" and --model {model} are given. Keep one.')
    show_warnings()
    file, text = starter_grid(model or name or "fear")
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise InputError(
            f"{file} is already here, and is left as it is. Move it away for a fresh one."
        ) from None
    if json_:
        print_json({"file": file})
    else:
        stdout.print(f"Wrote {file}. Edit it, then: sweeps run --grid {file}")
