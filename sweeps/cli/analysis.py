"""The commands `equilibria`, `bifurcations` and `sensitivity`."""

from pathlib import Path
from typing import Any

import sweeps
from sweeps.cli import analysis_tables as tables
from sweeps.cli import grids, options
from sweeps.cli.console import print_json, stderr, stdout
from sweeps.cli.options import flag, option
from sweeps.grid import Grid

FOLDER_OR_FIGURE = option(
    "PATH",
    "A folder, or a .png, .svg or .pdf figure. Default: the grid's folder under results/; "
    "no figure with --json.",
)


def equilibria(
    grid: Path | None = options.GRID,
    model: str | None = options.MODEL,
    set_: list[str] | None = options.SET,
    as_json: bool = options.JSON,
) -> None:
    """Search for every non-negative equilibrium, with its stability and invasion rates."""
    resolved = grids.from_options(grid, model, set_)
    grids.prepare(resolved)
    result = sweeps.equilibria(resolved)
    (print_json if as_json else tables.print_equilibria)(result)
    _add_notes_and_figure(result, result.notes, None, as_json)


def bifurcations(
    grid: Path | None = options.GRID,
    model: str | None = options.MODEL,
    set_: list[str] | None = options.SET,
    cycles: bool = flag("--cycles", "Follow cycles too, stable or not, and their bifurcations."),
    out: Path | None = FOLDER_OR_FIGURE,
    as_json: bool = options.JSON,
) -> None:
    """Locate bifurcations along one axis, or trace their curves in two."""
    resolved = grids.from_options(grid, model, set_)
    _, figure_file = _output_paths(resolved, out, "bifurcations", as_json)
    grids.prepare(resolved)
    result = sweeps.bifurcations(resolved, cycles=cycles)
    if as_json:
        print_json(result)
    else:
        tables.print_bifurcations(result, cycles)
    _add_notes_and_figure(result, result.notes, figure_file, as_json)


def sensitivity(
    grid: Path | None = options.GRID,
    model: str | None = options.MODEL,
    set_: list[str] | None = options.SET,
    of: str = option(
        "WHAT",
        "equilibrium (the default), its stability margin, a cycle's period, range, mean, min "
        "or max, or the place of each bifurcation on the one axis.",
        default="equilibrium",
    ),
    by: str | None = option("A,B", "The parameters. Default: all."),
    present: str | None = option(
        "X,Y", "The equilibrium's populations. Default: all that start positive."
    ),
    sobol: bool = flag("--sobol", "Global indices over the axes' ranges, in place of maps."),
    cycles: bool = flag("--cycles", "With --of bifurcation, those of cycles too."),
    samples: int = option("N", "For --sobol, a power of two. Default: 1024.", default=1024),
    out: Path | None = FOLDER_OR_FIGURE,
    overwrite: bool = flag("--overwrite", "Replace the stored maps of another grid."),
    as_json: bool = options.JSON,
) -> None:
    """Derivatives and elasticities by every parameter: ranked at a point, as maps over axes."""
    resolved = grids.from_options(grid, model, set_)
    stem = ("sobol" if sobol else "sensitivity") + ("" if of == "equilibrium" else f"_{of}")
    folder, figure_file = _output_paths(resolved, out, stem, as_json)
    grids.prepare(resolved)
    keywords: dict[str, Any] = {"of": of, "by": by, "present": present, "samples": samples}
    keywords |= {"sobol": sobol, "overwrite": overwrite, "cycles": cycles}
    result = sweeps.sensitivity(resolved, folder, **keywords)
    report = result if isinstance(result, dict) else tables.summarise_maps(result, folder)
    (print_json if as_json else tables.print_sensitivity)(report)
    _add_notes_and_figure(result, report["notes"], figure_file, as_json)


def _output_paths(
    grid: Grid, out: Path | None, stem: str, as_json: bool
) -> tuple[Path, Path | None]:
    """The folder for results, and the figure's file if one is wanted."""
    if out is None and as_json:
        return grids.default_folder(grid), None
    from sweeps.plots.layout.saving import check_file

    out = out or grids.default_folder(grid) / f"{stem}.png"
    names_a_file = out.suffix[1:].isalpha() and not out.is_dir()
    file = check_file(out if names_a_file else out / f"{stem}.png")
    return file.parent, file


def _add_notes_and_figure(result: Any, notes: list[str], file: Path | None, as_json: bool) -> None:
    """Print a result's notes, and draw it if there is a file. JSON keeps stdout to itself."""
    console = stderr if as_json else stdout
    for note in notes:
        console.print(note)
    if file is not None:
        sweeps.plot(result, file)
        console.print(f"Figure: {file}")
