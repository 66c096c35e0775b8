"""Polynomials on [0, 1], held as their values at the Lobatto nodes, and rules of collocation."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

DEGREE = 6  # even, so that Gauss's rule has no pole at a real rate of growth
_ORDERS_OF_TERMS = np.arange(DEGREE + 1)
LOBATTO = (np.r_[-1, legendre.legroots(legendre.legder([0] * DEGREE + [1])).real, 1] + 1) / 2
_VANDERMONDE = (2 * LOBATTO[:, None] - 1) ** _ORDERS_OF_TERMS
# These matrices act on the values at the nodes.
_TO_MONOMIALS = np.linalg.inv(_VANDERMONDE)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * LOBATTO - 1, DEGREE))
TO_MEAN = TO_LEGENDRE[0]
TO_SLOPES = 2 * _ORDERS_OF_TERMS[1:] * _VANDERMONDE[:, :-1] @ _TO_MONOMIALS[1:]


def lagrange_basis(places: np.ndarray) -> np.ndarray:
    """The weights (..., nodes) of the nodes in the polynomial's value at these places."""
    powers = np.vander(2 * places.ravel() - 1, DEGREE + 1, increasing=True)
    return np.asarray(powers @ _TO_MONOMIALS).reshape(*places.shape, -1)


class CollocationRule(NamedTuple):
    points: np.ndarray
    values: np.ndarray  # from the nodes to the values at the points
    slopes: np.ndarray  # from the nodes to the slopes at the points
    weights: np.ndarray  # of the points in quadrature


def _rule_at_roots(legendre_series: list[int]) -> CollocationRule:
    roots = legendre.legroots(legendre_series).real
    points, weights = (roots + 1) / 2, np.linalg.inv(legendre.legvander(roots, DEGREE - 1))[0]
    values = lagrange_basis(points)
    return CollocationRule(points, values, values @ TO_SLOPES, weights)


_GAUSS_RULE = _rule_at_roots([0] * DEGREE + [1])
_RADAU_RULE = _rule_at_roots([0] * (DEGREE - 1) + [-1, 1])
_BY_STIFFNESS = [np.array(pair) for pair in zip(_GAUSS_RULE, _RADAU_RULE, strict=True)]


def collocation_rule(stiff: np.ndarray) -> CollocationRule:
    """The rule of each mesh interval, or one for all.

    Gauss's tells growth from decay however fast they are, which a canard needs. But it hardly
    damps a fast decay, so a `stiff` interval takes Radau's.
    """
    if not stiff.any():
        return _GAUSS_RULE
    return CollocationRule(*(pair[stiff.astype(int)] for pair in _BY_STIFFNESS))
