"""Equilibria, their continuation and their sensitivities, by autodiff of the model.

As in `numerics`, arrays have their lanes last, and what works lane by lane can run in NumPy or be
traced. Small jobs compile only the model's derivatives. Large maps compile all of it: see `pools`.
"""

from sweeps.analysis.equilibria.search import coexistence

__all__ = ["coexistence"]
