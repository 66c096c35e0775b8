"""Options and helpers that the commands share. Importing this does not import JAX."""

import json
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from sweeps.errors import InputError
from sweeps.grid import Grid, catalog, check_model, parse_toml, read_grid

LOG_SECONDS = 30  # between progress lines when stderr is a file

GridOption = Annotated[
    Path | None,
    typer.Option(
        "--grid",
        metavar="FILE",
        help="A grid file, or the folder of a run. Default: the grid file in this folder.",
    ),
]
ModelOption = Annotated[
    str | None,
    typer.Option(
        "--model",
        metavar="NAME",
        help="In place of a grid file: a built-in, my_models.py:name, or an SBML, Antimony or "
        "XPPAUT file.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Fix a parameter (k=2), even a swept one, or an initial value (initial.x=1). "
        "Repeatable.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on stdout.")]

# Users' text stays text: "[grid]" is not markup, and a path is never broken across lines.
stdout = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def parse_set(pairs: list[str] | None, option: str = "--set") -> dict[str, float]:
    """The values of a repeated `name=value` option. The last one for a name counts."""
    values = {}
    for pair in pairs or ():
        name, _, text = pair.partition("=")
        try:
            values[name.strip()] = float(text.replace("−", "-"))
        except ValueError:
            raise InputError(
                f'{option} "{pair}" is not a name and a number. Write one such as {option} k=0.5, '
                "and repeat the option for more."
            ) from None
    return values


def grid_source(grid: Path | None, model: str | None) -> Path | dict[str, str]:
    """The file of `--grid`, the one cell of `--model`, or else this folder's only grid file."""
    if grid is not None and model is not None:
        raise InputError("--grid and --model are both given. The grid file names its own model.")
    if model is not None:
        return {"model": model}
    if grid is not None:
        return grid
    files = [path for path in sorted(Path().glob("*.toml")) if _is_grid_file(path)]
    if not files:
        raise InputError(
            "There is no grid file in this folder. Give --grid FILE or --model NAME, "
            "or write one with `sweeps init`."
        )
    if len(files) > 1:
        raise InputError(
            f"This folder has several grid files ({', '.join(map(str, files))}). "
            "Choose one with --grid FILE."
        )
    return files[0]


def _is_grid_file(path: Path) -> bool:
    if path.name == "pyproject.toml" or not path.is_file():
        return False
    try:
        return bool(parse_toml(path.read_bytes(), str(path)).keys() & {"model", "grid"})
    except InputError:
        return True  # reading it again reports the line


def read_options(grid: Path | None, model: str | None, set_: list[str] | None) -> Grid:
    """The grid that `--grid` or `--model`, and `--set`, describe. Imports no JAX."""
    show_warnings()
    if grid is not None and os.path.isdir(grid):
        return read_grid(_grid_of_result(grid, model), set=parse_set(set_))
    source, values = grid_source(grid, model), parse_set(set_)
    if model is None:
        return read_grid(source, set=values)
    found = catalog.resolve(model, Path(), "--model")
    return replace(read_grid({"model": found}, set=values), place=f"--model {model}")


def _grid_of_result(folder: Path, model: str | None) -> Grid:
    from sweeps.store import load
    from sweeps.store.identity import stored_grid

    if not any(os.path.exists(folder / name) for name in ("sweep.zarr", "zarr.json")):
        raise InputError(
            f"{folder} is a folder without a result. Give a grid file, or a run's folder."
        )
    grid = stored_grid(load(folder).attrs, model, "--grid with a run's folder needs")
    return replace(grid, place=str(folder))


def load_grid(grid: Path | None, model: str | None, set_: list[str] | None) -> Grid:
    """`read_options`, then `prepare`."""
    resolved = read_options(grid, model, set_)
    prepare(resolved)
    return resolved


def prepare(grid: Grid) -> None:
    """Check the model's functions and turn on the compile cache. This imports JAX."""
    from sweeps.sweep import compile_cache

    show_warnings()
    if not grid.unending:  # which the job refuses, unless it is a run up to a time
        check_model(grid)
    compile_cache.enable()


def show_warnings() -> None:
    warnings.showwarning = _show_warning


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """A warning as one message, without the line of our source that gave it."""
    stderr.print(f"Warning: {message}")


def default_out(grid: Grid) -> Path:
    """`results/<stem of the grid file>`, or `results/<model>` without a file."""
    from_file = not grid.place.startswith("--model ")
    return Path("results", Path(grid.place).stem if from_file else grid.model.name)


def print_json(value: Any) -> None:
    """Print strict JSON on stdout: NaN and infinity become null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar with time left on stderr. Yields the `progress(done, total)` that moves it."""
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.completed:,.0f}"),
        TimeElapsedColumn(),
        TextColumn("left"),
        TimeRemainingColumn(),
        console=Console(stderr=True),
        speed_estimate_period=600,  # cells differ in cost, so average over long
    )
    logged = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal logged
        if not bar.tasks:  # cells that were already stored must not count as speed
            bar.add_task(description, completed=done, total=total)
            bar.start()
        bar.update(bar.task_ids[0], completed=done, total=total)
        if not bar.console.is_terminal and time.monotonic() > logged + LOG_SECONDS:
            logged = time.monotonic()
            bar.console.print(bar.get_renderable())

    try:
        yield progress
    finally:
        if bar.tasks:
            bar.stop()
