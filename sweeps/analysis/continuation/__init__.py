"""Numerical continuation: `arclength` is the continuer, for `equilibria` and for `cycles`."""

from sweeps.analysis.continuation.results import Bifurcations

__all__ = ["Bifurcations"]
