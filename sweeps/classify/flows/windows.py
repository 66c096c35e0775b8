"""A cell has no end time: it runs in windows of steps, and criteria look at each.

This is what is remembered of a cell from one window to the next, and what the latest showed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweeps.backend.stages import Counts, Flags, Lanes, Move, PerState, Stage, StateFlags
from sweeps.classify.scales import CLOSED, TIGHTEST_RTOL, VANISHING_RATE
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows import onset, ring
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import Returns, Section
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import Lane, Tolerance

FIRST_WINDOW = 64  # steps: two or three laps of a simple cycle
GROWTH = 1.5  # of each window after the second, so that no period is too long to be seen
LONGEST_WINDOW = 2**18
LONGEST_SPAN = 1e3  # times the time so far: near rest, implicit steps would pass all time unseen
SIGNED_FLOOR = 1e-6  # of its largest magnitude: below this a signed state's error is absolute
POPULATION_FLOOR = 1e-110  # the same for a population: well below a trace
LEAST_FLOOR = 1e-290  # and where a trough's depth must be exact: rtol times it is still a float
SMALL_ORBIT = 0.1  # the tolerance is tightened in step with an orbit smaller than this
MOST_TIGHTENING = 1e-3  # which costs four times the steps
FIRST_NEAR = 0.15  # of the orbit's reach: Newton's method can start from a return this near
LEAST_NEAR = 1e-3  # ten times the gap of a closed orbit
REGULAR = 1.01  # longest time between returns over the shortest, on one cycle


class Track(NamedTuple):
    """An undecided cell between two windows."""

    length: Lanes  # of the next window, in steps
    peak: PerState  # the largest magnitude so far; zero for an absent population
    size: PerState  # the largest in the last window
    weight: PerState  # in distances; it fades for a state that is dying away
    slope: PerState  # the mean growth of its logarithm in the last window
    reach: Lanes
    near: Lanes  # how near a return must be to count, as a share of the reach
    finer: Lanes  # the factor on rtol, once a cycle of several loops has failed to close
    memory: dict[str, Any]  # of the criteria, each under a name of its own

    def remember(self, **entries: Any) -> "Track":
        return self._replace(memory=self.memory | entries)


class Window(NamedTuple):
    """A finished run, and the track before and after it."""

    run: Run
    before: Track
    track: Track
    lane: Lane  # from which the cell will go on
    tolerance: Tolerance  # and with which
    spent: Counts
    returns: Returns
    duration: Lanes
    u: PerState  # the states at its end
    velocity: PerState
    low: PerState
    high: PerState

    @property
    def anchor(self) -> tuple[Lanes, PerState]:
        """The point from which the next returns are measured."""
        return self.run.now.strobe or (self.lane.t, self.lane.y)

    @property
    def is_regular(self) -> Flags:
        """Whether the returns came evenly, up to the end of the window."""
        longest = jnp.maximum(self.returns.longest, self.lane.t - self.returns.t)
        return (self.returns.count > 0) & (longest <= REGULAR * self.returns.shortest)

    def section(self, near: Lanes | float) -> Section:
        return Section(*self.anchor, self.track.weight, near + 0 * self.duration)


class Criterion(NamedTuple):
    """A way to a verdict. It looks at every window, and may put its stages on the cell's agenda."""

    look: Callable[[Flow, Inputs, Window], tuple[Window, Move]]
    stages: tuple[Stage, ...] = ()
    applies: Callable[[Flow], bool] = lambda flow: True
    # Its first entries, from the steps spent under earlier flows and a zero per state.
    memory: Callable[[Lanes, PerState], dict[str, Any]] = lambda spent, zeros: {}
    in_prelude: bool = False  # it names no attractor, so it may look before the inputs have ended


def first_track(
    flow: Flow, inputs: Inputs, lane: Lane, memory: dict[str, Any]
) -> tuple[Track, Tolerance]:
    """Of a cell that has not yet moved."""
    size, zero = flow.magnitude(flow.states(inputs, lane.y)), jnp.zeros_like(lane.t)
    tolerance = Tolerance(inputs.rtol, floor(flow, size))
    weight = _weight(flow, inputs, tolerance.floor, size, size)
    tolerance = tolerance._replace(
        floor=jnp.maximum(tolerance.floor, onset.first_sizes(flow, inputs, lane.y))
    )
    return Track(
        zero + FIRST_WINDOW,
        size,
        size,
        weight,
        0 * size,
        zero + 1,
        zero + FIRST_NEAR,
        zero + 1,
        memory,
    ), tolerance


def summarise(flow: Flow, inputs: Inputs, run: Run, before: Track, spent: Counts) -> Window:
    """What a run has shown."""
    lane, log, returns = run.now.lane, flow.log(inputs), run.now.returns.rooted()
    u, low, high = flow.states(inputs, jnp.stack([lane.y, *run.now.extent[:2]]))
    size = flow.magnitude(jnp.maximum(high, -low))
    peak = jnp.maximum(before.peak, size)
    least = floor_beside(flow, inputs, peak, u, (low > 0) | (high < 0))

    # Over whole periods, if there were any. It stays as it was if it cannot be measured.
    whole = returns.count > 0
    t, y = jnp.where(whole, returns.t, lane.t), jnp.where(whole, returns.y, lane.y)
    slope = (logarithm(y, log) - logarithm(run.section.y, log)) / (t - run.section.t)
    longer = (
        (run.began > 0) & (lane.t < LONGEST_SPAN * run.began) if flow.implicit else run.began > 0
    )
    track = before._replace(
        length=jnp.minimum(jnp.where(longer, GROWTH, 1) * before.length, LONGEST_WINDOW),
        peak=peak,
        size=size,
        weight=_weight(flow, inputs, least, size, before.size),
        slope=jnp.where(jnp.isnan(slope), before.slope, slope),
        reach=returns.reach,
    )
    tolerance, velocity = Tolerance(run.tolerance.rtol, least), jnp.where(log, u * lane.f, lane.f)
    return Window(
        run,
        before,
        track,
        lane,
        tolerance,
        spent,
        returns,
        lane.t - run.began,
        u,
        velocity,
        low,
        high,
    )


def tightened(window: Window, rtol: Lanes) -> Window:
    """Follow a small orbit as accurately, for its size, as `rtol` follows a large one."""
    peaks, size = window.run.now.extent.peaks, window.track.reach / SMALL_ORBIT
    tighter = jnp.where(size < 1e-2, MOST_TIGHTENING, jnp.where(size < 1e-1, 1e-2, 1e-1))
    tighter = jnp.where((size < 1) & (peaks is None or peaks.any(axis=0)), tighter, 1)
    tighter = jnp.minimum(tighter, window.track.finer)
    rtol = jnp.maximum(rtol * tighter, jnp.minimum(rtol, TIGHTEST_RTOL))
    return window._replace(tolerance=window.tolerance._replace(rtol=rtol))


def floor(flow: Flow, peak: PerState) -> PerState:
    """The size of each state below which its error is no longer relative."""
    return jnp.maximum(jnp.where(flow.populations, 0, SIGNED_FLOOR * peak), POPULATION_FLOOR)


def floor_beside(
    flow: Flow, inputs: Inputs, peak: PerState, u: PerState, one_sided: StateFlags
) -> PerState:
    """The same, but none for the `one_sided` signed states that cannot cross zero from `u`.

    The depth of such a state's trough sets the time that it takes to come back.
    """
    if flow.populations.all():
        return floor(flow, peak)

    def outward(own: Array) -> Array:
        beside = jnp.where(own, jnp.sign(u) * NEAR_ZERO, u)
        rates = flow.rates_at(inputs, beside)
        return jnp.where(own, jnp.sign(u) * rates, 0).sum(axis=0)

    barred = jax.vmap(outward)(jnp.eye(flow.n, dtype=bool)[..., None]) >= -VANISHING_RATE
    return jnp.where(one_sided & barred & flow.has_level, LEAST_FLOOR, floor(flow, peak))


def is_present(flow: Flow, peak: PerState) -> StateFlags:
    return (peak > 0) | ~flow.populations


def is_followed(flow: Flow, peak: PerState) -> StateFlags:
    """The states that an orbit is made of: those that are present, and no tallies."""
    return is_present(flow, peak) & ~flow.tallies


def closure(near: Lanes) -> Lanes:
    """How well an orbit must close: well within a return, or it may be two laps of a cycle."""
    return jnp.minimum(CLOSED, near / 5)


def with_past(flow: Flow, inputs: Inputs, lane: Lane) -> tuple[Array, Array]:
    """A lane's rows and their derivatives, now and each delay ago: (times, rows, lanes)."""
    if lane.ring is None:
        return lane.y[None], lane.f[None]
    y, f = ring.recall(lane.ring, lane.t - flow.delays(inputs))
    return jnp.concatenate([lane.y[None], y]), jnp.concatenate([lane.f[None], f])


def across(flow: Array, offset: Array) -> Array:
    """The part of an offset (times, states, lanes) that is no mere shift along the orbit."""
    return offset - flow * (offset * flow).sum(axis=(0, 1)) / (flow**2).sum(axis=(0, 1))


def logarithm(y: PerState, log: StateFlags | bool) -> PerState:
    """The logarithms of the states, from their coordinates; NaN where too rare to be known."""
    return jnp.where(log, y, jnp.log(jnp.where(y > NEAR_ZERO, y, jnp.nan)))


def _weight(
    flow: Flow, inputs: Inputs, least: PerState, size: PerState, earlier: PerState
) -> PerState:
    fade = jnp.where((size > NEAR_ZERO) & ~flow.tallies, jnp.fmin(size / earlier, 1), 0)
    return jnp.where(flow.log(inputs), fade, fade / jnp.maximum(size, least))
