"""Periodic piecewise polynomials on [0, 1), held as their values at equally spaced nodes."""

from typing import NamedTuple

import numpy as np

DEGREE = 4
_OWN_NODES = np.linspace(0, 1, DEGREE + 1)
_COEFFICIENTS = np.linalg.inv(np.vander(_OWN_NODES, increasing=True))
RADAU = (np.polynomial.legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real + 1) / 2
"""The collocation points within an interval. Unlike Gauss's, they damp stiff components."""
_EVEN_SHARE = 0.25  # of the intervals are spread evenly, whatever the function does


class Stencil(NamedTuple):
    """For some phases: the nodes that matter, and their weights in the value and the slope."""

    nodes: np.ndarray  # (phases, DEGREE + 1)
    value: np.ndarray
    slope: np.ndarray

    def values(self, at_nodes: np.ndarray) -> np.ndarray:
        return np.einsum("qk,qkn->qn", self.value, at_nodes[self.nodes])

    def slopes(self, at_nodes: np.ndarray) -> np.ndarray:
        return np.einsum("qk,qkn->qn", self.slope, at_nodes[self.nodes])


class Mesh:
    """Intervals between `edges`, which run from 0 to 1."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, self.widths = edges, np.diff(edges)
        self.nodes = self.phases(_OWN_NODES[:-1])

    def phases(self, shares: np.ndarray) -> np.ndarray:
        """The phases at these shares of every interval."""
        return (self.edges[:-1, None] + self.widths[:, None] * shares).ravel()

    def within(self, shares: np.ndarray, lag: float = 0.0) -> Stencil:
        """The stencil at `phases(shares) - lag`. Without a lag, an end has its own side's slope."""
        if lag:
            return self.stencil(self.phases(shares) - lag)
        count = len(self.widths)
        return self._stencil(np.repeat(np.arange(count), len(shares)), np.tile(shares, count))

    def stencil(self, phases: np.ndarray) -> Stencil:
        interval = np.searchsorted(self.edges[1:-1], phases % 1, side="right")
        return self._stencil(interval, (phases % 1 - self.edges[interval]) / self.widths[interval])

    def halved(self, intervals: np.ndarray) -> "Mesh":
        """The mesh with the intervals in this mask cut in two."""
        return Mesh(np.union1d(self.edges, (self.edges[:-1] + self.widths / 2)[intervals]))

    def _stencil(self, interval: np.ndarray, shares: np.ndarray) -> Stencil:
        powers = np.vander(shares, DEGREE + 1, increasing=True)
        slope = (powers[:, :-1] * np.arange(1, DEGREE + 1)) @ _COEFFICIENTS[1:]
        nodes = (interval[:, None] * DEGREE + np.arange(DEGREE + 1)) % len(self.nodes)
        return Stencil(nodes, powers @ _COEFFICIENTS, slope / self.widths[interval, None])


def equidistribute(edges: np.ndarray, need: np.ndarray, intervals: int) -> np.ndarray:
    """New edges that share out equally the `need` of each old interval."""
    share = (1 - _EVEN_SHARE) * need / (need.sum() or 1.0) + _EVEN_SHARE * np.diff(edges)
    total = np.append(0.0, np.cumsum(share))
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, edges)
