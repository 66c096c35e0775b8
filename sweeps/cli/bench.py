"""The `bench` command."""

from typing import Annotated, Any

import typer
from rich.table import Column, Table

from sweeps.backend.devices import DEVICE_CHOICES
from sweeps.cli.console import print_json, stderr, stdout
from sweeps.cli.options import JsonOption
from sweeps.errors import InputError, suggest


def bench(
    size: Annotated[int, typer.Option(min=2, max=4096, help="Cells a side of the map.")] = 256,
    refined: Annotated[
        int, typer.Option(min=0, max=8192, help="Cells a side of the refined map; 0 for none.")
    ] = 1024,
    rounds: Annotated[int, typer.Option(min=1, help="Timings, of which the median counts.")] = 3,
    device: Annotated[str, typer.Option(metavar="auto|cpu|gpu")] = "auto",
    as_json: JsonOption = False,
) -> None:
    """Time the fear map on this machine, against the usual ways to draw it."""
    if device not in DEVICE_CHOICES:
        raise InputError(f'--device "{device}" is not a device. {suggest(device, DEVICE_CHOICES)}')
    from sweeps.bench.fear import measure

    report = measure(size, refined, device, rounds, stderr.print)
    (print_json if as_json else _print_report)(report)


def _print_report(report: dict[str, Any]) -> None:
    size = report["size"]
    stdout.print(f"Fear map, {size} x {size}, on {report['device']} with {report['cores']} cores")
    headings = ("seconds", "sweeps is faster by", "labels that agree")
    table = Table("", *(Column(heading, justify="right") for heading in headings), box=None)
    table.add_row("sweeps, warm", f"{report['seconds']:.2f}")
    for name, peer in report["peers"].items():
        figures = f"{peer['seconds']:.1f}", f"{peer['ratio']:.1f}", f"{peer['labels_right']:.1%}"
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
