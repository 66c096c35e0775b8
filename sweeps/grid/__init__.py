"""From a grid file or dict to a checked `Grid`. Only `check_model` imports JAX."""

from sweeps.grid.read import read_grid
from sweeps.grid.resolved import Axis, Grid, Starts
from sweeps.grid.text import parse_toml

__all__ = ["Axis", "Grid", "Starts", "check_model", "parse_toml", "read_grid"]


def check_model(grid: Grid) -> None:
    """Trace the model's functions, and raise InputError for what the engine could not run."""
    from sweeps.grid import tracing

    tracing.check(grid)
