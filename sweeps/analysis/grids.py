"""Reading a grid for the analysis, which cannot take every grid that a sweep can."""

from collections.abc import Mapping

from sweeps.errors import InputError
from sweeps.grid import Grid, GridLike, freeze, read_grid


def open_grid(
    grid: GridLike, values: Mapping[str, float] | None, task: str, *, forced: bool = False
) -> Grid:
    """Read and freeze a grid. Axes of initial values are refused, and forcing unless `forced`."""
    resolved = read_grid(grid, set=values)
    model = resolved.model
    if model.periods and not forced:
        how = "is forced" if model.forcing_period is not None else "is forced by an `every` event"
        without = "t and forcing_period" if model.forcing_period is not None else "that event"
        raise InputError(
            f"{resolved.place}: {model.name} {how}, so it has no equilibria for {task}. "
            f"Use `sweeps run`, or write the model without {without}."
        )
    for axis in resolved.axes:
        if axis.initial:
            raise InputError(
                f"{resolved.place}: initial.{axis.name} is an axis, and {task} takes only "
                f"parameters as axes. Fix it with --set initial.{axis.name}=VALUE."
            )
    return freeze(resolved)
