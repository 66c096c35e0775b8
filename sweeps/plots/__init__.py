"""Figures of results. `plot` is imported on first use, so that this needs no matplotlib."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sweeps.plots.figure import plot

__all__ = ["plot"]


def __getattr__(name: str) -> Any:
    if name == "plot":
        from sweeps.plots.figure import plot

        return plot
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
