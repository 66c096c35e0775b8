"""The `run` command."""

import errno
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import sweeps
from sweeps.cli import common
from sweeps.cli import verify as verification
from sweeps.cli.common import GridOption, JsonOption, ModelOption, SetOption, stderr, stdout
from sweeps.cli.placement import runs_on
from sweeps.cli.summary import describe, summarise
from sweeps.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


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
VerifyOption = Annotated[
    bool,
    typer.Option("--verify", help="Then check a sample of the cells, as `sweeps verify` does."),
]


@runs_on(lambda options: None if options["server"] else options["device"])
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
    verify: VerifyOption = False,
    json_: JsonOption = False,
) -> None:
    """Sweep a grid, and write DIR/sweep.zarr, DIR/regimes.png and DIR/methods.md.

    The same command resumes a run that was stopped.
    """
    started = time.monotonic()
    with _resumable(overwrite, local=server is None):
        if server is None:
            resolved = common.load_grid(grid, model, set_)
            out = out or common.default_out(resolved)
            sweep = partial(sweeps.run, resolved, device=device.value, scheduler=scheduler)
        else:
            if device is not Device.AUTO or scheduler is not None:
                raise InputError(
                    "--device and --scheduler do not go with --server, which chooses for itself."
                )
            from sweeps.service.client import run_remote

            # Only the server checks the grid, since it may know models that this machine does not.
            source = common.grid_source(grid, model)
            out = out or Path(
                "results", source.stem if isinstance(source, Path) else Path(str(model)).stem
            )
            sweep = partial(run_remote, source, server, set=common.parse_set(set_))
        with _progress(out, local=server is None) as progress:
            result = sweep(out=out, refine=refine, overwrite=overwrite, progress=progress)
        summary = summarise(result) | {"seconds": time.monotonic() - started}
        summary |= {"result": out / "sweep.zarr"} | _present(result, summary, out)
    if not json_:
        stdout.print(describe(summary))
    report = verification.check(out, summary=summary, quiet=json_) if verify else {}
    if json_:
        common.print_json(summary | ({"verification": report} if verify else {}))
    if report.get("disagree"):
        raise typer.Exit(1)


def _present(result: "xr.Dataset", summary: dict[str, Any], out: Path) -> dict[str, Any]:
    """Write the figures and the methods. Returns what the summary has to say of them."""
    from sweeps.cli.methods import write_methods
    from sweeps.plots.figure import Options, is_summarised
    from sweeps.plots.influence import influence, sample

    found: dict[str, Any] = {"figure": out / "regimes.png"}
    sweeps.plot(result, found["figure"])
    found["methods"] = write_methods(result, summary, out)
    if sum(length > 1 for length in summary["axes"].values()) > 2:
        found["influence"] = influence(sample(result, {}))
        if not is_summarised(result, Options()):
            found["summary_figure"] = out / "summary.png"
            sweeps.plot(result, found["summary_figure"], summary=True)
    return found


@contextmanager
def _progress(out: Path, local: bool) -> Iterator[Callable[[int, int], None]]:
    """A progress bar that first says what is already stored."""
    fresh = local
    with common.progress_bar("Cells") as move:

        def progress(done: int, total: int) -> None:
            nonlocal fresh
            # The calling thread only waits, so it may as well import. Not so for a server's job:
            # its Ctrl-C is an exception, which would abort a compiled module in mid-import.
            if local and not fresh:
                _import_for_figure()
            if fresh and done == total:
                stderr.print(f"{out} already holds this sweep. --overwrite computes it again.")
            elif fresh and done:
                stderr.print(f"Resuming {out}: {done:,} of {total:,} cells are already stored.")
            fresh = False
            move(done, total)

        yield progress


@cache
def _import_for_figure() -> None:
    import_module("sweeps.plots.figure")


@contextmanager
def _resumable(overwrite: bool, local: bool) -> Iterator[None]:
    """End on Ctrl-C or a full disk with one message that says how to go on."""
    resume = f"the same command{' without --overwrite' if overwrite else ''} resumes the sweep."

    def interrupt(*_: object) -> None:
        # Not an exception: JAX's garbage-collection hook can swallow one, and a normal exit waits
        # for any compilation. The store is safe to leave at any moment.
        show_cursor = "\x1b[?25h" if os.isatty(2) else ""
        os.write(2, f"{show_cursor}\nInterrupted. Finished blocks are kept: {resume}\n".encode())
        os._exit(1)

    ours = (
        local  # a server's job is cancelled by way of KeyboardInterrupt
        and threading.current_thread() is threading.main_thread()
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
