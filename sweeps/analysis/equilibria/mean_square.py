"""Mean-square stability of an equilibrium under `around_equilibrium` noise."""

import numpy as np
from scipy.optimize import brentq

from sweeps.dynamics.linearisation import Linearisation
from sweeps.numerics.linear import inverse
from sweeps.numerics.spectrum import characteristic_matrix, eigenvalues, spectral_radius
from sweeps.steady.stability import ZERO_GROWTH_RTOL

_GAUSS_POINTS = 8
_RIPPLE_PANELS = 400  # half-periods of exp(i w delay) that the quadrature resolves
_CUTOFF_FREQUENCY = 1e5  # times the fastest rate: beyond this frequency the response is 1 / (i w)


def abscissa(linear: Linearisation, levels: np.ndarray, roots: np.ndarray) -> float:
    """The growth rate of `E|u - u*|^2` in the linearised Ito equation.

    Without delay it is the rightmost eigenvalue of the second moments' linear equation. `roots`
    are the equilibrium's characteristic roots, rightmost first.
    """
    if linear.lagged[linear.delays[:, 0] > 0].any():
        return _delayed_abscissa(linear, levels, roots)
    jacobian, identity = linear.jacobian[..., 0], np.eye(len(levels))
    moments = np.kron(jacobian, identity) + np.kron(identity, jacobian)
    moments += np.diag(np.diag(levels**2).ravel())
    return float(eigenvalues(moments[..., None]).real.max())


def _delayed_abscissa(linear: Linearisation, levels: np.ndarray, roots: np.ndarray) -> float:
    """The variances obey a renewal equation, whose growth rate gives its kernel a gain of one."""
    noiseless = 2 * roots[0].real
    rate = float(linear.fastest[0] + levels @ levels)

    def log_gain(log_gap: float) -> float:
        return float(np.log(_kernel_gain(linear, levels, roots, noiseless + np.exp(log_gap), rate)))

    low, high = np.log(ZERO_GROWTH_RTOL * rate), np.log(rate)
    if log_gain(low) <= 0:
        return float(noiseless)
    while log_gain(high) > 0:
        high += 1
    return float(noiseless + np.exp(brentq(log_gain, low, high)))


def _kernel_gain(
    linear: Linearisation, levels: np.ndarray, roots: np.ndarray, growth: float, rate: float
) -> float:
    """The spectral radius of the kernel's Laplace transform at `growth`.

    The kernel holds the squared impulse responses, so by Parseval's theorem this is an integral
    over frequency. Its Gauss panels are graded towards the peak that each root makes.
    """
    cutoff = _CUTOFF_FREQUENCY * rate
    edges = [np.arange(_RIPPLE_PANELS) * np.pi / linear.delays.max(), [cutoff]]
    for root in roots[roots.imag >= 0]:
        width = (growth / 2 - root.real) / 2
        graded = width * 2.0 ** np.arange(np.log2(cutoff / width))
        edges += [root.imag + graded, root.imag - graded]
    panels = np.unique(np.clip(np.concatenate(edges), 0, cutoff))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    half = np.diff(panels)[:, None] / 2
    z = growth / 2 + 1j * (panels[:-1, None] + half * (1 + nodes)).ravel()
    response = np.abs(inverse(characteristic_matrix(*linear.block(), z)[0])) ** 2
    power = response @ (half * weights).ravel() + np.eye(len(levels)) / cutoff
    return float(spectral_radius((power * levels**2 / np.pi)[..., None])[0])
