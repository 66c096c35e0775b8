"""Equilibria, their bifurcations and their sensitivities, by autodiff of the model."""

from sweeps.analysis.continuation import bifurcations
from sweeps.analysis.findings import AnalysisError
from sweeps.analysis.implicit import equilibrium
from sweeps.analysis.steady import coexistence, equilibria

__all__ = ["AnalysisError", "bifurcations", "coexistence", "equilibria", "equilibrium"]
