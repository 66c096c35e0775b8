"""Averages over paths, with standard errors. Arrays end in (cells, paths).

Paths are independent, so their scatter gives the error, whatever the correlation time.
"""

from typing import NamedTuple

import numpy as np

_RIDGE = 1e-12  # keeps a regression on dependent controls solvable


class Estimate(NamedTuple):
    """A value, its standard error and that error's degrees of freedom."""

    value: np.ndarray
    error: np.ndarray
    freedom: np.ndarray

    def margin(self, errors: float) -> np.ndarray:
        """The half-width that is as sure as this many errors of a normal estimate."""
        from scipy.special import ndtr, stdtrit  # slow to import, and only noise needs it

        return self.error * stdtrit(np.maximum(self.freedom, 1), ndtr(errors))

    def or_better(self, other: "Estimate") -> "Estimate":
        """Whichever has the smaller error, entry by entry."""
        better = other.error < self.error
        return Estimate(*(np.where(better, b, a) for a, b in zip(self, other, strict=True)))


def share(holds: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The share of the paths `among` for which something holds."""
    return (holds & among).sum(axis=-1) / np.maximum(among.sum(axis=-1), 1)


def average(values: np.ndarray, weights: np.ndarray) -> Estimate:
    """The weighted mean of `values` (states, cells, paths). A weight of zero leaves a path out."""
    weights, count = _normalised(weights)
    values = np.where(weights > 0, values, 0)
    mean = (weights * values).sum(axis=-1)
    variance = ((weights * (values - mean[..., None])) ** 2).sum(axis=-1)
    return Estimate(mean, _error(variance, count, count - 1), count - 1)


class Regression:
    """Averages at the point where some controls are zero, by weighted least squares.

    `controls` is (controls, cells, paths); one that is zero on all of a cell's paths is unused.
    """

    def __init__(self, controls: np.ndarray, weights: np.ndarray) -> None:
        self._weights, self._count = _normalised(weights)
        z = np.where(self._weights > 0, controls, 0)
        size = np.abs(z).max(axis=-1, keepdims=True)
        z = np.moveaxis(z / np.where(size > 0, size, 1), 0, 1)
        w = self._weights[:, None]
        centre = (w * z).sum(axis=-1, keepdims=True)
        self._z = z - centre
        gram = (w * self._z) @ self._z.swapaxes(1, 2) + _RIDGE * np.eye(len(controls))
        self._slopes = np.linalg.solve(gram, w * self._z)
        self._influence = self._weights - (centre * self._slopes).sum(axis=1)
        self._freedom = self._count - 1 - (size[..., 0] > 0).sum(axis=0)

    def at_zero(self, values: np.ndarray) -> Estimate:
        weights, influence = self._weights, self._influence
        values = np.where(weights > 0, values, 0)
        mean = (weights * values).sum(axis=-1)
        centred = np.moveaxis(values - mean[..., None], 0, 1)
        fitted = centred @ self._slopes.swapaxes(1, 2) @ self._z
        centred, residuals = np.moveaxis(centred, 1, 0), np.moveaxis(centred - fitted, 1, 0) ** 2
        # The larger of the errors for equal and for unequal scatter: few paths can fool either.
        variance = np.maximum(
            (influence**2).sum(axis=-1) * (weights * residuals).sum(axis=-1),
            (influence**2 * residuals).sum(axis=-1),
        )
        value = mean + (influence * centred).sum(axis=-1)
        return Estimate(value, _error(variance, self._count, self._freedom), self._freedom)


def _normalised(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(total > 0, total, 1), (weights > 0).sum(axis=-1)


def _error(variance: np.ndarray, count: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return np.where(freedom > 0, np.sqrt(variance * count / np.maximum(freedom, 1)), np.inf)
