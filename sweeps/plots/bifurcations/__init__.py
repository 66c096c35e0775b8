"""Figures of what `bifurcations` returns, and how its curves compare with a regime map."""
