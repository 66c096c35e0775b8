"""The commands that compute nothing: `export`, `models` and `init`."""

import inspect
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from sweeps.cli.common import JsonOption, print_json, stdout
from sweeps.errors import InputError
from sweeps.grid import catalog
from sweeps.grid.starter import starter_grid
from sweeps.model import Model, NamedNoise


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
        typer.Argument(
            metavar="[NAME]", help="One built-in, or my_models.py, or my_models.py:name."
        ),
    ] = None,
    json_: JsonOption = False,
) -> None:
    """List the built-in models, with their states and parameters."""
    if name is None:
        found = catalog.builtin_models()
    else:
        found = catalog.models_in_file(name) if name.endswith(".py") else {}
    if name is not None and not found:
        model = catalog.resolve(name, Path(), "models").model
        found = {name.rpartition(":")[2]: model}
    if json_:
        print_json([_facts(key, model) for key, model in found.items()])
        return
    stdout.print("\n\n".join(_card(key, model, full=bool(name)) for key, model in found.items()))
    if name is None:
        examples = ", ".join(catalog.example_grids())
        stdout.print("\n" + textwrap.fill(f"Example grids for `sweeps init NAME`: {examples}", 100))


def _facts(name: str, model: Model) -> dict[str, Any]:
    noise = model.noise
    return {
        "name": name,
        "description": inspect.cleandoc(model.function.__doc__ or ""),
        "states": model.states,
        "params": model.params,
        "signed": model.signed,
        "delays": model.delays,
        "noise": noise.kind if isinstance(noise, NamedNoise) else noise and "custom",
        "forcing_period": model.forcing_period,
    }


def _card(name: str, model: Model, full: bool) -> str:
    facts = _facts(name, model)
    del facts["name"]
    description = facts.pop("description")
    lines = [name, textwrap.indent(description if full else description.partition("\n")[0], "  ")]
    for key, value in facts.items():
        if isinstance(value, Mapping):
            value = [f"{entry}={default:.12g}" for entry, default in value.items()]
        if value:
            text = value if isinstance(value, str) else " ".join(value)
            start = f"  {key + ':':7} "
            lines.append(textwrap.fill(start + text, 100, subsequent_indent=" " * len(start)))
    return "\n".join(filter(None, lines))


def init(
    name: Annotated[
        str,
        typer.Argument(metavar="[NAME]", help="A built-in, an example grid, or my_models.py:name."),
    ] = "fear",
    json_: JsonOption = False,
) -> None:
    """Write a commented grid file into this folder."""
    file, text = starter_grid(name)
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
