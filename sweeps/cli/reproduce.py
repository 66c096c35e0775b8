"""The `reproduce` command."""

from pathlib import Path
from typing import Annotated, Any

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
    from sweeps.papers.reproduction import REPORT
    from sweeps.sweep import compile_cache

    compile_cache.enable()
    with progress_bar("Claims and figures") as progress:
        rows = sweeps.reproduce(model, out, progress=progress)
    (print_json if as_json else _print_differences)(rows)
    (stderr if as_json else stdout).print(f"Report: {out / REPORT}")


def _print_differences(rows: list[dict[str, Any]]) -> None:
    from sweeps.papers.claims import HOLDS
    from sweeps.papers.report import comparison, tally

    for name in dict.fromkeys(row["model"] for row in rows):
        checks = [row for row in rows if row["model"] == name]
        held, _, undecided = tally(checks)
        unsure = f", {undecided} undecided" if undecided else ""
        stdout.print(f"{name}: {held} of {len(checks)} checks of printed values hold{unsure}")
        for row in checks:
            if row["verdict"] != HOLDS:
                source, subject, printed, computed = comparison(row)
                stdout.print(f"  {source}, {subject}: printed {printed}; computed {computed}")
