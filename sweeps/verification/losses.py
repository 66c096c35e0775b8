"""Whether the populations that are said to be lost fall at the stated rates, and no others do."""

from typing import NamedTuple

import numpy as np

from sweeps.reference.orbit import UNDERFLOW
from sweeps.verification.following import Follower
from sweeps.verification.window import OrbitWindow

RARE_SHARE = 1e-3  # of its peak: a population this rare, falling at its stated rate, is lost
GONE_SHARE = 1e-9  # and this rare, one for which no rate is stated; it no longer affects the others
RESEEDED_SHARE = 1e-100  # where one that has underflowed is put back, to be measured
MAX_REFILL_STEPS = 2**13  # in which its past fills again too
RATE_BLOCKS = 8  # for the standard error of a rate on an irregular orbit


class GrowthRates(NamedTuple):
    """Growth rates per head, with their standard errors; NaN where there was nothing to measure."""

    value: np.ndarray
    error: np.ndarray


def is_fading(
    follower: Follower, window: OrbitWindow, earlier: OrbitWindow, share: float
) -> np.ndarray:
    """The populations that are below a share of their largest size, and are not coming back."""
    rare = follower.equations.populations & (window.high <= share * follower.peak)
    stuck_in_rounding = follower.is_blurred & (window.high <= GONE_SHARE * follower.peak)
    return rare & ((window.high <= earlier.high / 2) | stuck_in_rounding)


def growth_rates(
    follower: Follower, window: OrbitWindow, lost: np.ndarray, period: float | None
) -> GrowthRates:
    """Those of the lost populations, over whole periods if the orbit has one."""
    rates = _slopes(window, lost & (window.low > UNDERFLOW), period)
    underflowed = lost & (window.low <= UNDERFLOW) & (follower.peak > 0)
    if underflowed.any():
        seeded = follower.moved(underflowed * (RESEEDED_SHARE * follower.peak - follower.u))
        seeded.advance(MAX_REFILL_STEPS, seeded.t + 2 * follower.longest_delay)
        again = _slopes(seeded.advance(2 * len(window.starts) + 256), underflowed, period, 0.5)
        rates = GrowthRates(*np.where(underflowed, again, rates))
    return GrowthRates(*np.where(follower.is_blurred, np.nan, rates))


def _slopes(
    window: OrbitWindow, chosen: np.ndarray, period: float | None, skipped: float = 0
) -> GrowthRates:
    """Of the logarithms, for as long as they can be represented, after a share that is skipped."""
    rates = GrowthRates(*np.full((2, len(chosen)), np.nan))
    for state in np.flatnonzero(chosen):
        usable = np.cumprod(window.knots[:, state] > 1e10 * UNDERFLOW).sum()
        end = window.starts[max(usable - 1, 0)]
        span = (end - window.start) * (1 - skipped)
        if period is not None:
            span = period * np.floor(span / period)
        if not span > 0:
            continue
        times = np.linspace(end - span, end, 2 if period else RATE_BLOCKS + 1)
        slopes = np.diff(np.log(window.at(times)[:, state])) / np.diff(times)
        rates.value[state] = slopes.mean()
        rates.error[state] = 0 if period else slopes.std(ddof=1) / RATE_BLOCKS**0.5
    return rates
