"""Running a whole grid: blocks, threads, devices, clusters, refinement and many starts."""

from sweeps.sweep.driver import run

__all__ = ["run"]
