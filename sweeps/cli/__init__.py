"""The `sweeps` command. Exit status: 0 done, 2 bad input, 1 anything else."""

import gc
import io
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from sweeps import __version__
from sweeps.cli import analysis, bench, figures, files, reproduce, run, serve, verify
from sweeps.cli.common import stderr
from sweeps.cli.placement import placed, runs_on
from sweeps.errors import AnalysisError, InputError
from sweeps.paths import blaming, user_path

app = typer.Typer(
    name="sweeps",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sweeps {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Regime maps, bifurcation curves and sensitivities of dynamical systems.

    To begin: `sweeps init`, then `sweeps run`.
    """
    # A name that the console's encoding lacks, such as a Greek one, is printed as its escape.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _stop(message: str, status: int) -> NoReturn:
    stderr.print(message)
    raise typer.Exit(status)


class _Command(TyperCommand):
    """A command that refuses a NUL, on which typer's own reading of a path would crash."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for word in args:
            if "\0" in word:
                _stop(f"Error: {word!r} has a NUL. Remove it.", 2)
        return super().parse_args(ctx, args)


def _with_checked_paths(options: dict[str, Any]) -> dict[str, Any]:
    return {
        name: user_path(value, "file or folder") if isinstance(value, Path) else value
        for name, value in options.items()
    }


def register(command: Callable[..., None]) -> None:
    """Add a command whose expected failures end in one message, not a traceback."""

    @wraps(command)
    def guarded(*args: Any, **kwargs: Any) -> None:
        try:
            options = _with_checked_paths(kwargs)
            with blaming(failure="this path cannot be used"), placed(command, options):
                command(*args, **options)
        except InputError as error:
            _stop(f"Error: {error}", 2)
        except AnalysisError as error:
            _stop(f"Error: {error}", 1)
        except KeyboardInterrupt:
            _stop("Interrupted.", 1)
        except BrokenPipeError:
            raise  # typer ends quietly
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            _stop(f"Error: {where}{error.strerror or error}", 1)

    app.command(cls=_Command)(guarded)


for _command in (
    run.run,
    verify.verify,
    figures.plot,
    figures.simulate,
    analysis.equilibria,
    analysis.bifurcations,
    analysis.sensitivity,
    runs_on(lambda options: None)(files.export),
    files.models,
    files.init,
    reproduce.reproduce,
    bench.bench,
    serve.serve,
):
    register(_command)


def main() -> None:
    """Run the command line."""
    # Importing and tracing make millions of objects that last, which the collector would search
    # again and again, and once more at the exit.
    gc.set_threshold(100_000)
    try:
        app(prog_name="sweeps")
    finally:
        gc.freeze()
