"""Stationary moments and growth rates, from time averages with control variates.

In the long run the drift of a state that stays averages to zero (Dynkin's formula; Henderson and
Glynn, 2002), and so does the density of one that fades. What the paths show of either is chance or
transient, and is regressed out. For Lotka-Volterra equations this leaves no error in the means and
growth rates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.classify.noise import estimates
from sweeps.classify.noise.estimates import NO_CHANGE, PathEstimate, PathSet, StateSet, average
from sweeps.integrate.noise.window import PathWindow

MIN_CONTROL_DENSITY = 1e-20  # of its highest ever: a population below this moves no digit
# A regression needs these paths, and more for each control, for its residuals to give an error.
MIN_REGRESSION_PATHS, PATHS_PER_CONTROL = 6, 2


class Moments(NamedTuple):
    """The long-run behaviour of each state on a group of paths."""

    mean: PathEstimate
    variance: PathEstimate
    growth: PathEstimate  # per head, with the fading populations at zero


def moments(window: PathWindow, group: PathSet, fading: StateSet, log_peak: Array) -> Moments:
    """The moments over one window. `log_peak` is that of each state's largest magnitude ever."""
    weights = window.time * group
    centre = average(window.mean, weights).value
    squares = window.variance + (window.mean - centre[:, None]) ** 2
    values = jnp.stack([window.mean, squares, window.per_time(window.growth)])
    plain = average(values, weights)

    log_high = estimates.highest(window.log_high, group)
    by_density = fading & (log_high > log_peak + np.log(MIN_CONTROL_DENSITY))
    by_drift = ~fading & (plain.value[1] > (NO_CHANGE * centre) ** 2)
    min_paths = MIN_REGRESSION_PATHS + PATHS_PER_CONTROL * (by_drift | by_density).sum()
    by_drift &= estimates.total(group) >= min_paths
    drifts = jnp.where(by_drift[:, None], window.per_time(window.drift), 0)
    controls = jnp.where(by_density[:, None], window.mean, drifts)
    fit = estimates.controlled_average(values, controls, weights)

    mean = plain.row(0).or_better(fit.row(0))
    shift = (mean.value - centre) ** 2  # the squares are to be about the better mean
    fitted = fit.value[1] - shift
    plain_variance = plain.row(1)._replace(value=plain.value[1] + shift)
    fit_variance = PathEstimate(fitted, jnp.where(fitted > 0, fit.error[1], jnp.inf), fit.dof[1])
    return Moments(mean, plain_variance.or_better(fit_variance), growth=fit.row(2))
