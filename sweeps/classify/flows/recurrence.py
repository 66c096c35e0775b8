"""Cycles by waiting: the returns to a Poincare section are regular, near, and no longer drift.

This serves where there is no shooting, or where it has failed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Flags, Go, Lanes, Move, PerState, Stage, StateFlags, move
from sweeps.classify import verdicts
from sweeps.classify.flows import drift, extinction, failures, measures
from sweeps.classify.flows.extinction import Decline
from sweeps.classify.flows.windows import (
    LEAST_NEAR,
    SMALL_ORBIT,
    Criterion,
    Track,
    Window,
    across,
    closure,
    is_present,
    with_past,
)
from sweeps.classify.scales import CLOSED, FINER, LEAST_LAPS, STEADY, STILL, TIGHTEST_RTOL
from sweeps.integrate.flows import ring, runs
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import NOISE
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Reason

PATIENCE = 2**14  # steps after which a cell that could be shot is also waited for
DRIFT_FALL = 0.5  # from one window to the next: all the drift to come is then less than the last
SOLVERS_GAP = FINER**0.5  # a gap that falls to this share at a finer tolerance was the solver's
HISTORY_POINTS = 16  # at which a delay's history must close too
HISTORY_SLACK = 10.0  # over the returns' gap: those points also feel the error in the period
PHASES = 17  # at which a cycle of several loops must close; odd, to meet each band of a cascade


class Closed(NamedTuple):
    """An orbit whose returns close."""

    period: Lanes
    survives: StateFlags
    growth: PerState  # of the lost populations
    still: Flags  # a forced orbit that is a point
    allowed: Lanes  # gap
    steps: Lanes  # that a period may take
    gains: PerState | None = None  # of the tallies, per unit of time
    ripple: Lanes | float = 0.0  # the solver's, where it was seen to ring: a lesser range is none


class Comparison(NamedTuple):
    """One period of a cycle of several loops, and how far the next is from it."""

    passed: Lanes  # phases
    first: Float[Array, "phases times states lanes"]
    widest: Lanes
    allowed: Lanes


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Try the cells whose whole window lay on one closed orbit."""
    track, returns, regular = window.track, window.returns, _has_enough_returns(window)
    waiting = (window.spent >= PATIENCE) | (not flow.shoots)
    due, closed = closes(flow, inputs, window)
    before, coarse_gap = track.memory["drift"], track.memory["coarse_gap"]
    noise = jnp.maximum(_noise(window), _ripple(track))
    falls = returns.worst <= jnp.maximum(DRIFT_FALL * before, noise)
    due &= falls & (before < jnp.inf)
    # Some returns are exact and others only near: a longer cycle passes close by itself.
    exact = (returns.count >= 2) & (returns.best <= CLOSED / 10 * returns.reach)
    exact &= ~regular | (10 * returns.count * returns.best <= returns.worst)
    exact |= regular & (track.near < LEAST_NEAR)
    # While the drift keeps falling, a longer window or a nearer return would only delay a verdict.
    closing = regular & (returns.worst <= DRIFT_FALL * before) & (not flow.shoots)
    near = jnp.where(exact, CLOSED, jnp.where(closing, track.near, LEAST_NEAR))
    # If not even the nearest returns close, the solver's error may be all that parts them.
    blurred = waiting & (track.near < LEAST_NEAR) & ~due
    # Steps at their limit of stability keep a weakly damped mode ringing, at many tolerances.
    rings = waiting & regular & ~falls & (returns.worst <= NOISE * _noise(window))
    rings &= track.finer == 1
    track = track._replace(
        length=jnp.where(closing, window.before.length, track.length),
        near=jnp.where(waiting, near, track.near),
        finer=jnp.where(blurred | rings, FINER, track.finer),
    )
    track = track.remember(
        drift=jnp.where(waiting & regular & ~rings, returns.worst, jnp.inf),
        coarse_gap=jnp.where(rings, returns.worst, coarse_gap),
    )
    return window._replace(track=track), move(agenda=[(waiting & due, BEGIN)], closed=closed)


def closes(flow: Flow, inputs: Inputs, window: Window) -> tuple[Flags, Closed]:
    """Whether the returns close, with every population either back at its level or lost."""
    track, before, returns, noise = window.track, window.before, window.returns, _noise(window)
    still = (
        (returns.reach <= noise)
        & (before.reach <= SMALL_ORBIT)
        & (noise <= NOISE * STILL)
        & flow.forced
    )
    allowed = jnp.where(still, noise, closure(window.run.section.near) * returns.reach)
    closed = _has_enough_returns(window) & (returns.worst <= allowed)
    closed &= returns.longest <= (1 + CLOSED) * returns.shortest
    closed &= still | (returns.reach >= NOISE * noise)
    closed &= window.duration >= flow.delays(inputs).max(axis=0, initial=0)

    # Distances hardly see a rare population, so each is looked at by itself.
    present, elapsed = is_present(flow, track.peak), returns.t - window.run.section.t
    steady = jnp.abs(track.slope - before.slope) <= -STEADY * track.slope
    lost = flow.populations & ~flow.tallies & present & steady & (track.slope * elapsed < -1)
    kept = (
        ~flow.populations
        | flow.tallies
        | ~present
        | (jnp.abs(track.slope * elapsed) <= jnp.maximum(allowed, CLOSED))
    )
    closed &= (lost | kept).all(axis=0)
    decline = Decline(lost & closed, track.slope, window.u, window.high, track.peak)
    closed &= extinction.is_final_on_orbit(flow, inputs, decline, window.low, window.high)
    growth = jnp.where(lost, track.slope, jnp.nan)
    gained = flow.states(inputs, returns.y) - flow.states(inputs, window.run.section.y)
    gains = gained / elapsed if flow.tally_rows else None
    return closed, Closed(
        elapsed / returns.count,
        present & ~lost,
        growth,
        still,
        allowed,
        window.run.now.steps,
        gains,
        _ripple(track),
    )


def begin(flow: Flow, inputs: Inputs, main: Run, closed: Closed) -> Move:
    """Measure one more period, from where a run stands."""
    return move(
        (True, SURVEY), side=_on(flow, main, closed, 1), history=_history(flow, inputs, main)
    )


def after_survey(flow: Flow, inputs: Inputs, side: Run, closed: Closed, history: Array) -> Move:
    """Settle the orbits of one loop if all their history closes, and look closer at the others."""
    now, (period, survives, growth, still, allowed, *_) = side.now, closed
    offset = _history(flow, inputs, side) - history
    gap = jnp.where(survives, side.section.weight * flow.wrapped(offset), 0)
    closes = (now.lane.t >= now.until) & (jnp.abs(gap) <= HISTORY_SLACK * allowed).all(axis=(0, 1))
    gains = flow.turns(offset[0]) / period
    if closed.gains is not None:
        tallied = drift.in_period(flow, inputs, history[0], side, period, closed.gains)
        closes, still = closes & tallied.is_known(flow), still & tallied.is_still
        gains += tallied.drift
    flat = side.section.weight * (now.extent.high - now.extent.low) < closed.ripple
    found = measures.cycle(flow, inputs, now.extent, side.tolerance, period, survives, still)
    found["peaks"] = jnp.where(flat & ~flow.tallies, 0 * found["peaks"], found["peaks"])
    exponent = jnp.nan if flow.forced else 0.0
    found = verdicts.verdict(
        survives, reason=Reason.RETURNS_CONVERGED, lyapunov=exponent, growth_rate=growth, **found
    )
    loops = measures.loops(now.extent, survives & ~flow.tallies & ~flat)
    # The window may have missed returns, and so taken several periods for one.
    least = (now.returns.shortest > 0.75 * period) & ~_is_turning(side) | flow.forced
    to = (closes & (still | (loops == 1)), Go.DONE), (closes & least, BEGIN_PHASES)
    return move(*to, verdict=drift.completed(flow, found, gains))


def begin_phases(flow: Flow, inputs: Inputs, side: Run, closed: Closed) -> Move:
    """Each doubling splits an orbit by less than the last, and at most phases by far less still."""
    zero, y = jnp.zeros_like(closed.period), with_past(flow, inputs, side.now.lane)[0]
    allowed = closed.allowed / measures.loops(side.now.extent, closed.survives & ~flow.tallies)
    comparison = Comparison(zero, jnp.zeros((PHASES, *y.shape)), zero, allowed)
    return move((True, PHASE), side=_on(flow, side, closed, PHASES), comparison=comparison)


def after_phase(
    flow: Flow, inputs: Inputs, side: Run, closed: Closed, comparison: Comparison, track: Track
) -> Move:
    """Note a phase of one period, or compare that of the next with it, across the flow."""
    count, first, widest, allowed = comparison
    (y, f), weight = with_past(flow, inputs, side.now.lane), side.section.weight * closed.survives
    own = jnp.arange(PHASES)[:, None, None, None] == count % PHASES
    offset = weight * flow.wrapped(y - jnp.where(own, first, 0).sum(axis=0))
    gap = jnp.abs(offset if flow.forced else across(weight * f, offset)).max(axis=(0, 1))
    widest = jnp.where(count < PHASES, 0, jnp.maximum(widest, gap))
    split, last = ~(widest <= allowed) | (side.now.lane.t < side.now.until), count == 2 * PHASES - 1
    rtol = side.tolerance.rtol  # the second period is finer, to tell what the solver's error made
    rtol = jnp.where(count == PHASES - 1, jnp.clip(TIGHTEST_RTOL, FINER * rtol, rtol), rtol)
    side = side._replace(tolerance=side.tolerance._replace(rtol=rtol))
    # It may be half of a cycle, which a lap that asks for a nearer return will find.
    return move(
        (~split & last, Go.DONE),
        (~split, PHASE),
        (failures.has_outgrown_history(flow, side), failures.HAND_ON),
        side=_on(flow, side, closed, PHASES),
        comparison=Comparison(count + 1, jnp.where(own, y, first), widest, allowed),
        track=choose(
            split, track._replace(finer=FINER + 0 * rtol, near=FINER * CLOSED + 0 * rtol), track
        ),
    )


def _on(flow: Flow, run: Run, closed: Closed, parts: int) -> Run:
    """A run over this part of a period."""
    lane, section = run.now.lane, run.section._replace(near=closure(run.section.near))
    return runs.start(
        flow, lane, run.tolerance, section, closed.steps, lane.t + closed.period / parts
    )


def _is_turning(run: Run) -> Flags:
    """Whether a delayed orbit turns back within a step, in which it may cross a section unseen."""
    lane = run.now.lane
    if lane.ring is None:
        return jnp.zeros(len(lane.t), bool)
    change = lane.f - ring.recall(lane.ring, (lane.t - lane.h)[None])[1][0]
    return run.section.squared_distance(change) > run.section.squared_distance(lane.f)


def _history(flow: Flow, inputs: Inputs, run: Run) -> Array:
    """The coordinates (times, states, lanes) back to the longest delay."""
    lane = run.now.lane
    if lane.ring is None:
        return lane.y[None]
    shares = jnp.arange(HISTORY_POINTS)[:, None] / HISTORY_POINTS
    return ring.recall(lane.ring, lane.t - shares * flow.delays(inputs).max(axis=0))[0]


def _noise(window: Window) -> Lanes:
    return NOISE * window.run.tolerance.rtol * jnp.maximum(window.returns.reach, 1)


def _ripple(track: Track) -> Lanes:
    """The most that is left of the solver's ringing once the tolerance has been tightened."""
    return SOLVERS_GAP * track.memory["coarse_gap"]


def _has_enough_returns(window: Window) -> Flags:
    exact = window.returns.worst <= _noise(window) / NOISE
    return window.is_regular & ((window.returns.count >= LEAST_LAPS) | exact)


BEGIN, AFTER_SURVEY = Stage(begin), Stage(after_survey)
BEGIN_PHASES, AFTER_PHASE = Stage(begin_phases), Stage(after_phase)
SURVEY, PHASE = runs.integration("side", AFTER_SURVEY), runs.integration("side", AFTER_PHASE)
CRITERION = Criterion(
    look,
    (BEGIN, SURVEY, AFTER_SURVEY, BEGIN_PHASES, PHASE, AFTER_PHASE),
    memory=lambda spent, _: {"drift": spent + jnp.inf, "coarse_gap": 0 * spent},
)
