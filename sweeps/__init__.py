"""Typed regime maps, bifurcation curves and sensitivities of dynamical systems."""

from sweeps.errors import InputError
from sweeps.model import Model, around_equilibrium, model, proportional

__all__ = ["InputError", "Model", "around_equilibrium", "model", "proportional"]
