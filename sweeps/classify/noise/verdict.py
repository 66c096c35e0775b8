"""A noisy cell's label and numbers, from all the criteria on its main group of paths."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import choose, fence
from sweeps.cells import Settings
from sweeps.classify.noise import estimates, losses, stationarity
from sweeps.classify.noise.estimates import SIGN_ERRORS, Flag, Moments, StateSet, total
from sweeps.classify.noise.losses import Fates, Losses, horizon, sort_paths
from sweeps.classify.noise.stationarity import NEAR_BOUNDARY, CellFacts
from sweeps.classify.thresholds import ROUNDING
from sweeps.classify.verdicts import Verdict
from sweeps.integrate.noise.rounds import PathWindow
from sweeps.integrate.noise.stepping import PathStatus
from sweeps.labels import Label, Reason

GrowthProbe = Callable[[StateSet], losses.PerCapita]  # `losses.per_capita` at the paths' ends

MIN_GROUP_SIZE = 4  # paths that share a fate, for their scatter to give an error
# The relative standard errors that a cell aims at with the default paths. More paths tighten them.
MEAN_GOAL, STD_GOAL, GROWTH_GOAL = 0.005, 0.025, 0.01


class RunLength(NamedTuple):
    """How far a cell's run has got."""

    times: Array  # that the paths have reached
    min_window: Array  # the time that a window must span to count
    overdue: Flag  # a label no longer waits for the goals of precision
    exhausted: Flag  # the step limit has been reached


class NoiseEvidence(NamedTuple):
    """What two windows show about the main group of paths."""

    moments: Moments
    exponent: estimates.PathEstimate  # Lyapunov's, of the distance from the noise's centre
    growth_at_zero: estimates.PathEstimate  # the drift per head of a population that was absorbed
    absorbed: StateSet
    fading: StateSet  # the populations that may be on their way to zero
    lost: StateSet  # those of them that certainly are
    unsure: StateSet  # those whose growth rate is within its error bar of zero
    at_centre: Flag  # the paths are falling onto the noise's centre
    steady: Flag  # every state is lost or stationary
    precise: Flag  # the standard errors meet their goals
    no_trend: Flag  # on average over the paths, nothing has a trend but what is lost
    tally_drift: Array  # the rate of each tally that keeps growing


class Decision(NamedTuple):
    """What is to become of a cell."""

    verdict: Verdict  # the attractor is `MISSING` if there is none yet
    no_trend: Flag  # its averages have settled, if not yet each path
    lingering: StateSet  # lost on every path, with last bursts that only stir the other states


def decide(
    before: PathWindow,
    now: PathWindow,
    crossed: Losses,
    facts: CellFacts,
    run: RunLength,
    probe: GrowthProbe,
) -> Decision:
    """Decide a cell from two windows. `crossed` marks the populations that went through zero."""
    fates = sort_paths(before, now, facts)
    evidence = _assess(before, now, fates, facts, probe)
    running, num_paths = now.status == PathStatus.RUNNING, len(now.status)
    lost = fates.lost | (evidence.lost & fates.suspect)[:, None] & running
    loss_share = total((lost & facts.present[:, None]).any(axis=0)) / num_paths
    status_share = total(now.status == np.array(list(PathStatus))[:, None]) / num_paths
    even_split_error = 0.5 / np.sqrt(num_paths)
    majority = estimates.MAJORITY + estimates.LIKELY_ERRORS * even_split_error
    mostly, running_share = status_share > majority, status_share[PathStatus.RUNNING]
    mixed = ~(mostly[PathStatus.CROSSED] | mostly[PathStatus.DIVERGED])
    mixed &= jnp.maximum(loss_share, running_share - loss_share) <= majority

    steady = evidence.steady & fates.unchanged & fates.on_whole_group(now.time >= run.min_window)
    settled = steady & (evidence.precise | run.overdue)
    stopped, group_size = running_share == 0, total(fates.group)
    # Paths that keep failing can only add to a majority that has failed.
    still_failing = (group_size < MIN_GROUP_SIZE) | ~fates.unchanged
    final = settled | run.exhausted | stopped | run.overdue & still_failing
    on_threshold = evidence.unsure & (evidence.moments.growth.margin(SIGN_ERRORS) < facts.zero_rate)
    on_threshold &= (evidence.lost | ~evidence.fading | on_threshold).all()
    was_present = facts.log_peak > -np.inf
    absorbed = evidence.absorbed & was_present

    cases = [  # the first that holds counts
        (status_share[PathStatus.NOT_FINITE] > 0, Label.UNDECIDED, Reason.NOT_FINITE),
        (status_share[PathStatus.STALLED] > 0, Label.UNDECIDED, Reason.STEP_UNDERFLOW),
        (final & mostly[PathStatus.DIVERGED], Label.DIVERGED, Reason.UNBOUNDED),
        (final & mostly[PathStatus.CROSSED], Label.UNDECIDED, Reason.WENT_NEGATIVE),
        ((settled | stopped) & mixed, Label.UNDECIDED, Reason.MIXED_FATES),
        (settled & (group_size < num_paths), Label.STATIONARY, Reason.MIXED_FATES),
        (settled & evidence.at_centre, Label.STATIONARY, Reason.STABLE_ROOT),
        (settled & absorbed.any(), Label.STATIONARY, Reason.ABSORBED),
        (settled, Label.STATIONARY, Reason.STATISTICS_SETTLED),
        (run.overdue & on_threshold.any(), Label.UNDECIDED, Reason.WITHIN_ERROR_BAR),
        (run.exhausted & evidence.unsure.any(), Label.UNDECIDED, Reason.WITHIN_ERROR_BAR),
        (run.exhausted, Label.UNDECIDED, Reason.STEP_LIMIT),
    ]
    codes = Label.MISSING, Reason.MISSING
    for holds, label, cause in reversed(cases):
        codes = choose(holds, (label, cause), codes)

    attractor, reason = fence(jnp.array(codes, int))
    bounded = attractor != Label.DIVERGED
    numbers = {
        name: jnp.where(bounded & (group_size >= MIN_GROUP_SIZE), values, np.nan)
        for name, values in _statistics(now, fates, evidence).items()
    }
    # A population absorbed in a finite time has the growth rate of its drift alone.
    at_zero = evidence.growth_at_zero
    for name, value in (("growth_rate", at_zero.value), ("growth_rate_error", at_zero.error)):
        numbers[name] = jnp.where(absorbed & bounded, value, numbers[name])
    ends_at_zero = (lost | fates.zero | fates.fallen) & was_present[:, None] | crossed
    verdict = numbers | {
        "attractor": attractor,
        "reason": reason,
        "survives": ~(evidence.lost | evidence.absorbed | (total(fates.zero) == num_paths)),
        "extinction_probability": total(ends_at_zero) / num_paths,
        "exit_probability": status_share[PathStatus.CROSSED],
        "horizon": horizon(run.times, ends_at_zero, running),
    }
    lingering = evidence.lost & evidence.no_trend & (fates.suspect == evidence.lost).all()
    lingering &= (facts.log | ~evidence.lost).all()
    return Decision(verdict, evidence.no_trend | steady, lingering)


def _assess(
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
    lost = fence(fading & losses.declines(now, fates, early, late, rates, facts))

    same_mean, same_variance = stationarity.same_moments(early, late)
    same_level = same_mean & stationarity.holds_level(before, now, group, facts)
    same_spread = same_variance & stationarity.holds_spread(before, now, group)
    # The bursts of a population that only just persists take far longer to average out.
    stationary = same_level & (same_spread | recovers.any()) | recovers & (late.mean.value > 0)
    exempt = absorbed | (tally_drift != 0) | stationarity.has_collapsed(before, now, group, facts)
    steady = (exempt | jnp.where(fading, lost, stationary)).all()

    exponent = estimates.average(now.per_time(now.stretch), now.time * group)
    near_centre = fates.on_whole_group((now.distance < NEAR_BOUNDARY) & (now.distance > 0))
    at_centre = near_centre & (exponent.value + exponent.margin(SIGN_ERRORS) < 0)
    enough_paths = total(group) >= MIN_GROUP_SIZE
    no_trend = same_mean & stationarity.has_no_trend(now, group, facts)
    return NoiseEvidence(
        moments=late,
        exponent=exponent,
        growth_at_zero=estimates.average(rates[1], group),
        absorbed=absorbed,
        fading=fading,
        lost=lost,
        unsure=fading & ~losses.has_sign(late.growth, facts),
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

    def moments_of(window: PathWindow, row: StateSet) -> Moments:
        return estimates.moments(window, fates.group, row, facts.log_peak)

    windows = jax.tree.map(lambda *pair: jnp.stack(pair), before, now)
    both = jax.vmap(jax.vmap(moments_of, (None, 0)), (0, None))(windows, hypotheses)
    growth = both.growth.row(1)  # in the later window
    dominant = ((growth.value < 0) | ~hypotheses).all(axis=1)[:n]
    recovers = losses.recovers(now, fates, growth.row(n), dominant, facts)
    accepted = jnp.where(recovers, np.arange(n), n).min()
    chosen = fence(jnp.array(both)[:, :, :, accepted])  # (moments, estimate's fields, windows, n)
    early, late = (Moments(*map(estimates.PathEstimate._make, chosen[:, :, k])) for k in range(2))
    return early, late, recovers


def _meets_goals(late: Moments, fading: StateSet, facts: CellFacts, num_paths: int) -> StateSet:
    """Whether each state's moments, or a fading one's growth rate, are known precisely enough."""
    (mean, variance, growth), scale = late, np.sqrt(Settings.paths / num_paths)
    size = jnp.abs(mean.value)
    # The relative error of a variance is twice that of its root.
    precise = variance.error <= 2 * scale * STD_GOAL * variance.value + (ROUNDING * size) ** 2
    size = jnp.where(facts.population, size, jnp.maximum(size, jnp.sqrt(variance.value)))
    precise &= mean.error <= scale * MEAN_GOAL * size
    return jnp.where(fading, growth.error <= -scale * GROWTH_GOAL * growth.value, precise)


def _statistics(now: PathWindow, fates: Fates, evidence: NoiseEvidence) -> dict[str, Array]:
    """The statistics of the main group, and NaN where they have not settled."""
    (mean, variance, growth), drift = evidence.moments, evidence.tally_drift
    std = jnp.where(evidence.at_centre, 0, jnp.sqrt(variance.value))
    rounding = ROUNDING * jnp.abs(mean.value)
    gone, has_rate = evidence.lost | evidence.absorbed, evidence.lost | evidence.unsure
    std_error = jnp.where(std > 0, jnp.maximum(variance.error / (2 * std), rounding), 0)
    growth_error = jnp.maximum(growth.error, ROUNDING * jnp.abs(growth.value))

    def if_steady(values: Array, if_drifting: Array | float = np.nan) -> Array:
        values = jnp.where(gone, 0, jnp.where(drift != 0, if_drifting, values))
        return jnp.where(evidence.steady, values, np.nan)

    return {
        "state_mean": if_steady(mean.value, drift * np.inf),
        "state_min": if_steady(-estimates.highest(-now.low, fates.group), drift * np.inf),
        "state_max": if_steady(estimates.highest(now.high, fates.group), drift * np.inf),
        "state_mean_error": if_steady(jnp.maximum(mean.error, rounding)),
        "state_std": if_steady(std),
        "state_std_error": if_steady(std_error),
        "growth_rate": jnp.where(has_rate, growth.value, np.nan),
        "growth_rate_error": jnp.where(has_rate, growth_error, np.nan),
        "lyapunov": jnp.where(evidence.at_centre, evidence.exponent.value, np.nan),
        "lyapunov_error": jnp.where(evidence.at_centre, evidence.exponent.error, np.nan),
    }
