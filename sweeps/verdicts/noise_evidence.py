"""Whether the paths that speak for a cell have become stationary, and who survives on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweeps.verdicts import noise_thresholds as limits
from sweeps.verdicts.noise_estimates import Estimate, average, share
from sweeps.verdicts.noise_fates import Fates
from sweeps.verdicts.noise_moments import (
    Facts,
    Moments,
    agree,
    has_collapsed,
    has_no_trend,
    holds_level,
    holds_spread,
    moments,
)
from sweeps.verdicts.noise_windows import Window

PerCapita = Callable[[np.ndarray], np.ndarray]
"""From a (states, cells) mask, each path's drift per head as it is and with those states hidden."""


class Evidence(NamedTuple):
    """What two windows say. Masks are (states, cells) up to `unsure`, and then (cells,)."""

    moments: Moments
    exponent: Estimate  # of the distance from the noise's centre
    absorbed: np.ndarray
    fading: np.ndarray  # it may be on its way to zero
    lost: np.ndarray  # it is
    unsure: np.ndarray  # its growth rate is within its error bar of zero
    centred: np.ndarray  # the paths are falling onto the noise's centre
    steady: np.ndarray  # every state is lost or stationary
    precise: np.ndarray
    lingers: np.ndarray  # nothing has a trend but what is lost, whose last bursts stir the rest


def weigh(
    before: Window, now: Window, fates: Fates, facts: Facts, per_capita: PerCapita
) -> Evidence:
    """Weigh the last two windows of each cell's group."""
    group = fates.group
    absorbed = fates.of_group(fates.zero)
    fading = (fates.suspect | fates.of_group(fates.lost)) & ~absorbed
    found = moments(now, group, fading, facts)
    recovers = _recovers(now, fates, fading, found.growth, facts)
    if recovers.any():
        fading &= ~recovers
        found = moments(now, group, fading, facts)
    earlier = moments(before, group, fading, facts)

    growth = found.growth
    margin = growth.margin(limits.SIGNIFICANT) + facts.no_growth
    lost = fading & (growth.value + margin < 0) & (average(now.growth, group).value < 0)
    lost &= agree(earlier.growth, growth, limits.AGREEMENT * np.abs(growth.value))
    if lost.any():
        as_is, hidden = per_capita(fading)
        lost &= share(hidden - as_is <= -limits.HARMLESS * growth.value[..., None], group) > 0.5

    size, std = np.abs(found.mean.value), np.sqrt(found.variance.value)
    rounding = limits.ROUNDING * size
    same_mean = agree(earlier.mean, found.mean, limits.AGREEMENT * std + rounding)
    stays = same_mean & holds_level(before, now, group, facts)
    spread = holds_spread(before, now, group)
    spread &= agree(earlier.variance, found.variance, 2 * limits.AGREEMENT * std**2 + rounding**2)
    # The bursts of a population that only just persists take far longer to average out.
    stays = stays & (spread | recovers.any(axis=0)) | recovers & (found.mean.value > 0)
    collapsed = has_collapsed(before, now, group, facts)
    steady = (absorbed | collapsed | np.where(fading, lost, stays)).all(axis=0)

    scale = np.sqrt(limits.USUAL_PATHS / group.shape[-1])
    size = np.where(facts.population, size, np.maximum(size, std))
    sharp = found.mean.error <= scale * limits.MEAN_GOAL * size
    sharp &= found.variance.error <= 2 * scale * limits.STD_GOAL * std**2 + rounding**2
    sharp = np.where(fading, growth.error <= -scale * limits.GROWTH_GOAL * growth.value, sharp)
    precise = (absorbed | collapsed | sharp).all(axis=0)

    exponent = average(now.per_time(now.stretch), now.time * group)
    near = fates.of_group((now.distance < limits.CENTRED) & (now.distance > 0))
    centred = near & (exponent.value + exponent.margin(limits.SIGNIFICANT) < 0)
    steady = np.where(near, centred, steady) & (group.sum(axis=-1) >= limits.FEWEST_ALIKE)
    unsure = fading & (np.abs(growth.value) <= margin)
    calm = same_mean & has_no_trend(now, group, facts)
    lingers = lost.any(axis=0) & (absorbed | np.where(fading, lost & facts.log, calm)).all(axis=0)
    precise |= centred
    return Evidence(
        found, exponent, absorbed, fading, lost, unsure, centred, steady, precise, lingers
    )


def _recovers(
    now: Window, fates: Fates, fading: np.ndarray, growth: Estimate, facts: Facts
) -> np.ndarray:
    """The one suspect of a cell that comes and goes, and grows whenever it is rare.

    Where several would, it is the one that holds the others down. If none does, they may be taking
    turns on a heteroclinic cycle, which no average describes.
    """
    group = fates.group
    means = average(now.mean, group)
    scatter = means.error * np.sqrt(group.sum(axis=-1))
    grows = fates.suspect & (growth.value > growth.margin(limits.SIGNIFICANT) + facts.no_growth)
    # One that rises on every path is still on its way up.
    returns = share(now.final < now.top + np.log(limits.RARE), group) >= 1 - limits.MOST
    candidates = grows & (scatter > limits.INTERMITTENT * means.value) & returns
    rivals = grows.sum(axis=0) > 1
    for i in np.flatnonzero((candidates & rivals).any(axis=1)):
        others = fading & (np.arange(len(fading)) != i)[:, None]
        held_down = (moments(now, group, others, facts).growth.value < 0) | ~others
        candidates[i] &= held_down.all(axis=0) | ~rivals
    return candidates & (candidates.sum(axis=0) == 1)
