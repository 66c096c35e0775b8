"""Cells that cannot go on: they diverge, go negative, get stuck, or wander between saddles."""

import numpy as np

from sweeps.integrate.system import System
from sweeps.labels import Label, Reason
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.window import Window


def judge(system: System, window: Window, ledger: Ledger) -> None:
    """Settle the cells that have failed, each with its reason."""
    track, setup = window.track, window.before.setup
    negative = system.populations & (window.low < -setup.rtol * track.peak - limits.TRACE)
    stuck = _is_stuck(system, window)
    start = np.maximum(np.abs(setup.initial).max(axis=0), 1)
    growing = (track.size >= track.peak) & (track.size >= limits.BLOWING_UP * window.before.size)
    diverged = (track.size.max(axis=0) >= limits.HUGE * start) | (stuck & growing.any(axis=0))
    reasons = {
        Reason.WENT_NEGATIVE: negative.any(axis=0),
        Reason.UNBOUNDED: diverged,
        Reason.NOT_FINITE: stuck & ~window.report.finite,
        Reason.STEP_UNDERFLOW: stuck,
        Reason.HETEROCLINIC: _dips_ever_deeper(window),
    }
    for reason, failed in reasons.items():
        if failed.any():
            label = Label.DIVERGED if reason == Reason.UNBOUNDED else Label.UNDECIDED
            ledger.give_up(track.index[failed & ledger.is_open(track.index)], reason, label)


def _is_stuck(system: System, window: Window) -> np.ndarray:
    """Whether time has stood still for some windows. A population that reaches zero is let go."""
    track, count = window.track, window.track.memory.stuck
    still = ~(window.duration > limits.STUCK * track.lane.t)
    count[:] = np.where(still, count + 1, 0)
    if not still.any():
        return still
    # Rare populations that are far from recovering make time long, not steps short.
    count[(window.report.extent.low < limits.DEEP_DIP).any(axis=0) & window.report.finite] *= 0.5
    absorbed = system.populations & ~track.setup.log & still & (window.velocity < 0)
    absorbed &= window.u <= limits.ABSORBED * track.peak
    if absorbed.any():
        rate = system.linearise(np.where(absorbed, 0, window.u), track.setup.params).rate
        absorbed &= rate == 0
        freed = absorbed.any(axis=0)
        track.lane.y[absorbed] = track.peak[absorbed] = track.size[absorbed] = 0
        track.lane.h[freed], count[freed] = np.nan, 0
    return count >= limits.STUCK_WINDOWS


def _dips_ever_deeper(window: Window) -> np.ndarray:
    """Whether a population keeps coming back from dips that are each far deeper than the last."""
    track, memory = window.track, window.track.memory
    low = np.where(track.setup.log, window.report.extent.low, 0)
    record = (low < limits.DEEP_DIP) & (low < limits.DEEPER * memory.depth)
    record &= track.lane.y > low / 2
    memory.depth[record] = low[record]
    memory.dips[record] += 1
    return (memory.dips >= limits.DIPS).any(axis=0)
