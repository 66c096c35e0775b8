"""Chaos and tori, for the cells that have long been neither an equilibrium nor a cycle."""

import numpy as np

from sweeps.integrate import chart
from sweeps.integrate.advance import Report
from sweeps.integrate.observers import NOISE, Extent, Returns
from sweeps.integrate.system import System
from sweeps.labels import Label, Reason
from sweeps.numerics.lanes import take
from sweeps.verdicts import exponent, orbits, roots
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.exponent import Blocks, merged, rate_and_error
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.returns import is_regular
from sweeps.verdicts.window import Track, Window, floor, orders, section_at

_HALVES = (slice(0, limits.BLOCKS // 2), slice(limits.BLOCKS // 2, None))


def judge(system: System, window: Window, ledger: Ledger, due: np.ndarray) -> None:
    """Estimate the exponent of the cells that are due, and settle those that it decides."""
    track, returns = window.track, window.report.returns
    spent = ledger.spent(track.index)
    steps = np.minimum(track.memory.exponent_steps, track.limit - spent)
    rounds = np.maximum(steps // (limits.RENORMALISE * (limits.BLOCKS + 1)), 0)
    due = due & ledger.is_open(track.index) & (spent >= track.memory.next_exponent) & (rounds > 0)
    due &= (returns.count < limits.LEAST_RETURNS) | _are_irregular(returns)
    due &= ~is_regular(window)
    due &= returns.reach >= NOISE**2 * window.before.setup.rtol  # or the solver may be the cause
    if not due.any():
        return
    blocks, taken = exponent.measure(system, take(track, due), rounds[due])
    ledger.spend(track.index[due], taken)
    _weigh(system, take(window, due), blocks, taken, ledger)
    track.memory.next_exponent[due] = ledger.spent(track.index[due]) + taken
    track.memory.exponent_steps[due] *= 2


def _weigh(
    system: System, window: Window, blocks: Blocks, steps: np.ndarray, ledger: Ledger
) -> None:
    track = window.track
    duration = blocks.duration[:, None]
    decline, error = rate_and_error(blocks.change, duration)
    lost = (decline < -limits.SIGNIFICANT * error) & (_quarters(blocks.change) < -1).all(axis=0)
    faded = ~track.setup.log & (blocks.extent.high[-1] <= limits.TRACE)
    present = (track.peak > 0) | ~system.populations
    lost = system.populations & present & (lost | faded)
    survives = present & ~lost
    settled = roots.can_vanish(system, track.setup, window.u, lost)
    settled &= (~survives | _has_no_trend(system, blocks, track)).all(axis=0)

    rate, error = rate_and_error(blocks.growth, blocks.duration)
    chaos = settled & (rate > limits.SIGNIFICANT * error)
    chaos &= (_quarters(blocks.growth) >= limits.CHAOTIC_GROWTH / 4).all(axis=0)
    rise = blocks.highest[_HALVES[1]].max(axis=0) - blocks.highest[_HALVES[0]].max(axis=0)
    torus = settled & ~chaos & (np.abs(rise) <= limits.BOUNDED_GROWTH)
    if not system.stepper.forced:  # on a cycle, however long, all that lasts is a shift along it
        torus &= np.median(blocks.sine[_HALVES[1]], axis=0) >= limits.ACROSS_FLOW
    torus &= ledger.spent(track.index) + 2 * steps <= track.limit
    if torus.any():
        torus[torus] = _winds(system, ledger, *take((window, survives, steps), torus))

    time = blocks.duration.sum(axis=0)
    found = orbits.ranges(merged(blocks.extent), time, track.setup, survives) | {
        "attractor": np.where(chaos, Label.CHAOS, Label.TORUS),
        "reason": np.where(chaos, Reason.POSITIVE_EXPONENT, Reason.ZERO_EXPONENT),
        "lyapunov": rate,
        "lyapunov_error": error,
        "growth_rate": np.where(lost, np.where(np.isnan(decline), track.slope, decline), np.nan),
    }
    ledger.settle(track.index[chaos | torus], **take(found, chaos | torus))


def _quarters(amounts: np.ndarray) -> np.ndarray:
    return amounts.reshape(4, -1, *amounts.shape[1:]).sum(axis=1)


def _has_no_trend(system: System, blocks: Blocks, track: Track) -> np.ndarray:
    """Whether each state has the same range and mean in both halves of the run."""
    halves = [Extent(*(part[half] for part in blocks.extent)) for half in _HALVES]
    (first, first_error), (second, second_error) = (
        rate_and_error(extent.integral, blocks.duration[half, None])
        for extent, half in zip(halves, _HALVES, strict=True)
    )
    moved, span = _movement(system, merged(halves[0]), merged(halves[1]), track)
    allowed = limits.SIGNIFICANT * np.hypot(first_error, second_error) + limits.SAME_MEAN * span
    return (moved <= limits.SAME_RANGE * span) & (np.abs(first - second) <= allowed)


def _movement(
    system: System, first: Extent, second: Extent, track: Track
) -> tuple[np.ndarray, np.ndarray]:
    """How far each state's extremes moved from one run to the next, and its range."""
    low, high, next_low, next_high = (
        chart.to_states(y, track.setup.log) for y in (*first[:2], *second[:2])
    )
    span = np.maximum(high, next_high) - np.minimum(low, next_low)
    # A state that is constant on the attractor has no range to compare with.
    least = np.maximum(np.abs(high) * limits.CONSTANT, floor(system, track.peak))
    return np.maximum(np.abs(high - next_high), np.abs(low - next_low)), np.maximum(span, least)


def _are_irregular(returns: Returns) -> np.ndarray:
    return (returns.count >= 3) & (returns.longest > limits.IRREGULAR * returns.shortest)


def _fills_a_curve(report: Report) -> np.ndarray:
    """Whether the returns come near at uneven times, to the end of the run, and never close.

    Those of a cycle that is still drifting are uneven too, for a moment, and then stop.
    Where doublings end, one wait is twice or four times another; on a torus they share no factor.
    """
    returns = report.returns
    lasting = report.lane.t - returns.t <= limits.LAST_GAP * returns.longest
    apart = returns.best >= limits.EXACT_RETURN * returns.worst / returns.count
    octaves = np.log2(returns.longest / returns.shortest)
    doubled = np.minimum(np.abs(octaves - 1), np.abs(octaves - 2)) <= np.log2(limits.REGULAR)
    return _are_irregular(returns) & lasting & apart & ~doubled


def _winds(
    system: System, ledger: Ledger, window: Window, survives: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Whether the orbit covers the same range twice, and recurs without closing.

    The tolerance is tightened, or the solver's drift would cross a conservative system's tori.
    """
    track = window.track
    rtol = np.maximum(track.setup.rtol * limits.MOST_TIGHTENING, limits.TIGHTEST_RTOL)
    setup, lane, anchor = track.setup._replace(rtol=rtol), track.lane, track.anchor
    recurs, extents = np.zeros(len(steps), bool), []
    thin = np.minimum(track.memory.closeness, limits.LEAST_CLOSENESS)
    for near in (thin, limits.TORUS_CLOSENESS):
        section = section_at(anchor, track.weight * survives, near)
        report = system.advance(lane, setup, section, orders(steps))
        ledger.spend(track.index, report.steps)
        lane, anchor = report.lane, report.strobe or (report.lane.t, report.lane.y)
        recurs |= _fills_a_curve(report) & (report.steps == steps)
        extents.append(report.extent)
    moved, span = _movement(system, extents[0], extents[1], track)
    return recurs & (~survives | (moved <= limits.TORUS_RANGE * span)).all(axis=0)
