"""Cells that cannot go on: they diverge, go negative, get stuck, turn, or visit saddles."""

import jax.numpy as jnp
import numpy as np

from sweeps.backend.stages import Flags, Go, Lanes, Move, PerState, Stage, StateFlags, move
from sweeps.classify.flows import drift
from sweeps.classify.flows.windows import Criterion, Track, Window, is_present
from sweeps.classify.scales import HUGE, LEAST_LAPS
from sweeps.classify.verdicts import verdict
from sweeps.dynamics.dependence import undeclared_angles
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate import chart
from sweeps.integrate.flows import ring
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.runs import Run
from sweeps.labels import Label, Reason

STUCK = 1e-13  # of the time so far: a window that is shorter is lost in its rounding
STUCK_WINDOWS = 2  # one may be a sharp turn
BLOWING_UP = 1.1  # growth in a stuck window, which no finite rate could make
ABSORBED = 1e-12  # of its largest size: a stuck population this rare has reached zero
DEEP_DIP = -700.0  # a logarithm that no float can show
DEEPER = 1.2  # than the last dip; those of a cycle stop deepening
DIPS = 3
TURNING = 2**14  # steps, or some thousand turns: a pendulum that was only pushed has stopped

LONGER_HISTORY = 0  # the successor to which a cell with a full ring is handed on


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Settle the cells that have failed, each with its reason."""
    window, stuck = _is_stuck(flow, inputs, window)
    track, now = window.track, window.run.now
    negative = flow.populations & (window.low < -window.run.tolerance.rtol * track.peak - NEAR_ZERO)
    growing = (track.size >= track.peak) & (track.size >= BLOWING_UP * window.before.size)
    start = jnp.maximum(jnp.abs(inputs.initial).max(axis=0), 1)
    low = jnp.where(flow.log(inputs), now.extent.low, 0)
    dips, heteroclinic = deepening(track.memory["dips"], low, window.lane.y)
    full = window.lane.ring is not None and ring.is_full(window.lane.ring, flow.capacity)
    huge = ((track.size >= HUGE * start) & ~flow.tallies).any(axis=0)
    halt, fired = (
        (0, 0)
        if window.lane.triggers is None
        else (window.lane.triggers.halt, window.lane.triggers.count)
    )
    track, turning = _is_turning(flow, window)
    failures = {
        Reason.WENT_NEGATIVE: negative.any(axis=0) | (halt == Reason.WENT_NEGATIVE),
        Reason.UNBOUNDED: huge | stuck & (growing & ~flow.tallies).any(axis=0),
        Reason.EVENTS_PILE_UP: (halt == Reason.EVENTS_PILE_UP) | stuck & (fired > 0),
        Reason.UNDECLARED_ANGLE: turning,
        Reason.NOT_FINITE: stuck & jnp.isnan(now.failed),
        Reason.STEP_UNDERFLOW: stuck,
        Reason.HETEROCLINIC: heteroclinic,
        Reason.HISTORY_FULL: full,
        Reason.STEP_LIMIT: (now.steps == 0) & (window.spent >= inputs.limit),
    }
    reason = jnp.full_like(inputs.limit, Reason.MISSING)
    for cause, holds in reversed(failures.items()):
        reason = jnp.where(holds, cause, reason)
    failed, label = (
        reason != Reason.MISSING,
        jnp.where(reason == Reason.UNBOUNDED, Label.DIVERGED, Label.UNDECIDED),
    )
    if 0 < flow.capacity < ring.CAPACITIES[-1]:
        handed = reason == Reason.HISTORY_FULL
        label, reason = (
            jnp.where(handed, Label.MISSING, label),
            jnp.where(handed, LONGER_HISTORY, reason),
        )
    # Nobody is known to be lost.
    present = is_present(flow, flow.states(inputs, flow.history(inputs, 0 * inputs.rtol)))
    found = drift.completed(flow, verdict(present, attractor=label, reason=reason))
    return window._replace(track=track.remember(dips=dips)), move((failed, Go.DONE), verdict=found)


def has_outgrown_history(flow: Flow, trial: Run) -> Flags | bool:
    """Whether a trial's ring filled up, as it may at a finer tolerance, and there is a longer one.

    Such a cell goes to `HAND_ON`: under this flow every later trial would be cut short too.
    """
    past = trial.now.lane.ring
    longest = flow.capacity == ring.CAPACITIES[-1]
    return past is not None and not longest and ring.is_full(past, flow.capacity)


def hand_on(flow: Flow, inputs: Inputs) -> Move:
    """Have the cell start afresh with a longer history."""
    everyone = jnp.ones(inputs.initial.shape, bool)
    handed = verdict(everyone, attractor=Label.MISSING, reason=LONGER_HISTORY)
    return move((True, Go.DONE), verdict=drift.completed(flow, handed))


def deepening(
    dips: tuple[PerState, PerState], low: PerState, last: PerState
) -> tuple[tuple[PerState, PerState], Flags]:
    """Whether a logarithm keeps coming back from dips that are each far deeper than the last.

    That marks an attracting heteroclinic cycle (May and Leonard, 1975). Also returns the deepest
    dip that each has come back from, and how many such records it has set.
    """
    depth, count = dips
    record = (low < DEEP_DIP) & (low < DEEPER * depth) & (last > low / 2)
    return (jnp.where(record, low, depth), count + record), (count + record >= DIPS).any(axis=0)


def _is_stuck(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Flags]:
    """Whether time has stood still for some windows. A population that reaches zero is let go."""
    track, lane, now = window.track, window.lane, window.run.now
    still = ~(window.duration > STUCK * lane.t) & (now.steps > 0)
    count = jnp.where(still, track.memory["stuck"] + 1, 0)
    # Rare populations that are far from recovering make time long, not steps short.
    count *= jnp.where((now.extent.low < DEEP_DIP).any(axis=0) & (now.failed == 0), 0.5, 1)
    if inputs.log is not None:
        absorbed = flow.populations & ~inputs.log & still & (window.velocity < 0)
        absorbed &= window.u <= ABSORBED * track.peak
        absorbed &= flow.rates_at(inputs, jnp.where(absorbed, 0, window.u)) == 0
        y, peak, size = jnp.where(absorbed, 0, jnp.stack([lane.y, track.peak, track.size]))
        freed = absorbed.any(axis=0)
        lane, count = (
            lane._replace(y=y, h=jnp.where(freed, jnp.nan, lane.h)),
            jnp.where(freed, 0, count),
        )
        track = track._replace(peak=peak, size=size)
    if flow.has_events:  # and so is one that an event has wiped out
        track = track._replace(
            peak=jnp.where(
                flow.populations & _is_zero(flow, inputs, now.extent.high), 0, track.peak
            )
        )
    return window._replace(track=track.remember(stuck=count), lane=lane), count >= STUCK_WINDOWS


def _is_zero(flow: Flow, inputs: Inputs, y: PerState) -> StateFlags:
    return jnp.where(flow.log(inputs), y <= chart.ABSENT, y == 0)


def _is_turning(flow: Flow, window: Window) -> tuple[Track, Flags | bool]:
    """Whether a state that only enters through sines has long been going round."""
    track, suspects = window.track, undeclared_angles(flow.model)[:, None]
    if not suspects.any():
        return track, False
    then = jnp.where(window.spent <= TURNING / 4, track.peak, track.memory["turned"])
    turns = (
        suspects & (track.peak >= 2 * then) & (window.high - window.low >= 2 * np.pi * LEAST_LAPS)
    )
    return track.remember(turned=then), jnp.any(turns, axis=0) & (window.spent >= TURNING)


def _memory(spent: Lanes, states: PerState) -> dict:
    return {"stuck": 0 * spent, "dips": (states, states), "turned": states}


HAND_ON = Stage(hand_on)
CRITERION = Criterion(look, (HAND_ON,), memory=_memory, in_prelude=True)
