"""What commands print with: consoles, JSON and a progress bar."""

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import progress as bars
from rich.console import Console

LOG_SECONDS = 30  # between progress lines when stderr is a file

# Users' text stays text: "[grid]" is not markup, and a path is never broken across lines.
stdout = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def count_cells(count: int) -> str:
    return f"{count:,} cell{'' if count == 1 else 's'}"


def format_range(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def print_json(value: Any) -> None:
    """Print strict JSON on stdout: NaN and infinity become null."""
    print(json.dumps(_jsonable(value), indent=2, allow_nan=False))


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    if isinstance(value, complex):
        return _jsonable([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on stderr, and yield the callback `progress(done, total)` that moves it."""
    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.completed:,.0f}"),
        bars.TimeElapsedColumn(),
        bars.TextColumn("left"),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        speed_estimate_period=600,  # cells differ in cost, so average over ten minutes
    )
    last_logged = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal last_logged
        if not bar.tasks:  # cells that were already stored must not count as speed
            bar.add_task(description, completed=done, total=total)
            bar.start()
        bar.update(bar.task_ids[0], completed=done, total=total)
        if not bar.console.is_terminal and time.monotonic() > last_logged + LOG_SECONDS:
            last_logged = time.monotonic()
            bar.console.print(bar.get_renderable())

    try:
        yield progress
    finally:
        if bar.tasks:
            bar.stop()
