"""Whether each state has become stationary, by comparing two windows as Geweke (1992) does."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from sweeps.classify.noise import estimates
from sweeps.classify.noise.estimates import PathSet, StateSet, average, highest, share
from sweeps.classify.thresholds import ROUNDING, ZERO_SHARE
from sweeps.integrate.noise.rounds import PathWindow

MAX_POOLED_SHIFT = 0.02  # of the spread, or of a rate: less is no change, however sharply known
# An average can hold while paths drift apart, so each must also agree with itself.
MIN_STEADY_SHARE = 0.75  # of the paths that must, since any one may have a rare excursion
MAX_PATH_SHIFT = 0.5  # of a path's spread, a population's mean, or a rate: one path is noisy
MAX_PATH_STD_SHIFT = 0.25  # of its standard deviation, which a run-long diffusion would exceed
MAX_PEAK_RATIO = 30.0  # between windows: a population whose peaks move more is going elsewhere
MAX_STRAY_SHARE = 0.001  # of the paths that may go elsewhere: none, unless there are very many
NEAR_BOUNDARY = 1e-3  # relative distance within which zero, or the noise's centre, governs a state


class CellFacts(NamedTuple):
    """What is known of a cell, besides its windows."""

    population: StateSet
    present: StateSet  # the populations that started positive
    log: StateSet  # the states that are integrated as logarithms
    log_peak: Float[Array, " states"]  # of the largest magnitude on any path so far
    zero_rate: estimates.Number  # a growth rate below this is too small to have a sign
    tally: StateSet | None = None


def has_no_trend(now: PathWindow, group: PathSet, facts: CellFacts) -> StateSet:
    """Whether a state neither rises nor falls, on average over the paths."""
    # The first shows a small trend in a well-regulated state, the second one hidden by noise.
    averages = average(jnp.stack([now.change, now.change - now.noise, jnp.abs(now.mean)]), group)
    rounding = ROUNDING * jnp.where(facts.log, 1, averages.value[2])
    flat = jnp.abs(averages.value) <= averages.margin(estimates.AGREEMENT_ERRORS) + rounding
    return flat[0] & flat[1]


def holds_level(before: PathWindow, now: PathWindow, group: PathSet, facts: CellFacts) -> StateSet:
    """Whether a state has stopped rising or falling, on average and path by path."""
    population, std = facts.population[:, None], jnp.sqrt(now.variance)
    allowed = MAX_PATH_SHIFT * jnp.where(population, jnp.minimum(std, now.mean), std)
    steady = jnp.abs(now.mean - before.mean) <= allowed + ROUNDING * jnp.abs(now.mean)
    far_below_all_dips = np.log(NEAR_BOUNDARY) - highest(-before.log_low, group)[:, None]
    peak_moved = jnp.abs(now.log_high - before.log_high) > np.log(MAX_PEAK_RATIO)
    strays = population & ((now.log_final < far_below_all_dips) | peak_moved)
    holds = (share(steady, group) >= MIN_STEADY_SHARE) & (share(strays, group) <= MAX_STRAY_SHARE)
    return holds & has_no_trend(now, group, facts)


def holds_spread(before: PathWindow, now: PathWindow, group: PathSet) -> StateSet:
    """Whether most paths fluctuate as widely as they did, and differ in that no more than before.

    Paths that mix grow alike over a longer window. On neutral cycles they diffuse apart, however
    weak the noise. That doubles their scatter, which is 3.6 standard errors on 64 paths.
    """
    std, slack = jnp.sqrt(jnp.stack([before.variance, now.variance])), ROUNDING * jnp.abs(now.mean)
    steady = jnp.abs(std[1] - std[0]) <= MAX_PATH_STD_SHIFT * std[1] + slack
    scatter = (std - average(std, group).value[..., None]) ** 2
    dispersal = average(scatter[1] - scatter[0] - slack**2, group)
    together = dispersal.value <= estimates.LIKELY_ERRORS * dispersal.error
    return (share(steady, group) >= MIN_STEADY_SHARE) & together


def same_moments(early: estimates.Moments, late: estimates.Moments) -> tuple[StateSet, StateSet]:
    """Whether the means of two windows agree, and their variances, which shift twice as much."""
    std, rounding = jnp.sqrt(late.variance.value), ROUNDING * jnp.abs(late.mean.value)
    return (
        early.mean.agrees(late.mean, MAX_POOLED_SHIFT * std + rounding),
        early.variance.agrees(late.variance, 2 * MAX_POOLED_SHIFT * std**2 + rounding**2),
    )


def tally_drift(before: PathWindow, now: PathWindow, group: PathSet, facts: CellFacts) -> Array:
    """The rate of each tally that gains significantly and as fast as before, and otherwise 0."""
    if facts.tally is None:
        return jnp.zeros(len(now.mean))
    early, late = (average(each.per_time(each.change), group) for each in (before, now))
    significant = jnp.abs(late.value) > late.margin(estimates.SIGN_ERRORS)
    steady = early.agrees(late, MAX_POOLED_SHIFT * jnp.abs(late.value))
    return jnp.where(facts.tally & significant & steady, late.value, 0)


def has_collapsed(
    before: PathWindow, now: PathWindow, group: PathSet, facts: CellFacts
) -> StateSet:
    """Whether a signed state has fallen onto zero, where its noise vanishes."""
    early, late = highest(before.log_high, group), highest(now.log_high, group)
    return ~facts.population & (late <= early) & (late <= facts.log_peak + np.log(ZERO_SHARE))
