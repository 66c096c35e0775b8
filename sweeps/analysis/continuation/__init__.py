"""Numerical continuation: `arclength` is the continuer, for `equilibria` and for `cycles`."""
