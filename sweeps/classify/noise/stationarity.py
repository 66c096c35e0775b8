"""Whether each state has become stationary, by comparing two windows as Geweke (1992) does."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from sweeps.classify.noise import estimates
from sweeps.classify.noise.estimates import ROUNDING, Paths, States, average, highest, share
from sweeps.classify.noise.moments import Moments
from sweeps.integrate.noise.window import Window

AGREEMENT = 0.02  # of the spread, or of a growth rate: less is no change, however sharply known
# An average can hold while paths drift apart, so each must also agree with itself.
MOST = 0.75  # the share of paths that must, since any one may have a rare excursion
LEVEL_SHIFT = 0.5  # of its standard deviation, and for a population of its mean
SPREAD_SHIFT = 0.25  # of its standard deviation, which a run-long diffusion would exceed
PARTING = 2.0  # errors: diffusion doubles the paths' scatter, which is 3.6 errors on 64 paths
PEAK_SHIFT = 30.0  # a factor: a population whose peaks move by more is on its way elsewhere
STRAYS = 0.001  # the share of paths that may be; none, unless there are very many
RARE = 1e-3  # a relative distance within which zero, or the noise's centre, governs a state
GONE = 1e-12  # and one from which chance alone brings no path back


class Facts(NamedTuple):
    """What is known of a cell, besides its windows."""

    population: States
    present: States  # the populations that started positive
    log: States
    peak: Float[Array, " states"]  # the highest level of any path so far
    no_growth: estimates.Number  # a rate too small to have a sign
    tally: States | None = None


def has_no_trend(now: Window, group: Paths, facts: Facts) -> States:
    """Whether a state neither rises nor falls, on average over the paths."""
    # The first shows a small trend in a well-regulated state, the second one hidden by noise.
    found = average(jnp.stack([now.change, now.change - now.noise, jnp.abs(now.mean)]), group)
    rounding = ROUNDING * jnp.where(facts.log, 1, found.value[2])
    flat = jnp.abs(found.value) <= found.margin(estimates.COMPATIBLE) + rounding
    return flat[0] & flat[1]


def holds_level(before: Window, now: Window, group: Paths, facts: Facts) -> States:
    """Whether a state has stopped rising or falling, on average and path by path."""
    population, spread = facts.population[:, None], jnp.sqrt(now.variance)
    allowed = LEVEL_SHIFT * jnp.where(population, jnp.minimum(spread, now.mean), spread)
    alike = jnp.abs(now.mean - before.mean) <= allowed + ROUNDING * jnp.abs(now.mean)
    sinks = now.final < np.log(RARE) - highest(-before.bottom, group)[:, None]
    strays = population & (sinks | (jnp.abs(now.top - before.top) > np.log(PEAK_SHIFT)))
    holds = (share(alike, group) >= MOST) & (share(strays, group) <= STRAYS)
    return holds & has_no_trend(now, group, facts)


def holds_spread(before: Window, now: Window, group: Paths) -> States:
    """Whether most paths fluctuate as widely as they did, and differ in that no more than before.

    Paths that mix grow alike over a longer window. On neutral cycles they diffuse apart, however
    weak the noise.
    """
    both, slack = jnp.sqrt(jnp.stack([before.variance, now.variance])), ROUNDING * jnp.abs(now.mean)
    alike = jnp.abs(both[1] - both[0]) <= SPREAD_SHIFT * both[1] + slack
    apart = (both - average(both, group).value[..., None]) ** 2
    parting = average(apart[1] - apart[0] - slack**2, group)
    return (share(alike, group) >= MOST) & (parting.value <= PARTING * parting.error)


def same_moments(earlier: Moments, found: Moments) -> tuple[States, States]:
    """Whether the means of two windows agree, and whether their variances do."""
    std, rounding = jnp.sqrt(found.variance.value), ROUNDING * jnp.abs(found.mean.value)
    return (
        earlier.mean.agrees(found.mean, AGREEMENT * std + rounding),
        earlier.variance.agrees(found.variance, 2 * AGREEMENT * std**2 + rounding**2),
    )


def drift(before: Window, now: Window, group: Paths, facts: Facts) -> Float[Array, " states"]:
    """The rate of each tally that gains as surely and as fast in both windows, and otherwise 0."""
    if facts.tally is None:
        return jnp.zeros(len(now.mean))
    earlier, found = (average(each.per_time(each.change), group) for each in (before, now))
    sure = jnp.abs(found.value) > found.margin(estimates.SIGNIFICANT)
    steady = earlier.agrees(found, AGREEMENT * jnp.abs(found.value))
    return jnp.where(facts.tally & sure & steady, found.value, 0)


def has_collapsed(before: Window, now: Window, group: Paths, facts: Facts) -> States:
    """Whether a signed state has fallen onto zero, where its noise vanishes."""
    then, top = highest(before.top, group), highest(now.top, group)
    return ~facts.population & (top <= then) & (top <= facts.peak + np.log(GONE))
