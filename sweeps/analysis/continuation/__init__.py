"""Numerical continuation: `arclength` is the continuer, for `equilibria` and for `cycles`."""

from sweeps.analysis.findings import Bifurcations

__all__ = ["Bifurcations"]
