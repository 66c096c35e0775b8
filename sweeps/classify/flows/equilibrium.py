"""Equilibrium: the trajectory is so near a stable root that it feels only the linear terms.

This is Lyapunov's indirect method, with Newton's method for the root. A population is lost if its
invasion rate there is negative (Turelli, 1978).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweeps.backend.lanes import choose
from sweeps.backend.stages import Flags, Go, Lanes, Move, PerState, Stage, StateFlags, move
from sweeps.classify.flows import clearance, drift, extinction, roots
from sweeps.classify.flows.extinction import NEGLIGIBLE, Decline
from sweeps.classify.flows.roots import Guess, Root
from sweeps.classify.flows.windows import LEAST_FLOOR, Criterion, Window, is_present
from sweeps.classify.scales import AT_REST, HUGE, LEAST_LAPS, SMALL
from sweeps.classify.verdicts import Verdict, verdict
from sweeps.dynamics.field import NEAR_ZERO
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.labels import Label, Reason

SLOW = (
    0.02  # change per step below which a root is worth seeking; a moving state's is ten times that
)
UNMOVED = 1e-3  # of its size: the range of a state at rest, and what is left of one that dwindles
RECENT = 0.25  # of the time so far: a window spans a third, unless rounding holds the steps short
POWERS = (0.2, 5.0)  # a population that dies out like a power of time does so like one of these
OVERDUE = 50.0  # e-folds: by then even rounding would have left an unstable root
CLOSING_IN = 0.8  # of the last window's range; at a fused focus it is one over the windows' growth


class Approach(NamedTuple):
    """A trajectory that may be settling."""

    guess: Guess
    u: PerState
    velocity: PerState
    low: PerState  # the range of whatever its future depends on; NaN if only the root is wanted
    high: PerState
    highest: PerState  # the level from which a population has yet to fall, if it is to be lost
    dwindling: StateFlags  # it is dying out like a power of time
    still: StateFlags  # it has not moved lately
    rested: Lanes  # the window's duration, unless a rare state is on its way back
    surrounds: Flags  # the root, whose stability is then wanted even from afar


def passing(guess: Guess, u: PerState, velocity: PerState, surrounds: bool) -> Approach:
    """The approach of a trajectory of which only one point is known."""
    never = jnp.zeros(u.shape, bool)
    return Approach(
        guess,
        u,
        velocity,
        low=u,
        high=u,
        highest=guess.u,
        dwindling=never,
        still=never,
        rested=jnp.zeros(u.shape[1]),
        surrounds=never[0] | surrounds,
    )


def guess_at(window: Window, u: PerState, growth: PerState) -> Guess:
    sides = window.lane.sides
    share = None if sides is None else jnp.where(sides.sliding, 0.5, sides.share)
    return Guess(window.lane.y, u, growth, window.track.peak, share)


def look(flow: Flow, inputs: Inputs, window: Window) -> tuple[Window, Move]:
    """Try the cells whose window ended on the way into an equilibrium."""
    track, lane, swing = window.track, window.lane, window.high - window.low
    guess, since = guess_at(window, window.u, lane.f), lane.t - inputs.schedule.rest / 2
    # A state that creeps for ever moves little in a window that is a small part of the run.
    still = swing <= UNMOVED * _scale(flow, window) * jnp.fmin(
        1, window.duration / (RECENT * since)
    )
    due, chatters = is_slow(flow, inputs, window), jnp.zeros(len(lane.t), bool)
    if flow.delayed:  # all of the history must be near, which spares most costly spectra
        near = (swing <= 2 * SMALL * _scale(flow, window)) | flow.populations & (lane.f < 0)
        due &= (near | flow.tallies).all(axis=0)
    if lane.sides is not None and guess.share is not None:
        # At a fused focus it crosses a surface ever more often, in a tiny and shrinking range.
        widest = (swing / jnp.maximum(track.peak, NEAR_ZERO)).max(axis=0)
        chatter = (still | (swing <= UNMOVED * track.peak) & (track.slope < 0)).all(axis=0)
        chatter &= widest <= CLOSING_IN * track.memory["swing"]
        chatter &= lane.sides.crossings >= LEAST_LAPS
        guess, chatters = (
            guess._replace(share=jnp.where(chatter, 0.5, guess.share)),
            chatter.any(axis=0),
        )
        track = track.remember(swing=widest)

    dwindling = flow.populations & (window.u <= UNMOVED * track.peak)
    for power in (-track.slope * lane.t, -window.before.slope * window.run.began):
        dwindling &= (power >= POWERS[0]) & (power <= POWERS[1])
    rising = (jnp.abs(window.u) < AT_REST * track.peak) & (
        jnp.where(window.u < 0, -1, 1) * lane.f > 0
    )
    rising &= flow.populations | (window.tolerance.floor <= LEAST_FLOOR)
    rested = jnp.where(rising.any(axis=0), 0, window.duration)
    low, high = choose(chatters | flow.delayed, (window.low, window.high), (window.u, window.u))
    velocity = jnp.where(chatters, 0, window.velocity)
    approach = Approach(
        guess,
        window.u,
        velocity,
        low,
        high,
        highest=high,
        dwindling=dwindling,
        still=still,
        rested=rested,
        surrounds=rested < 0,
    )
    return window._replace(track=track), move(agenda=[(due | chatters, SEEK)], approach=approach)


def is_slow(flow: Flow, inputs: Inputs, window: Window) -> Flags:
    """Whether every state changes little in a step. With a delay, the window must span it."""
    slow = jnp.abs(window.velocity) * window.lane.h <= SLOW * _scale(flow, window)
    return (slow | flow.tallies).all(axis=0) & (
        window.duration >= flow.delays(inputs).max(axis=0, initial=0)
    )


def seek(flow: Flow, inputs: Inputs, approach: Approach) -> Move:
    """Find the root, and settle the trajectories that are contracting onto it or resting on it."""
    guess, scale = approach.guess, approach.guess.scale(flow)
    u, missing = roots.find(flow, inputs, guess, approach.dwindling)
    gains = roots.drift_at(flow, inputs, guess, u, missing) if flow.tally_rows else None
    if gains is not None:  # a tally that keeps growing is as good as at rest where it is
        u = jnp.where(gains != 0, guess.u, u)
        approach = _held(approach, gains != 0, u)
    offset = jnp.maximum(approach.high - u, u - approach.low)
    distance = jnp.where(missing & ~jnp.isnan(offset), 0, offset / scale).max(axis=0)

    # The root's rates must also hold at the trajectory, and a quarter turn further on.
    velocity = jnp.where(missing, 0, approach.velocity)
    speed = jnp.abs(velocity / scale).max(axis=0)
    here = jnp.where(missing, jnp.maximum(approach.u, u), approach.u)
    ahead = jnp.where(missing, here, u + velocity * jnp.where(speed > 0, distance / speed, 0))
    near = jnp.all(missing | (offset <= SMALL * scale), axis=0) & ~jnp.isnan(offset).any(axis=0)
    points = jnp.where(near | approach.surrounds, jnp.stack([u, here, ahead]), jnp.nan)
    root, linear, same_growth = roots.examine(flow, inputs, guess, points, missing, near, gains)
    same_growth |= (approach.highest <= NEGLIGIBLE * guess.peak) & ~jnp.asarray(flow.log(inputs))
    decline = Decline(root.lost, root.growth, root.u, approach.highest, guess.peak)
    final = extinction.is_final_at_rest(flow, inputs, decline)
    root = root._replace(growth=jnp.where(final, root.growth, jnp.nan))

    reason = judge(approach, root, distance, linear, same_growth)
    if flow.model.conditions:
        near &= clearance.is_clear(
            flow, inputs, root, approach.u, approach.velocity, jnp.abs(offset), scale
        )
    found = at_root(root, reason)
    present = is_present(flow, flow.states(inputs, flow.history(inputs, 0 * inputs.rtol)))
    failed = verdict(present, attractor=Label.UNDECIDED, reason=reason)
    unstable = reason == Reason.UNSTABLE_ROOT
    found = drift.completed(
        flow, choose(unstable, failed, found), gains if gains is None else gains * ~unstable
    )
    return move(
        (near & (reason != Reason.MISSING), Go.DONE), (True, Go.THEN), verdict=found, root=root
    )


def judge(
    approach: Approach, root: Root, distance: Lanes, linear: Flags, same_growth: StateFlags
) -> Array:
    """The reason for a verdict on a trajectory near a root, or `MISSING`."""
    peak = approach.guess.peak
    marginal = (root.growth == 0) & approach.dwindling
    repelled = (~root.lost | (root.growth < 0) & same_growth | marginal).all(axis=0)
    resting = jnp.where(root.missing, approach.u <= AT_REST * peak, approach.still)
    resting = (resting | (peak == 0)).all(axis=0) & (distance <= AT_REST)
    neutral = resting & (root.rate == 0)
    reason = jnp.where(neutral, Reason.NEUTRAL, Reason.STABLE_ROOT)
    reason = jnp.where(marginal.any(axis=0), Reason.MARGINAL, reason)

    underflowed = jnp.where(root.lost & (approach.guess.growth == 0), root.growth, 0).max(axis=0)
    overdue = resting & (jnp.maximum(root.rate, underflowed) * approach.rested > OVERDUE)
    otherwise = jnp.where(overdue, Reason.UNSTABLE_ROOT, Reason.MISSING)
    return jnp.where(repelled & (neutral | (root.rate < 0) & linear), reason, otherwise)


def at_root(root: Root, reason: Array) -> Verdict:
    """The verdict that this root is the attractor."""
    state = jnp.where(root.missing, 0, root.u)
    exponent = jnp.maximum(root.rate, jnp.where(root.lost, root.growth, -jnp.inf).max(axis=0))
    return verdict(
        ~root.missing,
        attractor=Label.EQUILIBRIUM,
        reason=reason,
        state_min=state,
        state_max=state,
        state_mean=state,
        lyapunov=jnp.where(jnp.isfinite(exponent), exponent, jnp.nan),
        growth_rate=jnp.where(root.growth > -HUGE, root.growth, jnp.nan),
    )


def seeking(record: str, then: Stage | Go) -> Stage:
    """The stage that seeks the root of the approach in this record, and writes `root`."""
    return Stage(seek, then, {"approach": record})


def _held(approach: Approach, which: StateFlags, u: PerState) -> Approach:
    """The approach with some states at rest at `u`."""
    own = approach.u, approach.velocity, approach.low, approach.high, approach.still
    u, velocity, low, high, still = choose(which, (u, 0, u, u, True), own)
    return approach._replace(u=u, velocity=velocity, low=low, high=high, still=still)


def _scale(flow: Flow, window: Window) -> PerState:
    return jnp.where(flow.populations, window.track.size, window.track.peak) + NEAR_ZERO


SEEK = seeking("approach", Go.AGENDA)
CRITERION = Criterion(
    look, (SEEK,), lambda flow: not flow.forced, lambda spent, _: {"swing": 0 * spent}
)
