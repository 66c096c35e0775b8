"""The `reproduce` command."""

from pathlib import Path
from typing import Annotated

import typer

import sweeps
from sweeps.cli.console import print_json, progress_bar, stderr, stdout
from sweeps.cli.options import JsonOption


def reproduce(
    model: Annotated[
        str | None,
        typer.Argument(metavar="[MODEL]", help="One built-in model. Default: all five papers."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the report and figures.")
    ] = Path("results/papers"),
    as_json: JsonOption = False,
) -> None:
    """Compute the examples of the built-in models' papers, and compare them with print."""
    from sweeps.papers.report import differences
    from sweeps.papers.reproduction import REPORT
    from sweeps.sweep import compile_cache

    compile_cache.enable()
    with progress_bar("Claims and figures") as progress:
        rows = sweeps.reproduce(model, out, progress=progress)
    if as_json:
        print_json(rows)
    else:
        stdout.print("\n".join(differences(rows)))
    (stderr if as_json else stdout).print(f"Report: {out / REPORT}")
