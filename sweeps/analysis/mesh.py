"""Periodic piecewise polynomials on [0, 1), held as their values at equally spaced nodes."""

from typing import NamedTuple

import numpy as np

DEGREE = 4
_OWN_NODES = np.linspace(0, 1, DEGREE + 1)
_COEFFICIENTS = np.linalg.inv(np.vander(_OWN_NODES, increasing=True))
_GAUSS = (np.polynomial.legendre.leggauss(DEGREE)[0] + 1) / 2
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
        self.nodes, self.gauss = (
            (edges[:-1, None] + self.widths[:, None] * own).ravel()
            for own in (_OWN_NODES[:-1], _GAUSS)
        )

    def stencil(self, phases: np.ndarray) -> Stencil:
        phases = phases % 1
        interval = np.searchsorted(self.edges[1:-1], phases, side="right")
        width = self.widths[interval]
        powers = np.vander((phases - self.edges[interval]) / width, DEGREE + 1, increasing=True)
        slope = (powers[:, :-1] * np.arange(1, DEGREE + 1)) @ _COEFFICIENTS[1:] / width[:, None]
        nodes = (interval[:, None] * DEGREE + np.arange(DEGREE + 1)) % len(self.nodes)
        return Stencil(nodes, powers @ _COEFFICIENTS, slope)

    def adapted(self, at_nodes: np.ndarray, intervals: int) -> "Mesh":
        """A mesh on which the highest term of these functions is the same in each interval."""
        own = at_nodes[self.stencil(self.edges[:-1]).nodes]
        need = np.abs(np.einsum("k,qkn->qn", _COEFFICIENTS[-1], own)).max(axis=1) ** (1 / DEGREE)
        need = (np.roll(need, 1) + 2 * need + np.roll(need, -1)) / 4
        return Mesh(equidistribute(self.edges, need, intervals))


def equidistribute(edges: np.ndarray, need: np.ndarray, intervals: int) -> np.ndarray:
    """New edges that share out equally the `need` of each old interval."""
    share = (1 - _EVEN_SHARE) * need / (need.sum() or 1.0) + _EVEN_SHARE * np.diff(edges)
    total = np.append(0.0, np.cumsum(share))
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, edges)
