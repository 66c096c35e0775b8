"""The `verify` command."""

import shlex
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import sweeps
from sweeps.cli import common
from sweeps.cli.common import JsonOption, stderr, stdout
from sweeps.cli.summary import summarise

DEFAULT_CELLS = 64
_MOST_INCONCLUSIVE = 8  # that are printed; the JSON has all


def verify(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    cells: Annotated[
        int, typer.Option(metavar="N", help="How many cells to check.")
    ] = DEFAULT_CELLS,
    model: Annotated[
        str | None, typer.Option(metavar="FILE:NAME", help="The model, if its file has moved.")
    ] = None,
    json_: JsonOption = False,
) -> None:
    """Check a sample of a result's cells by plain integration, and add that to DIR/methods.md.

    The exit status is 1 if any cell disagrees.
    """
    report = check(folder, cells, model, quiet=json_)
    if json_:
        common.print_json(report)
    if report["disagree"]:
        raise typer.Exit(1)


def check(
    folder: Path,
    cells: int = DEFAULT_CELLS,
    model: str | None = None,
    *,
    summary: Mapping[str, Any] | None = None,
    quiet: bool,
) -> dict[str, Any]:
    """Verify a run's result, record that beside it, and unless `quiet` print the report."""
    from sweeps.cli.methods import write_methods
    from sweeps.store.reports import keep_report
    from sweeps.sweep import compile_cache

    started, result = time.monotonic(), sweeps.load(folder)
    common.show_warnings()
    compile_cache.enable()
    with common.progress_bar("Verifying") as progress:
        report = sweeps.verify(result, cells=cells, model=model, progress=progress)
    for cell in report["cells"]:
        if cell["outcome"] != "agree":
            cell["command"] = _simulate_command(folder, model, cell)
    beside = Path(result.encoding["source"]).parent
    try:
        keep_report(result, beside, report)
        if result.attrs.get("complete"):
            write_methods(result, summary or summarise(result), beside)
    except OSError as error:
        stderr.print(f"Warning: the check is not recorded in {beside}: {error.strerror}.")
    report["seconds"] = time.monotonic() - started
    if not quiet:
        stdout.print(describe(report))
    return report


def _simulate_command(folder: Path, model: str | None, cell: Mapping[str, Any]) -> str:
    values = cell["at"] | {f"initial.{name}": x for name, x in cell.get("start", {}).items()}
    settings = (word for name, x in values.items() for word in ("--set", f"{name}={x!r}"))
    moved = ["--model", model] if model else []
    return shlex.join(["sweeps", "simulate", "--grid", str(folder), *moved, *settings])


def describe(report: Mapping[str, Any]) -> str:
    """What was checked, and each cell that does not agree."""
    cells = report["cells"]
    if not cells:
        return "No cell has a label yet, so there is nothing to verify."
    lines = [f"Verified {len(cells):,} cell{'s' * (len(cells) != 1)} in {report['seconds']:.1f} s"]
    for label, count in Counter(cell["label"] for cell in cells).most_common():
        outcomes = Counter(cell["outcome"] for cell in cells if cell["label"] == label)
        each = ", ".join(f"{n:,} {outcome}" for outcome, n in sorted(outcomes.items()))
        lines.append(f"  {label.replace('_', ' '):12} {count:3,}: {each}")
    inconclusive = [cell for cell in cells if cell["outcome"] == "inconclusive"]
    shown = inconclusive[:_MOST_INCONCLUSIVE] + [c for c in cells if c["outcome"] == "disagree"]
    for cell in shown:
        place = ", ".join(f"{name} = {value:.6g}" for name, value in cell["at"].items())
        heading = "Disagrees" if cell["outcome"] == "disagree" else "Inconclusive"
        stored = cell["label"].replace("_", " ")
        lines.append(
            f"{heading}{f' at {place}' * bool(place)}, stored as {stored}: {cell['seen']}."
        )
        lines.append(f"  {cell['command']}")
    lines.append(
        f"{report['agree']:,} agree, {report['disagree']:,} disagree, "
        f"{report['inconclusive']:,} inconclusive."
    )
    return "\n".join(lines)
