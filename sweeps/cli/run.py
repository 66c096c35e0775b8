"""The `run` command."""

import errno
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import sweeps
from sweeps.cli import common
from sweeps.cli.common import GridOption, JsonOption, ModelOption, SetOption, stderr, stdout
from sweeps.cli.summary import describe, summarise
from sweeps.errors import InputError


class Device(StrEnum):
    AUTO = "auto"
    CPU = "cpu"
    GPU = "gpu"


OutOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where to write. Default: results/<name of the grid file>."),
]
DeviceOption = Annotated[
    Device, typer.Option(case_sensitive=False, help="auto takes a GPU if there is one.")
]
RefineOption = Annotated[
    bool | None,
    typer.Option(
        help="Compute only near the borders between regimes, and infer the rest. "
        "Default: the grid's refine key.",
        show_default=False,
    ),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
]
ServerOption = Annotated[
    str | None,
    typer.Option(metavar="URL", help="Run on this `sweeps serve`, and fetch the result."),
]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace the result in DIR, rather than resume it.")
]


def run(
    grid: GridOption = None,
    model: ModelOption = None,
    set_: SetOption = None,
    out: OutOption = None,
    device: DeviceOption = Device.AUTO,
    refine: RefineOption = None,
    scheduler: SchedulerOption = None,
    server: ServerOption = None,
    overwrite: OverwriteOption = False,
    json_: JsonOption = False,
) -> None:
    """Sweep a grid, and write DIR/sweep.zarr and DIR/regimes.png.

    The same command resumes a run that was stopped.
    """
    started = time.monotonic()
    with _resumable(overwrite):
        if server is None:
            resolved = common.load_grid(grid, model, set_)
            out = out or common.default_out(resolved)
            with _progress(out) as progress:
                result = sweeps.run(
                    resolved,
                    out,
                    device=device.value,
                    refine=refine,
                    scheduler=scheduler,
                    overwrite=overwrite,
                    progress=progress,
                )
        else:
            _check_remote(model, device, refine, scheduler)
            out = _run_remotely(common.grid_file(grid), server, out, set_, overwrite)
            result = sweeps.load(out)
        summary = summarise(result) | {"seconds": time.monotonic() - started}
        summary |= {"result": out / "sweep.zarr", "figure": out / "regimes.png"}
        sweeps.plot(result, summary["figure"])
    if json_:
        common.print_json(summary)
    else:
        stdout.print(describe(summary))


def _check_remote(
    model: str | None, device: Device, refine: bool | None, scheduler: str | None
) -> None:
    for option, given, fix in (
        ("--model", model is not None, "Name the model in a grid file."),
        ("--device", device is not Device.AUTO, "The server chooses its device."),
        ("--refine", refine is not None, "Put refine = true at the top of the grid file."),
        ("--scheduler", scheduler is not None, "Give one of them."),
    ):
        if given:
            raise InputError(f"{option} does not go with --server. {fix}")


def _run_remotely(
    file: Path, server: str, out: Path | None, set_: list[str] | None, overwrite: bool
) -> Path:
    """The server checks the grid, since it may know models that this machine does not."""
    from sweeps.service.client import run_remote

    out = out or Path("results", file.stem)
    values = common.parse_set(set_)
    with common.progress_bar("Cells") as progress:
        run_remote(file, server, out, set=values, overwrite=overwrite, progress=progress)
    return out


@contextmanager
def _progress(out: Path) -> Iterator[Callable[[int, int], None]]:
    """A progress bar that first says what is already stored."""
    fresh = True
    with common.progress_bar("Cells") as move:

        def progress(done: int, total: int) -> None:
            nonlocal fresh
            if fresh and done == total:
                stderr.print(f"{out} already holds this sweep. --overwrite computes it again.")
            elif fresh and done:
                stderr.print(f"Resuming {out}: {done:,} of {total:,} cells are already stored.")
            fresh = False
            move(done, total)

        yield progress


@contextmanager
def _resumable(overwrite: bool) -> Iterator[None]:
    """End on Ctrl-C or a full disk with one message that says how to go on."""
    resume = f"the same command{' without --overwrite' if overwrite else ''} resumes the sweep."

    def interrupt(*_: object) -> None:
        # Not an exception: JAX's garbage-collection hook can swallow one, and a normal exit waits
        # for any compilation. The store is safe to leave at any moment.
        show_cursor = "\x1b[?25h" if os.isatty(2) else ""
        os.write(2, f"{show_cursor}\nInterrupted. Finished blocks are kept: {resume}\n".encode())
        os._exit(1)

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            "The disk is full, or a quota is reached. "
            f"Finished blocks are kept: make room, and {resume}"
        ) from error
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
