"""The `doctor` command."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import typer
from rich.table import Column, Table

import sweeps
from sweeps.cli import grids, options
from sweeps.cli.console import print_json, stderr, stdout
from sweeps.cli.options import DeviceChoice, option


def doctor(
    device: DeviceChoice = options.DEVICE,
    target: str | None = option("sm_90", "Only compile a grid's stages for this NVIDIA card."),
    grid: Path | None = option("FILE", "The grid for --target. Default: the one in this folder."),
    dump: Path | None = option("DIR", "With --target, write each kernel's PTX there."),
    as_json: bool = options.JSON,
) -> None:
    """Check this machine: its versions and devices, and that its back ends agree.

    The exit status is 1 if one fails. Paste the output into a report of a problem.
    """
    source = grid if target is None else grids.from_options(grid, None, None)
    report = sweeps.doctor(
        device=device.value, target=target, grid=source, dump=dump, progress=stderr.print
    )
    if as_json:
        print_json(report)
    else:
        for part in (*_survey(report), *(_stages if target else _sweeps)(report)):
            stdout.print(part)
    if not report["ok"]:
        raise typer.Exit(1)


def _survey(report: dict[str, Any]) -> Iterator[str]:
    machine = report["machine"]
    yield "Versions: " + ", ".join(
        f"{name} {number}" for name, number in report["versions"].items()
    )
    yield (
        f"Machine: {machine['system']}, {machine['cores']} cores of {machine['processor']}, "
        f"{machine['lanes']} lanes to a vector"
    )
    yield "Devices: " + ", ".join(report["devices"])
    for title, wanted in (("Extras", True), ("Not installed", False)):
        names = [name for name, installed in report["extras"].items() if installed is wanted]
        yield f"{title}: {', '.join(names) or 'none'}"


def _sweeps(report: dict[str, Any]) -> Iterator[str | Table]:
    for backend, fault in report["trials"].items():
        yield f"Trial of {backend}: {f'FAILED, {fault}' if fault else 'passed'}"
    by_kind = {kind: list(rows) for kind, rows in groupby(report["sweeps"], lambda x: x["kind"])}
    ways = [_way(row) for row in next(iter(by_kind.values()))]
    yield f"\nSeconds for a few cells, first and warm. Each way is compared with {ways[0]}."
    table = _table(*ways, "")
    for kind, rows in by_kind.items():
        verdict = "FAILED" if any(row["problems"] for row in rows) else "agree"
        table.add_row(kind, *map(_seconds, rows), verdict)
    yield table
    for row in report["sweeps"]:
        yield from (f"{row['kind']}, {_way(row)}: {problem}" for problem in row["problems"])
    yield "All is well." if report["ok"] else "Not all is well. `--backend` chooses a way that is."


def _stages(report: dict[str, Any]) -> Iterator[str | Table]:
    yield f"\nStages compiled for {report['target']}. Those with * are step loops."
    table = _table("kernels", "registers", "spill bytes", "seconds", "XLA's kernels", "seconds")
    for row in report["stages"]:
        figures, pools = ["left to XLA", "", "", ""], row["xla"]
        if kernel := row["kernel"]:
            counts = (kernel[key] for key in ("kernels", "registers", "spill_bytes"))
            figures = [*map(str, counts), f"{kernel['seconds']:.1f}"]
        name = row["stage"] + "*" * row["steps"]
        table.add_row(name, *figures, str(pools["kernels"]), f"{pools['seconds']:.1f}")
    yield table


def _table(*headings: str) -> Table:
    columns = (Column(heading, justify="right") for heading in headings)
    return Table(Column("", no_wrap=True), *columns, box=None)


def _way(row: dict[str, Any]) -> str:
    return f"{row['backend']} ({row['device']})"


def _seconds(row: dict[str, Any]) -> str:
    first, warm = row["first_seconds"], row["warm_seconds"]
    return "none" if warm is None else f"{first:.1f}, {warm:.2f}"
