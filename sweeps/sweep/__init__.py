"""Running a whole grid: blocks, threads, devices, clusters, refinement and multiple starts."""

from sweeps.sweep.driver import run

__all__ = ["run"]
