"""The `verify` command."""

import shlex
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

import sweeps
from sweeps.cli import options
from sweeps.cli.console import count_cells, print_json, progress_bar, stderr, stdout
from sweeps.cli.options import option
from sweeps.cli.summary import summarise

DEFAULT_CELLS = 64
_MAX_INCONCLUSIVE_PRINTED = 8  # the JSON lists all


def verify(
    folder: Path = options.FOLDER,
    cells: int = typer.Option(DEFAULT_CELLS, metavar="N", help="How many cells to check."),
    model: str | None = option("FILE:NAME", "The model, if its file has moved."),
    as_json: bool = options.JSON,
) -> None:
    """Check a sample of a result's cells by plain integration, and add that to DIR/methods.md.

    The exit status is 1 if any cell disagrees.
    """
    report = verify_and_record(folder, cells, model)
    if as_json:
        print_json(report)
    else:
        stdout.print(describe_report(report))
    if report["disagree"]:
        raise typer.Exit(1)


def verify_and_record(
    folder: Path, cells: int, model: str | None = None, summary: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Verify a run's result, and keep the report beside it. `summary` saves counting it again."""
    from sweeps.cli.methods import write_methods
    from sweeps.store.reports import save_report
    from sweeps.sweep import compile_cache

    started, result = time.monotonic(), sweeps.load(folder)
    compile_cache.enable()
    with progress_bar("Verifying") as progress:
        report = sweeps.verify(result, cells=cells, model=model, progress=progress)
    for cell in report["cells"]:
        if cell["outcome"] != "agree":
            cell["command"] = _simulate_command(folder, model, cell)
    result_folder = Path(result.encoding["source"]).parent
    try:
        save_report(result, result_folder, report)
        if result.attrs.get("complete"):
            write_methods(result, summary or summarise(result), result_folder)
    except OSError as error:
        stderr.print(f"Warning: the check is not recorded in {result_folder}: {error.strerror}.")
    return report | {"seconds": time.monotonic() - started}


def _simulate_command(folder: Path, model: str | None, cell: Mapping[str, Any]) -> str:
    """The shell command with which a user can look at a verified cell."""
    values = cell["at"] | {f"initial.{name}": x for name, x in cell.get("start", {}).items()}
    settings = (word for name, x in values.items() for word in ("--set", f"{name}={x!r}"))
    model_option = ["--model", model] if model else []
    return shlex.join(["sweeps", "simulate", "--grid", str(folder), *model_option, *settings])


def describe_report(report: Mapping[str, Any]) -> str:
    """The report as text: the outcomes for each label, and the cells that do not agree."""
    cells = report["cells"]
    if not cells:
        return "No cell has a label yet, so there is nothing to verify."
    lines = [f"Verified {count_cells(len(cells))} in {report['seconds']:.1f} s"]
    for label, count in Counter(cell["label"] for cell in cells).most_common():
        outcomes = Counter(cell["outcome"] for cell in cells if cell["label"] == label)
        counts = ", ".join(f"{n:,} {outcome}" for outcome, n in sorted(outcomes.items()))
        lines.append(f"  {label.replace('_', ' '):12} {count:3,}: {counts}")
    inconclusive = [cell for cell in cells if cell["outcome"] == "inconclusive"]
    disagreeing = [cell for cell in cells if cell["outcome"] == "disagree"]
    for cell in inconclusive[:_MAX_INCONCLUSIVE_PRINTED] + disagreeing:
        place = ", ".join(f"{name} = {value:.6g}" for name, value in cell["at"].items())
        heading = "Disagrees" if cell["outcome"] == "disagree" else "Inconclusive"
        stored = cell["label"].replace("_", " ")
        where = f" at {place}" if place else ""
        lines.append(f"{heading}{where}, stored as {stored}: {cell['seen']}.")
        lines.append(f"  {cell['command']}")
    totals = (f"{report[outcome]:,} {outcome}" for outcome in ("agree", "disagree", "inconclusive"))
    lines.append(f"{', '.join(totals)}.")
    return "\n".join(lines)
