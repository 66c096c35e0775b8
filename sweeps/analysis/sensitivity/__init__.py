"""Derivatives by the parameters: of equilibria, their margins and their bifurcations."""
