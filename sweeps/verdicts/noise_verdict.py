"""The verdict on a noisy cell, from the last two windows of its paths."""

from typing import NamedTuple

import numpy as np

from sweeps.cells import Outcome
from sweeps.integrate.noise.walk import Status
from sweeps.labels import Label, Reason
from sweeps.verdicts import noise_thresholds as limits
from sweeps.verdicts.noise_estimates import average
from sweeps.verdicts.noise_evidence import Evidence, PerCapita, weigh
from sweeps.verdicts.noise_fates import Fates, Kind, kinds, sort_paths
from sweeps.verdicts.noise_moments import Facts
from sweeps.verdicts.noise_windows import Window


class Progress(NamedTuple):
    """How far a run has got."""

    steps: int
    last: bool  # it can go no further
    slow_time: np.ndarray  # per cell: its longest delay or its forcing period
    present: np.ndarray  # (states, cells): the populations that started positive
    crossed: np.ndarray  # (states, cells, paths): those that went through zero


class Ruling(NamedTuple):
    """What is to become of each cell."""

    done: np.ndarray
    outcome: Outcome  # its variables as they stand
    doomed: np.ndarray  # (states, cells): lost on every path, and only holding up the verdict


def judge(
    before: Window, now: Window, facts: Facts, progress: Progress, per_capita: PerCapita
) -> Ruling:
    """Rule on each cell."""
    fates = sort_paths(before, now, facts, progress.present)
    evidence = weigh(before, now, fates, facts, per_capita)
    running = now.status == Status.RUNNING
    lost = fates.lost | (evidence.lost & fates.suspect)[..., None] & running
    shares = kinds(now.status, lost, progress.present)
    clear = shares > 0.5 + limits.MAJORITY * 0.5 / np.sqrt(running.shape[-1])

    shortest = np.where(fates.group, now.time, np.inf).min(axis=-1)
    steady = evidence.steady & fates.still & (shortest >= limits.SLOW_TIMES * progress.slow_time)
    waited = progress.last or progress.steps >= limits.PATIENCE
    settled = steady & (evidence.precise | waited)
    # Paths that keep failing can only add to a majority that has failed.
    stopped = ~running.any(axis=-1)
    thin = fates.group.sum(axis=-1) < limits.FEWEST_ALIKE
    failed = settled | progress.last | stopped | waited & (thin | ~fates.still)
    growth = evidence.moments.growth
    on_threshold = evidence.unsure & (growth.margin(limits.SIGNIFICANT) < facts.no_growth)
    on_threshold &= (evidence.lost | ~evidence.fading | on_threshold).all(axis=0)
    alike = fates.group.all(axis=-1)
    vanished = evidence.absorbed & (facts.peak > -np.inf)
    everywhere = np.ones_like(settled)

    verdicts = [
        ((now.status == Status.NOT_FINITE).any(axis=-1), Label.UNDECIDED, Reason.NOT_FINITE),
        ((now.status == Status.STALLED).any(axis=-1), Label.UNDECIDED, Reason.STEP_UNDERFLOW),
        (failed & clear[Kind.DIVERGED], Label.DIVERGED, Reason.UNBOUNDED),
        (failed & clear[Kind.CROSSED], Label.UNDECIDED, Reason.WENT_NEGATIVE),
        ((settled | stopped) & ~clear.any(axis=0), Label.UNDECIDED, Reason.MIXED_FATES),
        (settled & ~alike, Label.STATIONARY, Reason.MIXED_FATES),
        (settled & evidence.centred, Label.STATIONARY, Reason.STABLE_ROOT),
        (settled & vanished.any(axis=0), Label.STATIONARY, Reason.ABSORBED),
        (settled, Label.STATIONARY, Reason.STATISTICS_SETTLED),
        (waited & on_threshold.any(axis=0), Label.UNDECIDED, Reason.WITHIN_ERROR_BAR),
        (progress.last & evidence.unsure.any(axis=0), Label.UNDECIDED, Reason.WITHIN_ERROR_BAR),
        (progress.last & everywhere, Label.UNDECIDED, Reason.STEP_LIMIT),
    ]  # fmt: skip
    conditions, labels, reasons = zip(*verdicts, strict=True)
    done = np.any(conditions, axis=0)
    attractor = np.select(conditions, labels, Label.MISSING)
    outcome = _numbers(now, fates, evidence, attractor != Label.DIVERGED)
    vanished &= attractor != Label.DIVERGED
    if (vanished & done).any():  # in finite time, so its growth rate is that of its drift alone
        rate = average(per_capita(vanished | evidence.fading)[1], fates.group)
        outcome["growth_rate"] = np.where(vanished, rate.value, outcome["growth_rate"])
        outcome["growth_rate_error"] = np.where(vanished, rate.error, outcome["growth_rate_error"])
    ends_at_zero = (lost | fates.zero) & (facts.peak > -np.inf)[..., None]
    outcome |= {
        "attractor": attractor,
        "reason": np.select(conditions, reasons, Reason.MISSING),
        "survives": ~(evidence.lost | evidence.absorbed | fates.zero.all(axis=-1)),
        "extinction_probability": (ends_at_zero | progress.crossed).mean(axis=-1),
        "exit_probability": shares[Kind.CROSSED],
        "steps": np.full(len(done), progress.steps),
    }
    doomed = evidence.lost & (evidence.lingers & (fates.suspect == evidence.lost).all(axis=0))
    return Ruling(done, outcome, doomed)


def _numbers(now: Window, fates: Fates, evidence: Evidence, bounded: np.ndarray) -> Outcome:
    """The statistics of each cell's group, and NaN where they have not settled."""
    mean, variance, growth = evidence.moments
    std = np.where(evidence.centred, 0, np.sqrt(variance.value))
    rounding = limits.ROUNDING * np.abs(mean.value)
    of_survivors = {
        "state_mean": mean.value,
        "state_mean_error": np.maximum(mean.error, rounding),
        "state_std": std,
        "state_std_error": np.where(std > 0, np.maximum(variance.error / (2 * std), rounding), 0),
        "state_min": np.where(fates.group, now.low, np.inf).min(axis=-1),
        "state_max": np.where(fates.group, now.high, -np.inf).max(axis=-1),
    }
    gone = evidence.lost | evidence.absorbed
    numbers = {
        name: np.where(evidence.steady, np.where(gone, 0, values), np.nan)
        for name, values in of_survivors.items()
    }
    rated = evidence.lost | evidence.unsure
    error = np.maximum(growth.error, limits.ROUNDING * np.abs(growth.value))
    numbers["growth_rate"] = np.where(rated, growth.value, np.nan)
    numbers["growth_rate_error"] = np.where(rated, error, np.nan)
    numbers["lyapunov"] = np.where(evidence.centred, evidence.exponent.value, np.nan)
    numbers["lyapunov_error"] = np.where(evidence.centred, evidence.exponent.error, np.nan)
    known = bounded & (fates.group.sum(axis=-1) >= limits.FEWEST_ALIKE)
    return {name: np.where(known, values, np.nan) for name, values in numbers.items()}
