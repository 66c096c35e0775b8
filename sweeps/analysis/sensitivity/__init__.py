"""Derivatives by the parameters: of equilibria, their margins, bifurcations and periods."""
