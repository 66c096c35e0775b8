"""What is remembered of an undecided cell, and what its latest window of steps showed."""

from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate import chart, ring
from sweeps.integrate.advance import Orders, Report
from sweeps.integrate.observers import Section
from sweeps.integrate.stepper import Lane, Setup
from sweeps.integrate.system import System
from sweeps.verdicts import thresholds as limits


class Memory(NamedTuple):
    """What the judges keep between windows. Each updates its own arrays in place."""

    closeness: Any  # how near a return must be to count, as a share of the reach
    drift: Any  # the worst of the last window's returns
    finer: Any  # the factor on rtol, once a cycle of several loops has failed to close
    depth: Any  # per state: the deepest dip that it has come back from
    dips: Any
    stuck: Any  # windows in a row
    next_spiral: Any  # the steps after which to try for one
    next_exponent: Any  # and to estimate the exponent
    exponent_steps: Any  # and over how many
    swing: Any  # the last window's range, if there are surfaces


class Track(NamedTuple):
    """An undecided cell between two windows."""

    index: Any  # in the batch
    limit: Any  # of its steps
    lane: Lane
    setup: Setup
    anchor: Any  # the (t, y) from which returns are measured
    peak: Any  # per state: the largest magnitude so far; zero for an absent population
    size: Any  # the largest in the last window
    weight: Any  # in distances; it fades for a state that is dying away
    slope: Any  # the mean growth of its logarithm in the last window
    reach: Any
    memory: Memory


class Window(NamedTuple):
    """A track, and the steps that have just brought it there."""

    track: Track
    before: Track
    report: Report
    duration: Any
    u: Any  # the states at its end
    velocity: Any
    low: Any
    high: Any


def begin(system: System, index: np.ndarray, lane: Lane, setup: Setup, limit: int) -> Track:
    """The tracks of cells that have not yet moved."""
    size, zero = np.abs(chart.to_states(lane.y, setup.log)), np.zeros(len(index))
    setup = setup._replace(floor=floor(system, size))
    memory = Memory(
        closeness=zero + limits.FIRST_CLOSENESS,
        drift=zero + np.inf,
        finer=zero + 1,
        depth=np.zeros_like(size),
        swing=zero.copy(),
        dips=np.zeros_like(size),
        stuck=zero.copy(),
        next_spiral=zero + limits.FIRST_SPIRAL,
        next_exponent=zero + limits.FIRST_EXPONENT,
        exponent_steps=zero + limits.EXPONENT_STEPS,
    )
    weight, limits_ = _weight(setup, size, size), np.full(len(index), limit)
    anchor = (lane.t, lane.y)
    return Track(
        index, limits_, lane, setup, anchor, size, size, weight, 0 * size, zero + 1, memory
    )


def floor(system: System, peak: np.ndarray) -> np.ndarray:
    """The size of each state below which its error is no longer relative."""
    signed = np.maximum(limits.SIGNED_FLOOR * peak, limits.POPULATION_FLOOR)
    return np.where(system.populations, limits.POPULATION_FLOOR, signed)


def followed_down(system: System, setup: Setup, u: np.ndarray, one_sided: np.ndarray) -> Setup:
    """Keep the error relative for the `one_sided` signed states that cannot cross zero from `u`.

    The depth of such a state's trough sets the time that it takes to come back.
    """
    state, cell = np.nonzero(one_sided & ~system.populations)
    if not len(cell):
        return setup
    each, side, beside = np.arange(len(cell)), np.sign(u[state, cell]), u[:, cell]
    beside[state, each] = side * limits.TRACE
    outward = side * system.linearise(beside, setup.params[:, cell]).rate[state, each]
    barred, least = outward >= -limits.VANISHING_RATE, setup.floor.copy()
    least[state[barred], cell[barred]] = limits.LEAST_FLOOR
    return setup._replace(floor=least)


def section_at(anchor: Any, weight: np.ndarray, near: Any) -> Section:
    """The plane through an anchor that lies across the direction of motion."""
    t, y = anchor
    return Section(t, y, np.zeros_like(y), weight, near + np.zeros_like(t))


def orders(steps: np.ndarray, until: Any = np.inf, stop_on_return: bool = False) -> Orders:
    shape = steps.shape
    return Orders(steps.astype(np.int64), until + np.zeros(shape), np.full(shape, stop_on_return))


def observe(system: System, before: Track, steps: np.ndarray, until: Any = np.inf) -> Window:
    """Step the tracks for one window."""
    setup = before.setup
    section = section_at(before.anchor, before.weight, before.memory.closeness)
    exact = not system.shoots
    report = system.advance(before.lane, setup, section, orders(steps, until), exact)
    lane, log = report.lane, setup.log
    u, low, high = (chart.to_states(y, log) for y in (lane.y, *report.extent[:2]))
    size = np.maximum(high, -low)
    peak = np.maximum(before.peak, size)
    setup = setup._replace(floor=floor(system, peak))
    setup = followed_down(system, setup, u, (low > 0) | (high < 0))
    track = before._replace(
        lane=lane,
        setup=setup,
        anchor=report.strobe or (lane.t, lane.y),
        peak=peak,
        size=size,
        weight=_weight(setup, size, before.size),
        slope=_slope(before, report),
        reach=report.returns.reach,
    )
    velocity = np.where(log, u * lane.f, lane.f)
    return Window(track, before, report, lane.t - before.lane.t, u, velocity, low, high)


def tightened(window: Window, rtol: float) -> Window:
    """Follow a small orbit as accurately, for its size, as `rtol` follows a large one."""
    track, peaks = window.track, window.report.extent.peaks
    tighter = 10 ** np.floor(np.log10(track.reach / limits.SMALL_ORBIT))
    swings = True if peaks is None else peaks.any(axis=0)
    tighter = np.where((tighter < 1) & swings, np.maximum(tighter, limits.MOST_TIGHTENING), 1)
    tighter = np.minimum(tighter, track.memory.finer)
    setup = track.setup._replace(rtol=np.maximum(rtol * tighter, min(rtol, limits.TIGHTEST_RTOL)))
    return window._replace(track=track._replace(setup=setup))


def closure(closeness: np.ndarray) -> np.ndarray:
    """How well an orbit must close: well within a return, or it may be two laps of a cycle."""
    return np.minimum(limits.CLOSED, limits.WITHIN_RETURN * closeness)


def with_past(system: System, lane: Lane, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """A lane's rows and their derivatives, now and each delay ago: (times, rows, cells)."""
    y, f = [lane.y], [lane.f]
    if lane.ring is not None:
        for delay in system.stepper.delays(setup):
            moment = limits.CLOSED * np.minimum(delay, lane.h)
            then, next_ = (ring.recall(lane.ring, lane.t - delay + on) for on in (0, moment))
            y.append(np.where(delay > 0, then, lane.y))
            f.append(np.where(delay > 0, (next_ - then) / moment, lane.f))
    return np.stack(y), np.stack(f)


def across(flow: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The part of an offset (times, states, cells) that is no mere shift along the orbit."""
    return offset - flow * (offset * flow).sum(axis=(0, 1)) / (flow**2).sum(axis=(0, 1))


def logarithm(y: np.ndarray, log: np.ndarray) -> np.ndarray:
    """The logarithms of the states, from their coordinates; NaN where too rare to be known."""
    return y if log.all() else np.where(log, y, np.log(np.where(y > limits.TRACE, y, np.nan)))


def _weight(setup: Setup, size: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    fade = np.where(size > limits.TRACE, np.fmin(size / earlier, 1), 0)
    return np.where(setup.log, fade, fade / np.maximum(size, setup.floor))


def _slope(before: Track, report: Report) -> np.ndarray:
    """Measured over whole periods if there were any. It stays as it was if it cannot be."""
    returns, log = report.returns, before.setup.log
    whole = returns.count > 0
    t = np.where(whole, returns.t, report.lane.t)
    y = np.where(whole, returns.y, report.lane.y)
    slope = (logarithm(y, log) - logarithm(before.anchor[1], log)) / (t - before.anchor[0])
    return np.where(np.isnan(slope), before.slope, slope)
