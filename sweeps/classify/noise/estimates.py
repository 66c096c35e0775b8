"""Averages over the paths of a cell, with standard errors, up to its stationary moments.

Paths are independent, so their scatter gives the error, whatever the correlation time.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import ndtr, stdtrit

from sweeps.backend.lanes import choose, fence
from sweeps.classify.thresholds import RIDGE, ROUNDING
from sweeps.integrate.noise.rounds import PathWindow
from sweeps.numerics.linear import solve

Flag = Bool[Array, ""]
Number = Float[Array, ""]
StateSet = Bool[Array, " states"]
PathSet = Bool[Array, " paths"]
OnPaths = Float[Array, "*values paths"]

SIGN_ERRORS = 4.5  # standard errors that give a sign: chance does so once in 300,000 checks
AGREEMENT_ERRORS = 3.0  # standard errors within which two estimates agree: a miss costs only time
LIKELY_ERRORS = 2.0  # standard errors that make an excess likely: chance gives them once in 40
_MAX_TABULATED_DOF = 1024  # its quantile serves for more, and errs on the wide side
MAJORITY = 0.5  # of the paths: no other group can be as large as one with a greater share
MIN_CONTROL_DENSITY = 1e-20  # of its highest ever: a population below this moves no digit
# A regression needs these paths, and more for each control, for its residuals to give an error.
MIN_REGRESSION_PATHS, PATHS_PER_CONTROL = 6, 2


class PathEstimate(NamedTuple):
    """Values, their standard errors and those errors' degrees of freedom."""

    value: Float[Array, "*values"]
    error: Float[Array, "*values"]
    dof: Float[Array, "*values"]

    def margin(self, errors: float) -> Array:
        """The half-width, by Student's t, that is as sure as so many errors of a normal value."""
        row = jnp.maximum(self.dof - 1, 0).astype(int)
        return self.error * jnp.take(_t_quantiles(errors), row, mode="clip")

    def or_better(self, other: "PathEstimate") -> "PathEstimate":
        """The estimate with the smaller error, entry by entry."""
        return choose(other.error < self.error, other, self)

    def row(self, index: int | Array) -> "PathEstimate":
        return PathEstimate(*(part[index] for part in self))

    def agrees(self, other: "PathEstimate", tolerance: Array) -> Array:
        """Whether the two differ by no more than their errors and a tolerance allow."""
        margin = jnp.hypot(self.margin(AGREEMENT_ERRORS), other.margin(AGREEMENT_ERRORS))
        return jnp.abs(self.value - other.value) <= margin + tolerance


class Moments(NamedTuple):
    """The long-run behaviour of each state on a group of paths."""

    mean: PathEstimate
    variance: PathEstimate
    growth: PathEstimate  # per head, with the fading populations at zero


def total(values: Array) -> Array:
    """The sum over the paths. As a product it is one kernel, where XLA's own sum is three."""
    return values.astype(float) @ fence(jnp.ones(values.shape[-1]))


def highest(values: OnPaths, among: PathSet) -> Array:
    """The largest value on the paths `among`."""
    return jnp.where(among, values, -jnp.inf).max(axis=-1)


def share(holds: Bool[Array, "*values paths"], among: PathSet) -> Array:
    """The share of the paths `among` on which something holds."""
    return total(holds & among) / jnp.maximum(total(among), 1)


def average(values: OnPaths, weights: Array) -> PathEstimate:
    """The weighted mean over the paths. A weight of zero leaves a path out."""
    weights, count = _normalised(weights)
    mean, centred = _centred(values, weights)
    return _estimate(mean, total((weights * centred) ** 2), count, count - 1)


def controlled_average(values: OnPaths, controls: OnPaths, weights: Array) -> PathEstimate:
    """The mean at the point where the controls are zero, by weighted least squares.

    This is the method of control variates (Lavenberg and Welch, 1981). A control that is zero on
    every path is unused.
    """
    weights, count = _normalised(weights)
    size = highest(jnp.abs(controls), weights > 0)
    centre, design = _centred(controls / jnp.where(size > 0, size, 1)[:, None], weights)
    gram = (weights * design) @ design.T + RIDGE * np.eye(len(design))
    slopes = solve(gram[..., None], (weights * design)[..., None])[..., 0]
    influence = weights - centre @ slopes
    mean, centred = _centred(values, weights)
    residuals = (centred - centred @ slopes.T @ design) ** 2
    # The larger of the errors for equal and for unequal scatter: few paths can fool either.
    variance = jnp.maximum(
        total(influence**2) * total(weights * residuals), total(influence**2 * residuals)
    )
    dof = count - 1 - (size > 0).sum()
    return _estimate(mean + total(influence * centred), variance, count, dof)


def moments(window: PathWindow, group: PathSet, fading: StateSet, log_peak: Array) -> Moments:
    """The moments over one window. `log_peak` is that of each state's largest magnitude ever.

    In the long run the drift of a state that stays averages to zero (Dynkin's formula; Henderson
    and Glynn, 2002), and so does the density of one that fades. What the paths show of either is
    chance or transient, and is regressed out. For Lotka-Volterra equations this leaves no error in
    the means and growth rates.
    """
    weights = window.time * group
    centre = average(window.mean, weights).value
    squares = window.variance + (window.mean - centre[:, None]) ** 2
    values = jnp.stack([window.mean, squares, window.per_time(window.growth)])
    plain = average(values, weights)

    log_high = highest(window.log_high, group)
    by_density = fading & (log_high > log_peak + np.log(MIN_CONTROL_DENSITY))
    by_drift = ~fading & (plain.value[1] > (ROUNDING * centre) ** 2)
    min_paths = MIN_REGRESSION_PATHS + PATHS_PER_CONTROL * (by_drift | by_density).sum()
    by_drift &= total(group) >= min_paths
    drifts = jnp.where(by_drift[:, None], window.per_time(window.drift), 0)
    controls = jnp.where(by_density[:, None], window.mean, drifts)
    fit = controlled_average(values, controls, weights)

    mean = plain.row(0).or_better(fit.row(0))
    shift = (mean.value - centre) ** 2  # the squares are to be about the better mean
    fitted = fit.value[1] - shift
    plain_variance = plain.row(1)._replace(value=plain.value[1] + shift)
    fit_variance = PathEstimate(fitted, jnp.where(fitted > 0, fit.error[1], jnp.inf), fit.dof[1])
    return Moments(mean, plain_variance.or_better(fit_variance), growth=fit.row(2))


def _normalised(weights: Array) -> tuple[Array, Number]:
    """The weights scaled to sum to one, and the number of paths that have any."""
    weight_sum = total(weights)
    return weights / jnp.where(weight_sum > 0, weight_sum, 1), total(weights > 0)


def _centred(values: OnPaths, weights: Array) -> tuple[Array, OnPaths]:
    mean = total(jnp.where(weights > 0, weights * values, 0))
    return mean, jnp.where(weights > 0, values - mean[..., None], 0)


def _estimate(value: Array, variance: Array, count: Number, dof: Number) -> PathEstimate:
    error = jnp.where(dof > 0, jnp.sqrt(variance * count / dof), jnp.inf)
    return PathEstimate(value, error, jnp.broadcast_to(dof, value.shape))


@cache
def _t_quantiles(errors: float) -> np.ndarray:
    """The quantiles of Student's t that match a normal one of so many errors, from 1 dof on."""
    return stdtrit(np.arange(1, _MAX_TABULATED_DOF + 1), ndtr(errors))
