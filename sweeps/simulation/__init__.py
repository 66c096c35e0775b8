"""Trajectories for figures: one cell in time, and the peaks of an orbit diagram."""
