"""Continuation of equilibria: branches in one parameter, and curves of bifurcations in two."""
