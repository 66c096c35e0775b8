"""Trajectories to look at: one cell in time, and the peaks along an axis."""

from sweeps.simulation.single import preview, simulate

__all__ = ["preview", "simulate"]
