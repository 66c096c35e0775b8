"""Cycles by waiting: the returns to an anchor are regular, near, and no longer drifting."""

import numpy as np

from sweeps.labels import Reason
from sweeps.stepping import ring
from sweeps.stepping.advance import Report
from sweeps.stepping.lanes import take
from sweeps.stepping.observers import NOISE
from sweeps.stepping.system import System
from sweeps.verdicts import orbits, roots
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.window import Track, Window, orders, section_at


def judge(system: System, window: Window, ledger: Ledger) -> None:
    """Settle the cells whose whole window lay on one closed orbit."""
    track, before, returns = window.track, window.before, window.report.returns
    waiting = ledger.is_open(track.index)
    if system.shoots:
        waiting &= ledger.spent(track.index) >= limits.PATIENCE
    if not waiting.any():
        return
    noise = NOISE * before.setup.rtol * np.maximum(returns.reach, 1)
    regular = is_regular(window)
    regular &= (returns.count >= limits.LEAST_RETURNS) | (returns.worst <= noise / NOISE)
    still = system.stepper.forced & (returns.reach <= noise) & (before.reach <= limits.SMALL_ORBIT)
    still &= noise <= NOISE * limits.STILL
    allowed = np.where(still, noise, limits.CLOSED * returns.reach)
    closed = waiting & regular & (returns.worst <= allowed)
    closed &= returns.worst <= np.maximum(limits.DRIFT_FALL * track.memory.drift, noise)
    closed &= np.isfinite(track.memory.drift) & (still | (returns.reach >= NOISE * noise))
    if system.delayed:
        closed &= window.duration >= system.stepper.delays(track.setup).max(axis=0)

    # Distances hardly see a rare population, so each is looked at by itself.
    present = (track.peak > 0) | ~system.populations
    change = track.slope * (returns.t - before.anchor[0])
    steady = np.abs(track.slope - before.slope) <= -limits.STEADY_DECLINE * track.slope
    lost = system.populations & present & steady & (change < -1)
    kept = ~system.populations | ~present | (np.abs(change) <= np.maximum(allowed, limits.CLOSED))
    closed &= (lost | kept).all(axis=0)
    if closed.any():
        closed &= roots.can_vanish(system, track.setup, window.u, lost)
        period = (returns.t - before.anchor[0]) / returns.count
        found = track, period, present & ~lost, lost, still, allowed, window.report.steps
        _survey(system, ledger, *take(found, closed))

    track.memory.drift[:] = np.where(regular, returns.worst, np.inf)
    exact = (returns.count >= 2) & (returns.best <= limits.CLOSED / 10 * returns.reach) & ~regular
    closeness = np.where(exact, limits.CLOSED, limits.LEAST_CLOSENESS)
    track.memory.closeness[waiting] = closeness[waiting]


def is_regular(window: Window) -> np.ndarray:
    """Whether the returns came evenly, up to the end of the window."""
    returns = window.report.returns
    longest = np.maximum(returns.longest, window.track.lane.t - returns.t)
    return (returns.count > 0) & (longest <= limits.REGULAR * returns.shortest)


def _survey(
    system: System,
    ledger: Ledger,
    track: Track,
    period: np.ndarray,
    survives: np.ndarray,
    lost: np.ndarray,
    still: np.ndarray,
    allowed: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Measure one more period, and record it if the whole history closes."""
    if not len(period):
        return
    end = track.lane.t + period
    section = section_at(track.anchor, track.weight, 0.0)
    report = system.advance(track.lane, track.setup, section, orders(steps, end))
    ledger.spend(track.index, report.steps)
    closed = report.lane.t >= end
    if system.delayed:
        closed &= _history_gap(system, track, report, survives) <= allowed * limits.HISTORY_SLACK
    found = orbits.cycle(report.extent, period, track.setup, survives, still)
    found["growth_rate"] = np.where(lost, track.slope, np.nan)
    ledger.settle(
        track.index[closed],
        reason=Reason.RETURNS_CONVERGED,
        lyapunov=np.nan if system.stepper.forced else 0.0,
        **take(found, closed),
    )


def _history_gap(system: System, track: Track, report: Report, survives: np.ndarray) -> np.ndarray:
    """The greatest distance between the history and itself one period on."""
    assert track.lane.ring is not None and report.lane.ring is not None
    longest = system.stepper.delays(track.setup).max(axis=0)
    gaps = []
    for share in np.linspace(0, 1, limits.HISTORY_POINTS, endpoint=False):
        then = ring.recall(track.lane.ring, track.lane.t - share * longest)
        now = ring.recall(report.lane.ring, report.lane.t - share * longest)
        gaps.append(np.abs(np.where(survives, track.weight * (now - then), 0)).max(axis=0))
    return np.max(gaps, axis=0)
