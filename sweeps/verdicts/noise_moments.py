"""Stationary moments and growth rates from a window, and whether two windows agree.

Windows here are split by cell. Results are (states, cells).
"""

from typing import NamedTuple

import numpy as np

from sweeps.verdicts import noise_thresholds as limits
from sweeps.verdicts.noise_estimates import Estimate, Regression, average, share
from sweeps.verdicts.noise_windows import Window

_SPARE_PATHS = 6  # a regression needs these, and two for each control


class Facts(NamedTuple):
    """What is known of each state of each cell, besides its windows."""

    population: np.ndarray
    log: np.ndarray
    peak: np.ndarray  # the highest level of any path so far
    no_growth: np.ndarray  # (cells,): a rate too small to have a sign


class Moments(NamedTuple):
    """The long-run behaviour of a group of paths."""

    mean: Estimate
    variance: Estimate
    growth: Estimate  # per head, with the fading populations at zero


def moments(window: Window, group: np.ndarray, fading: np.ndarray, facts: Facts) -> Moments:
    """Estimate them, with the `fading` populations on their way to zero.

    In the long run the drift of a state that stays averages to zero, and so does the density of
    one that fades. What the paths show of either is chance or transient, and is regressed out. For
    Lotka-Volterra equations this leaves no error in the means and growth rates.
    """
    weights = window.time * group
    mean = average(window.mean, weights)
    squares = window.variance + (window.mean - mean.value[..., None]) ** 2
    variance = average(squares, weights)

    top = np.where(group, window.top, -np.inf).max(axis=-1)
    matters = fading & (top > facts.peak + np.log(limits.NO_EFFECT))
    moves = ~fading & (variance.value > (limits.ROUNDING * mean.value) ** 2)
    moves &= group.sum(axis=-1) >= _SPARE_PATHS + 2 * (moves | matters).sum(axis=0)
    controls = np.where(moves[..., None], window.per_time(window.drift), 0)
    fit = Regression(np.where(matters[..., None], window.mean, controls), weights)

    better = mean.or_better(fit.at_zero(window.mean))
    squares = window.variance + (window.mean - better.value[..., None]) ** 2
    fitted = fit.at_zero(squares)
    fitted = fitted._replace(error=np.where(fitted.value > 0, fitted.error, np.inf))
    variance = average(squares, weights).or_better(fitted)
    return Moments(better, variance, fit.at_zero(window.per_time(window.growth)))


def has_no_trend(now: Window, group: np.ndarray, facts: Facts) -> np.ndarray:
    """Whether a state neither rises nor falls, on average over the paths."""
    rounding = np.where(facts.log, limits.ROUNDING, average(_slack(now), group).value)
    holds = np.ones_like(facts.log)
    # The first shows a small trend in a well-regulated state, the second one hidden by noise.
    for change in (now.change, now.change - now.noise):
        trend = average(change, group)
        holds &= np.abs(trend.value) <= trend.margin(limits.COMPATIBLE) + rounding
    return holds


def holds_level(before: Window, now: Window, group: np.ndarray, facts: Facts) -> np.ndarray:
    """Whether a state has stopped rising or falling, on average and path by path."""
    slack, holds = _slack(now), has_no_trend(now, group, facts)
    population = facts.population[..., None]
    spread = np.sqrt(now.variance)
    allowed = limits.LEVEL_SHIFT * np.where(population, np.minimum(spread, now.mean), spread)
    holds &= share(np.abs(now.mean - before.mean) <= allowed + slack, group) >= limits.MOST

    lowest = np.where(group, before.bottom, np.inf).min(axis=-1, keepdims=True)
    sinks = now.final < lowest + np.log(limits.RARE)
    strays = population & (sinks | (np.abs(now.top - before.top) > np.log(limits.PEAK_SHIFT)))
    return holds & (share(strays, group) <= limits.STRAYS)


def holds_spread(before: Window, now: Window, group: np.ndarray) -> np.ndarray:
    """Whether most paths fluctuate as widely as they did."""
    then, spread = np.sqrt(before.variance), np.sqrt(now.variance)
    alike = np.abs(spread - then) <= limits.SPREAD_SHIFT * spread + _slack(now)
    return share(alike, group) >= limits.MOST


def has_collapsed(before: Window, now: Window, group: np.ndarray, facts: Facts) -> np.ndarray:
    """Whether a signed state has fallen onto zero, where its noise vanishes."""
    then, top = (np.where(group, window.top, -np.inf).max(axis=-1) for window in (before, now))
    return ~facts.population & (top <= then) & (top <= facts.peak + np.log(limits.COLLAPSED))


def agree(then: Estimate, now: Estimate, tolerance: np.ndarray) -> np.ndarray:
    """Whether two estimates differ by no more than their errors and a tolerance allow."""
    margin = np.hypot(then.margin(limits.COMPATIBLE), now.margin(limits.COMPATIBLE))
    return np.abs(now.value - then.value) <= margin + tolerance


def _slack(window: Window) -> np.ndarray:
    return limits.ROUNDING * np.abs(window.mean)
