"""Mean-square stability of an equilibrium under `around_equilibrium` noise."""

import numpy as np
from scipy.optimize import brentq

from sweeps.numerics.linear import inverse
from sweeps.numerics.spectrum import characteristic_matrix, spectral_radius
from sweeps.steady import stability
from sweeps.steady.system import Linear

_GAUSS_POINTS = 8
_RIPPLE_PANELS = 400  # half-periods of exp(i w delay) that the quadrature resolves
_TAIL = 1e5  # times the rate: beyond this frequency the response is 1 / (i w)


def abscissa(linear: Linear, levels: np.ndarray, roots: np.ndarray) -> float:
    """The growth rate of `E|u - u*|^2` in the linearised Ito equation.

    Without delay it is the rightmost eigenvalue of the second moments' linear equation. `roots`
    are the equilibrium's characteristic roots, rightmost first.
    """
    if linear.lagged[linear.delays[:, 0] > 0].any():
        return _delayed(linear, levels, roots)
    jacobian, identity = linear.jacobian[..., 0], np.eye(len(levels))
    moments = np.kron(jacobian, identity) + np.kron(identity, jacobian)
    return float(stability.abscissa((moments + np.diag(np.diag(levels**2).ravel()))[..., None])[0])


def _delayed(linear: Linear, levels: np.ndarray, roots: np.ndarray) -> float:
    """The variances obey a renewal equation, whose growth rate gives its kernel a gain of one."""
    slowest = 2 * roots[0].real
    rate = float(linear.fastest[0] + levels @ levels)

    def excess(log_gap: float) -> float:
        return float(np.log(_gain(linear, levels, roots, slowest + np.exp(log_gap), rate)))

    low, high = np.log(stability.NEUTRAL * rate), np.log(rate)
    if excess(low) <= 0:
        return float(slowest)
    while excess(high) > 0:
        high += 1
    return float(slowest + np.exp(brentq(excess, low, high)))


def _gain(
    linear: Linear, levels: np.ndarray, roots: np.ndarray, growth: float, rate: float
) -> float:
    """The Laplace transform of the squared impulse responses, by Parseval's theorem."""
    top = _TAIL * rate
    edges = [np.arange(_RIPPLE_PANELS) * np.pi / linear.delays.max(), [top]]
    for root in roots[roots.imag >= 0]:
        width = (growth / 2 - root.real) / 2
        graded = width * 2.0 ** np.arange(np.log2(top / width))
        edges += [root.imag + graded, root.imag - graded]
    panels = np.unique(np.clip(np.concatenate(edges), 0, top))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    half = np.diff(panels)[:, None] / 2
    z = growth / 2 + 1j * (panels[:-1, None] + half * (1 + nodes)).ravel()
    response = np.abs(inverse(characteristic_matrix(*linear.block(), z)[0])) ** 2
    power = response @ (half * weights).ravel() + np.eye(len(levels)) / top
    return float(spectral_radius((power * levels**2 / np.pi)[..., None])[0])
