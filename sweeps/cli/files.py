"""The commands that compute nothing: `export`, `models` and `init`."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

import sweeps
from sweeps.cli import options
from sweeps.cli.console import print_json, stdout
from sweeps.cli.options import MODEL_FILE_KINDS, option
from sweeps.errors import InputError
from sweeps.formats import is_model_file
from sweeps.grid import catalog
from sweeps.grid.model_summary import summarise_model
from sweeps.grid.starter import starter_grid
from sweeps.model import Model


def export(
    folder: Path = options.FOLDER,
    file: Path = typer.Argument(..., metavar="FILE", help="A .csv or .nc file to write."),
    as_json: bool = options.JSON,
) -> None:
    """Write a result as CSV or NetCDF, by the file's extension."""
    sweeps.export(folder, file)
    if as_json:
        print_json({"file": file})
    else:
        stdout.print(f"Wrote {file}")


def models(
    name: str | None = typer.Argument(
        None, metavar="[NAME]", help=f"One built-in, my_models.py[:name], or {MODEL_FILE_KINDS}."
    ),
    as_json: bool = options.JSON,
) -> None:
    """List the built-in models with their states and parameters, or show what a file holds."""
    if name is None:
        by_name = catalog.builtin_models()
    else:
        by_name = catalog.models_in_file(name) if name.endswith(".py") else {}
        if not by_name:
            model = catalog.resolve(name, Path(), "models").model
            by_name = {model.name if is_model_file(name) else name.rpartition(":")[2]: model}
    if as_json:
        print_json([{"name": key, **summarise_model(model)} for key, model in by_name.items()])
        return
    descriptions = (_describe(key, model, full=bool(name)) for key, model in by_name.items())
    stdout.print("\n\n".join(descriptions))
    if name is None:
        examples = ", ".join(catalog.example_grids())
        stdout.print("\n" + textwrap.fill(f"Example grids for `sweeps init NAME`: {examples}", 100))


def _describe(name: str, model: Model, full: bool) -> str:
    """A model's declaration as text. Unless `full`, it has no labels and one line of docstring."""
    declared = summarise_model(model)
    description = declared.pop("description")
    lines = [name, textwrap.indent(description if full else description.partition("\n")[0], "  ")]
    declared["labels"] = [f"{key}: {text}" for key, text in declared["labels"].items() if full]
    declared["events"] = [
        " ".join(f"{key} {_as_text(value)}" for key, value in event.items())
        for event in declared["events"]
    ]
    for key, value in declared.items():
        heading = f"  {key + ':':7} "
        indent = " " * len(heading)
        for i, text in enumerate(value if key in ("labels", "events") else [_as_text(value)]):
            first = indent if i else heading
            lines.append(textwrap.fill(text, 100, initial_indent=first, subsequent_indent=indent))
    return "\n".join(filter(None, lines))


def _as_text(value: Any) -> str:
    """A declared value as text, which is empty for one that is not worth a line."""
    if isinstance(value, Mapping):
        return " ".join(f"{entry}={default:.12g}" for entry, default in value.items())
    if isinstance(value, list | tuple):
        return " ".join(value)
    if isinstance(value, float):
        return f"{value:.12g}"
    if value is None or isinstance(value, bool):
        return "yes" if value else ""
    return str(value)


def init(
    name: str | None = typer.Argument(
        None, metavar="[NAME]", help="A built-in or an example grid. Default: fear."
    ),
    model: str | None = option("FILE", f"my_models.py:name, or {MODEL_FILE_KINDS}."),
    as_json: bool = options.JSON,
) -> None:
    """Write a commented grid file into this folder."""
    if name is not None and model is not None:
        raise InputError(f'Both "{name}" and --model {model} are given. Keep one.')
    file, text = starter_grid(model or name or "fear")
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise InputError(
            f"{file} is already here, and is left as it is. Move it away for a fresh one."
        ) from None
    if as_json:
        print_json({"file": file})
    else:
        stdout.print(f"Wrote {file}. Edit it, then: sweeps run --grid {file}")
