"""Equilibria, their bifurcations and their sensitivities, by autodiff of the model."""

from sweeps.analysis.continuation import bifurcations
from sweeps.analysis.implicit import equilibrium
from sweeps.analysis.steady import coexistence, equilibria

__all__ = ["bifurcations", "coexistence", "equilibria", "equilibrium"]
