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
from jaxtyping import Float

from sweeps.classify.noise import estimates
from sweeps.classify.noise.estimates import ROUNDING, Estimate, Paths, States, average
from sweeps.integrate.noise.window import Window

NO_EFFECT = 1e-20  # of its highest density ever: a population below this moves no digit
SPARE_PATHS = 6  # a regression needs these, and two for each control


class Moments(NamedTuple):
    """The long-run behaviour of each state on a group of paths."""

    mean: Estimate
    variance: Estimate
    growth: Estimate  # per head, with the fading populations at zero


def moments(window: Window, group: Paths, fading: States, peak: Float[Array, " states"]) -> Moments:
    """Estimate them. `peak` is the highest level that each state has had."""
    weights = window.time * group
    centre = average(window.mean, weights).value
    squares = window.variance + (window.mean - centre[:, None]) ** 2
    values = jnp.stack([window.mean, squares, window.per_time(window.growth)])
    plain = average(values, weights)

    matters = fading & (estimates.highest(window.top, group) > peak + np.log(NO_EFFECT))
    moves = ~fading & (plain.value[1] > (ROUNDING * centre) ** 2)
    moves &= estimates.total(group) >= SPARE_PATHS + 2 * (moves | matters).sum()
    drifts = jnp.where(moves[:, None], window.per_time(window.drift), 0)
    fit = estimates.controlled(values, jnp.where(matters[:, None], window.mean, drifts), weights)

    mean = plain.row(0).or_better(fit.row(0))
    shift = (mean.value - centre) ** 2  # the squares are to be about the better mean
    fitted = fit.value[1] - shift
    variance = Estimate(plain.value[1] + shift, *plain.row(1)[1:]).or_better(
        Estimate(fitted, jnp.where(fitted > 0, fit.error[1], jnp.inf), fit.freedom[1])
    )
    return Moments(mean, variance, fit.row(2))
