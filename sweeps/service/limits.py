"""How much one request may ask of the server."""

from collections.abc import Mapping
from dataclasses import dataclass

from sweeps.errors import InputError
from sweeps.grid import Grid
from sweeps.grid.value_checks import table, whole_number


@dataclass(frozen=True)
class Limits:
    """The limits of a server, which its operator changes with `--limit name=value`."""

    body: int = 256 * 1024  # bytes of a submitted grid
    cells: int = 4096 * 4096  # each start of a cell counts as one
    paths: int = 4096  # per noisy cell
    steps: int = 100_000_000  # per cell
    queue: int = 100  # jobs that are queued or running
    upload: int = 8 * 1024 * 1024  # bytes of a model file
    uploads: int = 200  # model files that are kept; 0 turns uploads off

    @classmethod
    def from_options(cls, given: Mapping[str, float]) -> "Limits":
        limits = {}
        for name, value in table(given, "--limit", vars(cls())).items():
            limits[name] = whole_number(value, f"--limit {name}", 0 if name == "uploads" else 1)
        return cls(**limits)

    def describe(self, name: str) -> str:
        """A clause that states one limit, for the message of a refusal."""
        return f"this server's {name} limit is {getattr(self, name):,}"

    def check(self, grid: Grid) -> None:
        """Raise InputError for a grid that asks too much."""
        starts = grid.starts.count if grid.starts else 1
        paths = grid.settings.paths if grid.model.noise is not None else 1
        for name, what, asked in (
            ("cells", "cells times starts" if grid.starts else "cells", grid.size * starts),
            ("paths", "[noise] paths", paths),
            ("steps", "[solver] max_steps", grid.settings.max_steps),
        ):
            if asked > getattr(self, name):
                raise InputError(
                    f"The grid asks for {asked:,} {what}, and {self.describe(name)}. "
                    f"Ask for fewer, or have the operator raise --limit {name}."
                )
