"""Polynomials on [0, 1], held as their values at the Lobatto nodes."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

DEGREE = 6  # even, so that Gauss's rule has no pole at a real rate of growth
_POWERS = np.arange(DEGREE + 1)
_INNER = legendre.legroots(legendre.legder([0] * DEGREE + [1])).real
NODES = (np.r_[-1, _INNER, 1] + 1) / 2
_TO_POWERS = np.linalg.inv((2 * NODES[:, None] - 1) ** _POWERS)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, DEGREE))
WEIGHTS = TO_LEGENDRE[0]
"""Of the nodes in the mean."""
SLOPES = 2 * _POWERS[1:] * (2 * NODES[:, None] - 1) ** _POWERS[:-1] @ _TO_POWERS[1:]
"""From the values at the nodes to the slopes there."""


def basis(shares: np.ndarray) -> np.ndarray:
    """The weights (..., nodes) of the nodes in the value at these places."""
    powers = np.vander(2 * shares.ravel() - 1, DEGREE + 1, increasing=True)
    return np.asarray(powers @ _TO_POWERS).reshape(*shares.shape, -1)


class Rule(NamedTuple):
    """Collocation points, and the weights that give values and slopes there, or a mean of them."""

    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray


def _rule(series: list[int]) -> Rule:
    roots = legendre.legroots(series).real
    values, weights = basis((roots + 1) / 2), np.linalg.inv(legendre.legvander(roots, DEGREE - 1))
    return Rule((roots + 1) / 2, values, values @ SLOPES, weights[0])


GAUSS = _rule([0] * DEGREE + [1])
_RADAU = _rule([0] * (DEGREE - 1) + [-1, 1])
_BOTH = Rule(*map(np.array, zip(GAUSS, _RADAU, strict=True)))


def rules(stiff: np.ndarray) -> Rule:
    """The rule of each interval, or one for all.

    Gauss's tells growth from decay however fast they are, which a canard needs. But it hardly
    damps a fast decay, so a `stiff` interval takes Radau's.
    """
    return Rule(*(part[stiff.astype(int)] for part in _BOTH)) if stiff.any() else GAUSS
