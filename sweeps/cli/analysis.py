"""`sweeps equilibria`, `sweeps bifurcations` and `sweeps sensitivity`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import sweeps
from sweeps.cli import analysis_tables as tables
from sweeps.cli import common
from sweeps.cli.common import GridOption, JsonOption, ModelOption, SetOption, stderr, stdout
from sweeps.grid import Grid


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


OutOption = Annotated[
    Path | None,
    _option(
        "--out",
        "PATH",
        "A folder, or a .png, .svg or .pdf figure. Default: the grid's folder under results/; "
        "no figure with --json.",
    ),
]


def equilibria(
    grid: GridOption = None,
    model: ModelOption = None,
    set_: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Search for every non-negative equilibrium, with its stability and invasion rates."""
    found = sweeps.equilibria(common.load_grid(grid, model, set_))
    (common.print_json if as_json else tables.print_equilibria)(found)
    _print_notes(found.notes, as_json)


def bifurcations(
    grid: GridOption = None,
    model: ModelOption = None,
    set_: SetOption = None,
    cycles: Annotated[
        bool,
        typer.Option("--cycles", help="Follow cycles too, stable or not, and their bifurcations."),
    ] = False,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Locate bifurcations along one axis, or trace their curves in two."""
    resolved = common.read_options(grid, model, set_)
    _, file = _places(resolved, out, "bifurcations", as_json)
    common.prepare(resolved)
    found = sweeps.bifurcations(resolved, cycles=cycles)
    if as_json:
        common.print_json(found)
    else:
        tables.print_bifurcations(found, cycles)
    _print_notes(found.notes, as_json)
    _save(found, file, as_json)


def sensitivity(
    grid: GridOption = None,
    model: ModelOption = None,
    set_: SetOption = None,
    of: Annotated[
        str,
        _option(
            "--of",
            "WHAT",
            "equilibrium (the default), its stability margin, a cycle's period, range, mean, min "
            "or max, or the place of each bifurcation on the one axis.",
        ),
    ] = "equilibrium",
    by: Annotated[str | None, _option("--by", "A,B", "The parameters. Default: all.")] = None,
    present: Annotated[
        str | None,
        _option(
            "--present", "X,Y", "The equilibrium's populations. Default: all that start positive."
        ),
    ] = None,
    sobol: Annotated[
        bool,
        typer.Option("--sobol", help="Global indices over the axes' ranges, in place of maps."),
    ] = False,
    cycles: Annotated[
        bool, typer.Option("--cycles", help="With --of bifurcation, those of cycles too.")
    ] = False,
    samples: Annotated[
        int, _option("--samples", "N", "For --sobol, a power of two. Default: 1024.")
    ] = 1024,
    out: OutOption = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the stored maps of another grid.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Derivatives and elasticities by every parameter: ranked at a point, as maps over axes."""
    resolved = common.read_options(grid, model, set_)
    stem = ("sobol" if sobol else "sensitivity") + ("" if of == "equilibrium" else f"_{of}")
    folder, file = _places(resolved, out, stem, as_json)
    common.prepare(resolved)
    options: dict[str, Any] = {"of": of, "by": by, "present": present, "samples": samples}
    options |= {"sobol": sobol, "overwrite": overwrite, "cycles": cycles}
    found = sweeps.sensitivity(resolved, folder, **options)
    shown = found if isinstance(found, dict) else tables.summarise_maps(found, folder)
    (common.print_json if as_json else tables.print_sensitivity)(shown)
    _print_notes(shown["notes"], as_json)
    _save(found, file, as_json)


def _places(grid: Grid, out: Path | None, stem: str, as_json: bool) -> tuple[Path, Path | None]:
    """The folder for results, and the figure's file if one is wanted."""
    if out is None and as_json:
        return common.default_out(grid), None
    from sweeps.plots.canvas import check_file

    out = out or common.default_out(grid) / f"{stem}.png"
    file = check_file(out if out.suffix[1:].isalpha() and not out.is_dir() else out / f"{stem}.png")
    return file.parent, file


def _print_notes(notes: Iterable[str], as_json: bool) -> None:
    for note in notes:
        (stderr if as_json else stdout).print(note)


def _save(result: Any, file: Path | None, as_json: bool) -> None:
    if file is not None:
        sweeps.plot(result, file)
        _print_notes([f"Figure: {file}"], as_json)
