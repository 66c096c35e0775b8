"""Equilibria: found by Newton's method on each face, a set of populations that are present."""
