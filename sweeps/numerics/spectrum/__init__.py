"""Eigenvalues of matrices, and characteristic roots of linear delay equations."""

from sweeps.numerics.spectrum.delays import characteristic_matrix, characteristic_roots
from sweeps.numerics.spectrum.matrices import eigenvalues, share_feedback_loop, spectral_radius

__all__ = [
    "characteristic_matrix",
    "characteristic_roots",
    "eigenvalues",
    "share_feedback_loop",
    "spectral_radius",
]
