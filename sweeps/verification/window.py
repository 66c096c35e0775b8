"""A part of an orbit, on the host, and the numbers that describe it."""

from functools import cached_property
from typing import Self

import numpy as np

from sweeps.reference.pieces import NODES


class OrbitWindow:
    """Consecutive steps, each a polynomial in its fraction, up to the time `end`.

    A map's iterate is a step of length 1 with a constant polynomial.
    """

    def __init__(
        self, starts: np.ndarray, lengths: np.ndarray, coefficients: np.ndarray, end: float
    ) -> None:
        self.starts, self.lengths, self.coefficients, self.end = starts, lengths, coefficients, end

    @property
    def start(self) -> float:
        return float(self.starts[0])

    @property
    def duration(self) -> float:
        return self.end - self.start

    def since(self, t: float) -> Self:
        """The part from `t` on."""
        first = max(int(np.searchsorted(self.starts, t, "right")) - 1, 0)
        return self._from_step(first)

    def later_half(self) -> Self:
        return self._from_step(len(self.starts) // 2)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states (times, states). At a jump they are those after it."""
        steps = np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)
        fractions = (times - self.starts[steps]) / self.lengths[steps]
        return _polynomial(self.coefficients[steps], np.clip(fractions, 0, 1)[:, None])[:, 0]

    @property
    def knots(self) -> np.ndarray:
        """The states at the starts of the steps."""
        return self.coefficients[:, 0]

    @cached_property
    def times(self) -> np.ndarray:
        """Several within each step, both of its ends included."""
        return (self.starts[:, None] + self._spans[:, None] * self._nodes).ravel()

    @cached_property
    def states(self) -> np.ndarray:
        """Those at `times`, on both sides of any jump."""
        fractions = np.minimum(self._spans / self.lengths, 1)[:, None] * self._nodes
        return _polynomial(self.coefficients, fractions).reshape(len(self.times), -1)

    @cached_property
    def low(self) -> np.ndarray:
        return np.array([column.min() for column in self.states.T])

    @cached_property
    def high(self) -> np.ndarray:
        return np.array([column.max() for column in self.states.T])

    @property
    def swing(self) -> np.ndarray:
        return self.high - self.low

    def mean(self, duration: float) -> np.ndarray:
        """The time average over the last `duration`."""
        part = self.since(self.end - duration)
        shares = np.minimum(part._spans / part.lengths, 1)
        skipped = np.zeros_like(shares)
        skipped[0] = max(self.end - duration - part.start, 0) / part.lengths[0]
        powers = 1 + np.arange(part.coefficients.shape[1])
        weights = (shares[:, None] ** powers - skipped[:, None] ** powers) / powers
        return np.einsum("s,sk,skn->n", part.lengths, weights, part.coefficients) / duration

    def _from_step(self, first: int) -> Self:
        starts, lengths = self.starts[first:], self.lengths[first:]
        return type(self)(starts, lengths, self.coefficients[first:], self.end)

    @cached_property
    def _spans(self) -> np.ndarray:
        """How long each step holds: one that met an event holds for less than its length."""
        return np.diff(self.starts, append=self.end)

    @property
    def _nodes(self) -> np.ndarray:
        return NODES[: self.coefficients.shape[1]]


def _polynomial(coefficients: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """From (steps, powers, states) and (steps, points), the values (steps, points, states)."""
    powers = np.vander(fractions.ravel(), coefficients.shape[1], increasing=True)
    return powers.reshape(*fractions.shape, coefficients.shape[1]) @ coefficients
