"""Averages over the paths of a cell, with standard errors.

Paths are independent, so their scatter gives the error, whatever the correlation time.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from sweeps.backend.lanes import choose, fence
from sweeps.numerics.linear import solve

Flag = Bool[Array, ""]
Number = Float[Array, ""]
States = Bool[Array, " states"]  # a set of a cell's states
Paths = Bool[Array, " paths"]  # and of its paths
OnPaths = Float[Array, "*values paths"]

SIGNIFICANT = 4.5  # errors that give a sign: chance does so once in 300,000 looks
COMPATIBLE = 3.0  # errors within which two estimates agree: a miss costs only time
ROUNDING = 1e-9  # a relative change that counts as none
_RIDGE = 1e-12  # keeps a regression on dependent controls solvable


class Estimate(NamedTuple):
    """Values, their standard errors and those errors' degrees of freedom."""

    value: Float[Array, "*values"]
    error: Float[Array, "*values"]
    freedom: Float[Array, "*values"]

    def margin(self, errors: float) -> Array:
        """The half-width, by Student's t, that is as sure as so many errors of a normal value."""
        row = jnp.maximum(self.freedom - 1, 0).astype(int)
        return self.error * jnp.take(_student(errors), row, mode="clip")

    def or_better(self, other: "Estimate") -> "Estimate":
        """Whichever has the smaller error, entry by entry."""
        return choose(other.error < self.error, other, self)

    def row(self, index: int | Array) -> "Estimate":
        return Estimate(*(part[index] for part in self))

    def agrees(self, other: "Estimate", tolerance: Array) -> Array:
        """Whether the two differ by no more than their errors and a tolerance allow."""
        margin = jnp.hypot(self.margin(COMPATIBLE), other.margin(COMPATIBLE))
        return jnp.abs(self.value - other.value) <= margin + tolerance


def total(values: Array) -> Array:
    """The sum over the paths. As a product it is one kernel, where XLA's own sum is three."""
    return values.astype(float) @ fence(jnp.ones(values.shape[-1]))


def highest(values: OnPaths, among: Paths) -> Array:
    """The largest value on some paths."""
    return jnp.where(among, values, -jnp.inf).max(axis=-1)


def share(holds: Bool[Array, "*values paths"], among: Paths) -> Array:
    """The share of the paths `among` on which something holds."""
    return total(holds & among) / jnp.maximum(total(among), 1)


def average(values: OnPaths, weights: Array) -> Estimate:
    """The weighted mean. A weight of zero leaves a path out."""
    weights, count = _normalised(weights)
    mean, centred = _centred(values, weights)
    return _estimate(mean, total((weights * centred) ** 2), count, count - 1)


def controlled(values: OnPaths, controls: OnPaths, weights: Array) -> Estimate:
    """The mean at the point where the controls are zero, by weighted least squares.

    This is the method of control variates (Lavenberg and Welch, 1981). A control that is zero on
    every path is unused.
    """
    weights, count = _normalised(weights)
    size = highest(jnp.abs(controls), weights > 0)
    centre, z = _centred(controls / jnp.where(size > 0, size, 1)[:, None], weights)
    gram = (weights * z) @ z.T + _RIDGE * np.eye(len(z))
    slopes = solve(gram[..., None], (weights * z)[..., None])[..., 0]
    influence = weights - centre @ slopes
    mean, centred = _centred(values, weights)
    residuals = (centred - centred @ slopes.T @ z) ** 2
    # The larger of the errors for equal and for unequal scatter: few paths can fool either.
    variance = jnp.maximum(
        total(influence**2) * total(weights * residuals), total(influence**2 * residuals)
    )
    freedom = count - 1 - (size > 0).sum()
    return _estimate(mean + total(influence * centred), variance, count, freedom)


def _normalised(weights: Array) -> tuple[Array, Number]:
    whole = total(weights)
    return weights / jnp.where(whole > 0, whole, 1), total(weights > 0)


def _centred(values: OnPaths, weights: Array) -> tuple[Array, OnPaths]:
    mean = total(jnp.where(weights > 0, weights * values, 0))
    return mean, jnp.where(weights > 0, values - mean[..., None], 0)


def _estimate(value: Array, variance: Array, count: Number, freedom: Number) -> Estimate:
    error = jnp.where(freedom > 0, jnp.sqrt(variance * count / freedom), jnp.inf)
    return Estimate(value, error, jnp.broadcast_to(freedom, value.shape))


@cache
def _student(errors: float) -> np.ndarray:
    """Quantiles by degrees of freedom. The last serves for more, and errs on the wide side."""
    from scipy.special import ndtr, stdtrit  # slow to import, and only noise needs it

    return stdtrit(np.arange(1, 1025), ndtr(errors))
