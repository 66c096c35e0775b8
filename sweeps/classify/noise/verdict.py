"""From the evidence on a noisy cell to its label and numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweeps.backend.lanes import choose, fence
from sweeps.classify.noise.estimates import (
    ROUNDING,
    SIGNIFICANT,
    Flag,
    OnPaths,
    States,
    highest,
    total,
)
from sweeps.classify.noise.evidence import FEWEST_ALIKE, Evidence, Probe, weigh
from sweeps.classify.noise.fates import Fates, Losses, horizon, sort_paths
from sweeps.classify.noise.stationarity import Facts
from sweeps.integrate.noise.walk import Status
from sweeps.integrate.noise.window import Window
from sweeps.labels import Label, Reason

MAJORITY = 2.0  # standard errors by which the commonest kind of fate must exceed a half


class Patience(NamedTuple):
    """How far a run has got."""

    shortest: Array  # the time that a window must span to count
    waited: Flag  # a label no longer waits for the goals of precision
    last: Flag  # it can go no further


class Ruling(NamedTuple):
    """What is to become of a cell."""

    verdict: dict[str, Array]  # the attractor is `MISSING` if there is none yet
    calm: Flag  # its averages have settled, if not yet each path
    doomed: States  # lost on every path, and its last bursts only stir the rest


def rule(
    before: Window,
    now: Window,
    times: OnPaths,
    crossed: Losses,
    facts: Facts,
    patience: Patience,
    probe: Probe,
) -> Ruling:
    """Rule on a cell whose paths have reached these `times`.

    `crossed` marks the populations that went through zero.
    """
    fates = sort_paths(before, now, facts)
    evidence = weigh(before, now, fates, facts, probe)
    running, paths = now.status == Status.RUNNING, len(now.status)
    lost = fates.lost | (evidence.lost & fates.suspect)[:, None] & running
    lossy = (lost & facts.present[:, None]).any(axis=0)
    ended = total(now.status == np.array(list(Status))[:, None]) / paths
    majority, losses = 0.5 + MAJORITY * 0.5 / np.sqrt(paths), total(lossy) / paths
    clear = ended > majority
    mixed = ~(clear[Status.CROSSED] | clear[Status.DIVERGED])
    mixed &= jnp.maximum(losses, ended[Status.RUNNING] - losses) <= majority

    _, waited, last = patience
    steady = evidence.steady & fates.still & fates.of_group(now.time >= patience.shortest)
    settled = steady & (evidence.precise | waited)
    # Paths that keep failing can only add to a majority that has failed.
    stopped, alike = ended[Status.RUNNING] == 0, total(fates.group)
    failed = settled | last | stopped | waited & ((alike < FEWEST_ALIKE) | ~fates.still)
    on_threshold = evidence.unsure & (evidence.moments.growth.margin(SIGNIFICANT) < facts.no_growth)
    on_threshold &= (evidence.lost | ~evidence.fading | on_threshold).all()
    was_there = facts.peak > -np.inf
    vanished = evidence.absorbed & was_there

    label = Label.MISSING, Reason.MISSING
    for holds, *case in reversed([
        (ended[Status.NOT_FINITE] > 0, Label.UNDECIDED, Reason.NOT_FINITE),
        (ended[Status.STALLED] > 0, Label.UNDECIDED, Reason.STEP_UNDERFLOW),
        (failed & clear[Status.DIVERGED], Label.DIVERGED, Reason.UNBOUNDED),
        (failed & clear[Status.CROSSED], Label.UNDECIDED, Reason.WENT_NEGATIVE),
        ((settled | stopped) & mixed, Label.UNDECIDED, Reason.MIXED_FATES),
        (settled & (alike < paths), Label.STATIONARY, Reason.MIXED_FATES),
        (settled & evidence.centred, Label.STATIONARY, Reason.STABLE_ROOT),
        (settled & vanished.any(), Label.STATIONARY, Reason.ABSORBED),
        (settled, Label.STATIONARY, Reason.STATISTICS_SETTLED),
        (waited & on_threshold.any(), Label.UNDECIDED, Reason.WITHIN_ERROR_BAR),
        (last & evidence.unsure.any(), Label.UNDECIDED, Reason.WITHIN_ERROR_BAR),
        (last, Label.UNDECIDED, Reason.STEP_LIMIT),
    ]):  # fmt: skip
        label = choose(holds, tuple(case), label)

    attractor, reason = fence(jnp.array(label, int))
    bounded = attractor != Label.DIVERGED
    numbers = {
        name: jnp.where(bounded & (alike >= FEWEST_ALIKE), values, np.nan)
        for name, values in _numbers(now, fates, evidence).items()
    }
    # A population absorbed in a finite time has the growth rate of its drift alone.
    for name, rate in zip(("growth_rate", "growth_rate_error"), evidence.at_zero, strict=False):
        numbers[name] = jnp.where(vanished & bounded, rate, numbers[name])
    ends_at_zero = (lost | fates.zero | fates.fallen) & was_there[:, None] | crossed
    verdict = numbers | {
        "attractor": attractor,
        "reason": reason,
        "survives": ~(evidence.lost | evidence.absorbed | (total(fates.zero) == paths)),
        "extinction_probability": total(ends_at_zero) / paths,
        "exit_probability": ended[Status.CROSSED],
        "horizon": horizon(times, ends_at_zero, running),
    }
    doomed = evidence.lost & evidence.calm & (fates.suspect == evidence.lost).all()
    doomed &= (facts.log | ~evidence.lost).all()
    return Ruling(verdict, evidence.calm | steady, doomed)


def _numbers(now: Window, fates: Fates, evidence: Evidence) -> dict[str, Array]:
    """The statistics of the group, and NaN where they have not settled."""
    mean, variance, growth = evidence.moments
    std = jnp.where(evidence.centred, 0, jnp.sqrt(variance.value))
    rounding = ROUNDING * jnp.abs(mean.value)
    of_survivors = {
        "state_mean": mean.value,
        "state_mean_error": jnp.maximum(mean.error, rounding),
        "state_std": std,
        "state_std_error": jnp.where(std > 0, jnp.maximum(variance.error / (2 * std), rounding), 0),
        "state_min": -highest(-now.low, fates.group),
        "state_max": highest(now.high, fates.group),
    }
    endless = dict.fromkeys(("state_mean", "state_min", "state_max"), evidence.drift * np.inf)
    of_survivors = {
        name: jnp.where(evidence.drift != 0, endless.get(name, np.nan), values)
        for name, values in of_survivors.items()
    }
    gone, rated = evidence.lost | evidence.absorbed, evidence.lost | evidence.unsure
    error = jnp.maximum(growth.error, ROUNDING * jnp.abs(growth.value))
    return {
        name: jnp.where(evidence.steady, jnp.where(gone, 0, values), np.nan)
        for name, values in of_survivors.items()
    } | {
        "growth_rate": jnp.where(rated, growth.value, np.nan),
        "growth_rate_error": jnp.where(rated, error, np.nan),
        "lyapunov": jnp.where(evidence.centred, evidence.exponent.value, np.nan),
        "lyapunov_error": jnp.where(evidence.centred, evidence.exponent.error, np.nan),
    }
