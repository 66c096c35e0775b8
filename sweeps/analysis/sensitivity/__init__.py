"""Derivatives by the parameters: at a point, as maps over a grid, and as global indices."""

from sweeps.analysis.sensitivity.study import sensitivity

__all__ = ["sensitivity"]
