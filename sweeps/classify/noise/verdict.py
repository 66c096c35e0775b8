"""From the evidence on a noisy cell to its label and numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import choose, fence
from sweeps.classify.noise.estimates import NO_CHANGE, SIGN_ERRORS, Flag, StateSet, highest, total
from sweeps.classify.noise.evidence import MIN_GROUP_SIZE, GrowthProbe, NoiseEvidence, assess
from sweeps.classify.noise.fates import Fates, Losses, horizon, sort_paths
from sweeps.classify.noise.stationarity import CellFacts
from sweeps.classify.verdicts import Verdict
from sweeps.integrate.noise.stepping import PathStatus
from sweeps.integrate.noise.window import PathWindow
from sweeps.labels import Label, Reason

MIN_MAJORITY_ERRORS = 2.0  # by which a share must exceed a half: an even split does once in 40


class RunLength(NamedTuple):
    """How far a cell's run has got."""

    times: Array  # that the paths have reached
    min_window: Array  # the time that a window must span to count
    overdue: Flag  # a label no longer waits for the goals of precision
    exhausted: Flag  # the step limit has been reached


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
    evidence = assess(before, now, fates, facts, probe)
    running, num_paths = now.status == PathStatus.RUNNING, len(now.status)
    lost = fates.lost | (evidence.lost & fates.suspect)[:, None] & running
    loss_share = total((lost & facts.present[:, None]).any(axis=0)) / num_paths
    status_share = total(now.status == np.array(list(PathStatus))[:, None]) / num_paths
    majority = 0.5 + MIN_MAJORITY_ERRORS * 0.5 / np.sqrt(num_paths)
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


def _statistics(now: PathWindow, fates: Fates, evidence: NoiseEvidence) -> dict[str, Array]:
    """The statistics of the main group, and NaN where they have not settled."""
    (mean, variance, growth), drift = evidence.moments, evidence.tally_drift
    std = jnp.where(evidence.at_centre, 0, jnp.sqrt(variance.value))
    rounding = NO_CHANGE * jnp.abs(mean.value)
    gone, has_rate = evidence.lost | evidence.absorbed, evidence.lost | evidence.unsure
    std_error = jnp.where(std > 0, jnp.maximum(variance.error / (2 * std), rounding), 0)
    growth_error = jnp.maximum(growth.error, NO_CHANGE * jnp.abs(growth.value))

    def if_steady(values: Array, if_drifting: Array | float = np.nan) -> Array:
        values = jnp.where(gone, 0, jnp.where(drift != 0, if_drifting, values))
        return jnp.where(evidence.steady, values, np.nan)

    return {
        "state_mean": if_steady(mean.value, drift * np.inf),
        "state_min": if_steady(-highest(-now.low, fates.group), drift * np.inf),
        "state_max": if_steady(highest(now.high, fates.group), drift * np.inf),
        "state_mean_error": if_steady(jnp.maximum(mean.error, rounding)),
        "state_std": if_steady(std),
        "state_std_error": if_steady(std_error),
        "growth_rate": jnp.where(has_rate, growth.value, np.nan),
        "growth_rate_error": jnp.where(has_rate, growth_error, np.nan),
        "lyapunov": jnp.where(evidence.at_centre, evidence.exponent.value, np.nan),
        "lyapunov_error": jnp.where(evidence.at_centre, evidence.exponent.error, np.nan),
    }
