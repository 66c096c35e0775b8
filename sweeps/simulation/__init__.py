"""Trajectories for figures: one cell in time, and the peaks of an orbit diagram."""

from sweeps.simulation.one_cell import preview, simulate

__all__ = ["preview", "simulate"]
