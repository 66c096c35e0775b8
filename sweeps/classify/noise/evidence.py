"""The criteria together: whether a cell's main group of paths has settled, and who survives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import fence
from sweeps.cells import Settings
from sweeps.classify.noise import estimates, invasion, stationarity
from sweeps.classify.noise.estimates import NO_CHANGE, Flag, PathEstimate, StateSet, average
from sweeps.classify.noise.fates import Fates
from sweeps.classify.noise.moments import Moments, moments
from sweeps.classify.noise.stationarity import NEAR_BOUNDARY, CellFacts
from sweeps.integrate.noise.window import PathWindow

GrowthProbe = Callable[[StateSet], invasion.PerCapita]  # `invasion.per_capita` at the paths' ends

MIN_GROUP_SIZE = 4  # paths that share a fate, for their scatter to give an error
# The relative standard errors that a cell aims at with the default paths. More paths tighten them.
MEAN_GOAL, STD_GOAL, GROWTH_GOAL = 0.005, 0.025, 0.01


class NoiseEvidence(NamedTuple):
    """What two windows show about the main group of paths."""

    moments: Moments
    exponent: PathEstimate  # the Lyapunov exponent of the distance from the noise's centre
    growth_at_zero: PathEstimate  # the drift per head of a population that was absorbed
    absorbed: StateSet
    fading: StateSet  # the populations that may be on their way to zero
    lost: StateSet  # those of them that certainly are
    unsure: StateSet  # those whose growth rate is within its error bar of zero
    at_centre: Flag  # the paths are falling onto the noise's centre
    steady: Flag  # every state is lost or stationary
    precise: Flag  # the standard errors meet their goals
    no_trend: Flag  # on average over the paths, nothing has a trend but what is lost
    tally_drift: Array  # the rate of each tally that keeps growing


def assess(
    before: PathWindow, now: PathWindow, fates: Fates, facts: CellFacts, probe: GrowthProbe
) -> NoiseEvidence:
    """Apply the criteria to the last two windows of a cell's main group."""
    group, absorbed = fates.group, fates.on_whole_group(fates.zero)
    fading = (fates.suspect | fates.on_whole_group(fates.lost)) & ~absorbed
    tally_drift = stationarity.tally_drift(before, now, group, facts)
    if facts.tally is not None:  # its drift need not average to zero, and so is no control variate
        before, now = (w._replace(drift=w.drift * ~facts.tally[:, None]) for w in (before, now))
    early, late, recovers = _moments_and_recovery(before, now, fates, fading, facts)
    fading &= ~recovers
    rates = probe(fading | absorbed & (facts.log_peak > -np.inf))
    lost = fence(fading & invasion.declines(now, group, early.growth, late.growth, rates, facts))

    same_mean, same_variance = stationarity.same_moments(early, late)
    same_level = same_mean & stationarity.holds_level(before, now, group, facts)
    same_spread = same_variance & stationarity.holds_spread(before, now, group)
    # The bursts of a population that only just persists take far longer to average out.
    stationary = same_level & (same_spread | recovers.any()) | recovers & (late.mean.value > 0)
    exempt = absorbed | (tally_drift != 0) | stationarity.has_collapsed(before, now, group, facts)
    steady = (exempt | jnp.where(fading, lost, stationary)).all()

    exponent = average(now.per_time(now.stretch), now.time * group)
    near_centre = fates.on_whole_group((now.distance < NEAR_BOUNDARY) & (now.distance > 0))
    at_centre = near_centre & (exponent.value + exponent.margin(estimates.SIGN_ERRORS) < 0)
    enough_paths = estimates.total(group) >= MIN_GROUP_SIZE
    no_trend = same_mean & stationarity.has_no_trend(now, group, facts)
    return NoiseEvidence(
        moments=late,
        exponent=exponent,
        growth_at_zero=average(rates[1], group),
        absorbed=absorbed,
        fading=fading,
        lost=lost,
        unsure=fading & ~invasion.has_sign(late.growth, facts),
        at_centre=at_centre,
        steady=fence(jnp.where(near_centre, at_centre, steady) & enough_paths),
        precise=at_centre | (exempt | _meets_goals(late, fading, facts, len(group))).all(),
        no_trend=(absorbed | (tally_drift != 0) | jnp.where(fading, lost, no_trend)).all(),
        tally_drift=tally_drift,
    )


def _moments_and_recovery(
    before: PathWindow, now: PathWindow, fates: Fates, fading: StateSet, facts: CellFacts
) -> tuple[Moments, Moments, StateSet]:
    """The moments of both windows, and the population, if any, that is not fading after all."""
    n = len(fading)
    hypotheses = fading & ~np.eye(n + 1, n, dtype=bool)  # row i: state i persists; row n: none does

    def by_hypothesis(window: PathWindow) -> Moments:
        return jax.vmap(lambda row: moments(window, fates.group, row, facts.log_peak))(hypotheses)

    both = jax.vmap(by_hypothesis)(jax.tree.map(lambda *pair: jnp.stack(pair), before, now))
    growth = both.growth.row(1)  # in the later window
    dominant = ((growth.value < 0) | ~hypotheses).all(axis=1)[:n]
    recovers = invasion.recovers(now, fates.group, fates.suspect, growth.row(n), dominant, facts)
    accepted = jnp.where(recovers, np.arange(n), n).min()
    chosen = fence(jnp.array(both)[:, :, :, accepted])  # (moments, estimate's fields, windows, n)
    early, late = (Moments(*(PathEstimate(*each) for each in chosen[:, :, k])) for k in range(2))
    return early, late, recovers


def _meets_goals(late: Moments, fading: StateSet, facts: CellFacts, num_paths: int) -> StateSet:
    (mean, variance, growth), scale = late, np.sqrt(Settings.paths / num_paths)
    size = jnp.abs(mean.value)
    # The relative error of a variance is twice that of its root.
    precise = variance.error <= 2 * scale * STD_GOAL * variance.value + (NO_CHANGE * size) ** 2
    size = jnp.where(facts.population, size, jnp.maximum(size, jnp.sqrt(variance.value)))
    precise &= mean.error <= scale * MEAN_GOAL * size
    return jnp.where(fading, growth.error <= -scale * GROWTH_GOAL * growth.value, precise)
