"""The criteria together: whether the paths that speak for a cell have settled, and who survives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import fence
from sweeps.classify.noise import estimates, invasion, stationarity
from sweeps.classify.noise.estimates import ROUNDING, Estimate, Flag, States, average
from sweeps.classify.noise.fates import Fates
from sweeps.classify.noise.moments import Moments, moments
from sweeps.classify.noise.stationarity import RARE, Facts
from sweeps.integrate.noise.window import Window

Probe = Callable[[States], invasion.PerCapita]

FEWEST_ALIKE = 4  # paths that share a fate, for their scatter to give an error
# The relative standard errors that a cell aims at. They tighten with more paths than the usual.
MEAN_GOAL, STD_GOAL, GROWTH_GOAL, USUAL_PATHS = 0.005, 0.025, 0.01, 64


class Evidence(NamedTuple):
    """What two windows say."""

    moments: Moments
    exponent: Estimate  # the Lyapunov exponent of the distance from the noise's centre
    at_zero: Estimate  # the drift per head of a population that was absorbed
    absorbed: States
    fading: States  # it may be on its way to zero
    lost: States  # it is
    unsure: States  # its growth rate is within its error bar of zero
    centred: Flag  # the paths are falling onto the noise's centre
    steady: Flag  # every state is lost or stationary
    precise: Flag
    calm: Flag  # on average over the paths, nothing has a trend but what is lost
    drift: Array  # of each tally that keeps growing


def weigh(before: Window, now: Window, fates: Fates, facts: Facts, probe: Probe) -> Evidence:
    """Weigh the last two windows of a cell's group."""
    group, absorbed = fates.group, fates.of_group(fates.zero)
    fading = (fates.suspect | fates.of_group(fates.lost)) & ~absorbed
    drift = stationarity.drift(before, now, group, facts)
    if facts.tally is not None:  # its drift need not average to zero, and so is no control
        before, now = (w._replace(drift=w.drift * ~facts.tally[:, None]) for w in (before, now))
    earlier, found, recovers = _likeliest(before, now, fates, fading, facts)
    fading &= ~recovers
    rates = probe(fading | absorbed & (facts.peak > -np.inf))
    lost = fence(fading & invasion.declines(now, group, earlier.growth, found.growth, rates, facts))

    same_mean, same_variance = stationarity.same_moments(earlier, found)
    stays = same_mean & stationarity.holds_level(before, now, group, facts)
    spread = same_variance & stationarity.holds_spread(before, now, group)
    # The bursts of a population that only just persists take far longer to average out.
    stays = stays & (spread | recovers.any()) | recovers & (found.mean.value > 0)
    at_rest = absorbed | (drift != 0) | stationarity.has_collapsed(before, now, group, facts)
    steady = (at_rest | jnp.where(fading, lost, stays)).all()

    exponent = average(now.per_time(now.stretch), now.time * group)
    near = fates.of_group((now.distance < RARE) & (now.distance > 0))
    centred = near & (exponent.value + exponent.margin(estimates.SIGNIFICANT) < 0)
    calm = same_mean & stationarity.has_no_trend(now, group, facts)
    return Evidence(
        moments=found,
        exponent=exponent,
        at_zero=average(rates[1], group),
        absorbed=absorbed,
        fading=fading,
        lost=lost,
        unsure=fading & ~invasion.has_sign(found.growth, facts),
        centred=centred,
        steady=fence(jnp.where(near, centred, steady) & (estimates.total(group) >= FEWEST_ALIKE)),
        precise=centred | (at_rest | _meets_goals(found, fading, facts, len(group))).all(),
        calm=(absorbed | (drift != 0) | jnp.where(fading, lost, calm)).all(),
        drift=drift,
    )


def _likeliest(
    before: Window, now: Window, fates: Fates, fading: States, facts: Facts
) -> tuple[Moments, Moments, States]:
    """The moments of both windows, and the population, if any, that is not fading after all."""
    n = len(fading)
    cases = fading & ~np.eye(n + 1, n, dtype=bool)  # each state stays in turn, and then none

    def in_each_case(window: Window) -> Moments:
        return jax.vmap(lambda case: moments(window, fates.group, case, facts.peak))(cases)

    both = jax.vmap(in_each_case)(jax.tree.map(lambda *pair: jnp.stack(pair), before, now))
    growth = both.growth.row(1)
    dominant = ((growth.value < 0) | ~cases).all(axis=1)[:n]
    recovers = invasion.recovers(now, fates.group, fates.suspect, growth.row(n), dominant, facts)
    case = jnp.where(recovers, np.arange(n), n).min()
    chosen = fence(jnp.array(both)[:, :, :, case])  # (moments, parts, windows, states)
    earlier, found = (Moments(*(Estimate(*each) for each in chosen[:, :, k])) for k in range(2))
    return earlier, found, recovers


def _meets_goals(found: Moments, fading: States, facts: Facts, paths: int) -> States:
    scale = np.sqrt(USUAL_PATHS / paths)
    size, variance = jnp.abs(found.mean.value), found.variance.value
    sharp = found.variance.error <= 2 * scale * STD_GOAL * variance + (ROUNDING * size) ** 2
    size = jnp.where(facts.population, size, jnp.maximum(size, jnp.sqrt(variance)))
    sharp &= found.mean.error <= scale * MEAN_GOAL * size
    return jnp.where(fading, found.growth.error <= -scale * GROWTH_GOAL * found.growth.value, sharp)
