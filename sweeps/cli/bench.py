"""The `bench` command."""

from typing import Any

import typer
from rich.table import Column, Table

from sweeps.cli import options
from sweeps.cli.console import print_json, stderr, stdout


def bench(
    size: int = typer.Option(256, min=2, max=4096, help="Cells a side of the map."),
    refined: int = typer.Option(
        1024, min=0, max=8192, help="Cells a side of the refined map; 0 for none."
    ),
    rounds: int = typer.Option(3, min=1, help="Timings, of which the median counts."),
    device: options.DeviceChoice = options.DEVICE,
    as_json: bool = options.JSON,
) -> None:
    """Time the fear map on this machine, against the usual ways to draw it."""
    from sweeps.bench.fear import measure

    report = measure(size, refined, device.value, rounds, stderr.print)
    (print_json if as_json else _print_report)(report)


def _print_report(report: dict[str, Any]) -> None:
    size = report["size"]
    stdout.print(f"Fear map, {size} x {size}, on {report['device']} with {report['cores']} cores")
    headings = ("seconds", "sweeps is faster by", "labels that agree")
    table = Table("", *(Column(heading, justify="right") for heading in headings), box=None)
    for name, backend in report["backends"].items():
        ratio = "" if name == report["backend"] else f"{backend['seconds'] / report['seconds']:.1f}"
        table.add_row(f"sweeps, warm, {name}", f"{backend['seconds']:.3g}", ratio)
    for name, peer in report["peers"].items():
        figures = f"{peer['seconds']:.2f}", f"{peer['ratio']:.1f}", f"{peer['labels_right']:.1%}"
        table.add_row(name, *figures)
    stdout.print(table)
    stdout.print(
        f"Compiling took {report['compile_seconds']:.1f} s more. "
        f"{report['steps_per_cell']:.0f} steps a cell, {report['ns_per_step']:.0f} ns a step, "
        f"lanes {report['lane_occupancy']:.0%} full."
    )
    if refined := report.get("refined"):
        stdout.print(
            f"Refined, {refined['size']} x {refined['size']}, as a whole process: "
            f"{refined['seconds']:.1f} s, {refined['ratio']:.0f} times faster than the recipe."
        )
