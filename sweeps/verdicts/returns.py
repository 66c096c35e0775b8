"""Cycles by waiting: the returns to an anchor are regular, near, and no longer drifting."""

import numpy as np

from sweeps.integrate import ring
from sweeps.integrate.advance import Report
from sweeps.integrate.observers import NOISE
from sweeps.integrate.stepper import Lane
from sweeps.integrate.system import System
from sweeps.labels import Reason
from sweeps.numerics.lanes import take
from sweeps.verdicts import orbits, roots
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.window import Track, Window, across, closure, orders, section_at, with_past


def judge(system: System, window: Window, ledger: Ledger) -> None:
    """Settle the cells whose whole window lay on one closed orbit."""
    track, returns = window.track, window.report.returns
    waiting = ledger.is_open(track.index)
    if system.shoots:
        waiting &= ledger.spent(track.index) >= limits.PATIENCE
    if not waiting.any():
        return
    close(system, window, ledger, waiting)
    regular = _has_enough_returns(window)
    track.memory.drift[:] = np.where(regular, returns.worst, np.inf)
    # Some returns are exact and others only near: a longer cycle passes close by itself.
    exact = (returns.count >= 2) & (returns.best <= limits.CLOSED / 10 * returns.reach)
    exact &= ~regular | (10 * returns.count * returns.best <= returns.worst)
    exact |= regular & (track.memory.closeness < limits.LEAST_CLOSENESS)
    closeness = np.where(exact, limits.CLOSED, limits.LEAST_CLOSENESS)
    track.memory.closeness[waiting] = closeness[waiting]


def close(
    system: System, window: Window, ledger: Ledger, chosen: np.ndarray, converged: bool = False
) -> None:
    """Settle the chosen cells whose returns close. Unless `converged`, their drift must fall."""
    track, before, returns = window.track, window.before, window.report.returns
    noise = _noise(window)
    still = system.stepper.forced & (returns.reach <= noise) & (before.reach <= limits.SMALL_ORBIT)
    still &= noise <= NOISE * limits.STILL
    allowed = np.where(still, noise, closure(track.memory.closeness) * returns.reach)
    closed = chosen & _has_enough_returns(window) & (returns.worst <= allowed)
    closed &= returns.longest <= (1 + limits.CLOSED) * returns.shortest
    closed &= still | (returns.reach >= NOISE * noise)
    if not converged:
        closed &= returns.worst <= np.maximum(limits.DRIFT_FALL * track.memory.drift, noise)
        closed &= np.isfinite(track.memory.drift)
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
    if closed.any():
        period = (returns.t - before.anchor[0]) / returns.count
        found = track, period, present & ~lost, lost, still, allowed, window.report.steps
        split = _survey(system, ledger, *take(found, closed))
        track.memory.finer[np.flatnonzero(closed)[split]] = limits.FINER


def is_regular(window: Window) -> np.ndarray:
    """Whether the returns came evenly, up to the end of the window."""
    returns = window.report.returns
    longest = np.maximum(returns.longest, window.track.lane.t - returns.t)
    return (returns.count > 0) & (longest <= limits.REGULAR * returns.shortest)


def _noise(window: Window) -> np.ndarray:
    return NOISE * window.before.setup.rtol * np.maximum(window.report.returns.reach, 1)


def _has_enough_returns(window: Window) -> np.ndarray:
    returns = window.report.returns
    exact = returns.worst <= _noise(window) / NOISE
    return is_regular(window) & ((returns.count >= limits.LEAST_RETURNS) | exact)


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
) -> np.ndarray:
    """Measure one more period, and record it if all of it closes. Returns those that are split."""
    end = track.lane.t + period
    section = section_at(track.anchor, track.weight, 0.0)
    report = system.advance(track.lane, track.setup, section, orders(steps, end))
    ledger.spend(track.index, report.steps)
    closed = report.lane.t >= end
    if system.delayed:
        closed &= _history_gap(system, track, report, survives) <= allowed * limits.HISTORY_SLACK
    # Each doubling splits the orbit by less than the last, and at most phases by far less still.
    loops = orbits.loops(report.extent, survives)
    split = closed & ~still & (loops > 1)
    if split.any():
        gap = _widest_gap(system, ledger, *take((track, report.lane, survives, steps), split))
        split[split] = ~(gap <= (allowed / loops)[split])
    closed &= ~split
    found = orbits.cycle(report.extent, period, track.setup, survives, still)
    found["growth_rate"] = np.where(lost, track.slope, np.nan)
    ledger.settle(
        track.index[closed],
        reason=Reason.RETURNS_CONVERGED,
        lyapunov=np.nan if system.stepper.forced else 0.0,
        **take(found, closed),
    )
    return split


def _widest_gap(
    system: System,
    ledger: Ledger,
    track: Track,
    later: Lane,
    survives: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """The greatest distance, across the flow, between one period of the orbit and the next.

    The second is run at a tighter tolerance, so a cycle that the solver's error made is split too.
    """
    finer = np.clip(limits.TIGHTEST_RTOL, limits.FINER * track.setup.rtol, track.setup.rtol)
    setups = track.setup, track.setup._replace(rtol=finer)
    lanes, stride = [track.lane, later], (later.t - track.lane.t) / limits.PHASES
    section, gaps = section_at(track.anchor, track.weight, 0.0), []
    for _ in range(limits.PHASES):
        for i, lane in enumerate(lanes):
            report = system.advance(lane, setups[i], section, orders(steps, lane.t + stride))
            ledger.spend(track.index, report.steps)
            lanes[i] = report.lane
        (first, flow), (second, _) = (with_past(system, lane, track.setup) for lane in lanes)
        offset, flow = (track.weight * survives * part for part in (second - first, flow))
        if not system.stepper.forced:
            offset = across(flow, offset)
        gaps.append(np.abs(offset).max(axis=(0, 1)))
    return np.max(gaps, axis=0)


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
