"""Equilibrium: the trajectory is so near a stable root that it feels only the linear terms."""

from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate.stepper import Setup
from sweeps.integrate.system import System
from sweeps.labels import Label, Reason
from sweeps.numerics.lanes import take
from sweeps.verdicts import roots
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.roots import Guess, Root
from sweeps.verdicts.window import Window


class Approach(NamedTuple):
    """A trajectory that may be settling."""

    index: Any
    guess: Guess
    velocity: Any
    low: Any  # the range of whatever its future depends on
    high: Any
    dwindling: Any  # per state: it is dying out like a power of time
    still: Any  # per state: it has not moved lately
    rested: Any  # the window's duration, unless a rare population is on its way back


def judge(system: System, window: Window, ledger: Ledger) -> None:
    """Settle the cells whose window ended on the way into an equilibrium."""
    if system.stepper.forced:
        return
    track = window.track
    still = window.high - window.low <= limits.UNMOVED * _scale(system, window)
    setup, chatters = _on_sides(window, still)
    slow = (is_slow(system, window) | chatters) & ledger.is_open(track.index)
    if not slow.any():
        return
    guess = Guess(setup, track.lane.y, window.u, track.lane.f, track.peak)
    low, high = np.where(system.delayed | chatters, (window.low, window.high), window.u)
    velocity = np.where(chatters, 0, window.velocity)
    dwindling = system.populations & (window.u <= limits.DWINDLED * track.peak)
    for each in (track, window.before):
        power = -each.slope * each.lane.t
        dwindling &= (power >= limits.POWERS[0]) & (power <= limits.POWERS[1])
    rising = system.populations & (window.u < limits.AT_REST * track.peak) & (track.lane.f > 0)
    rested = np.where(rising.any(axis=0), 0, window.duration)
    approach = Approach(track.index, guess, velocity, low, high, dwindling, still, rested)
    judge_approach(system, take(approach, slow), ledger)


def _on_sides(window: Window, still: np.ndarray) -> tuple[Setup, np.ndarray]:
    """The setup that holds a cell to the surfaces that it slides along, or that it chatters into.

    Also which cells chatter: they cross a surface ever more often, in a tiny and shrinking range.
    """
    track, sides = window.track, window.report.sides
    if sides is None:
        return track.setup, np.zeros(len(track.index), bool)
    swing = ((window.high - window.low) / np.maximum(track.peak, limits.TRACE)).max(axis=0)
    closing = still | (window.high - window.low <= limits.UNMOVED * track.peak) & (track.slope < 0)
    chatter = (sides.crossings >= limits.LEAST_RETURNS) & closing.all(axis=0)
    chatter &= swing <= limits.CLOSING_IN * track.memory.swing
    track.memory.swing[:] = swing
    share = np.where(sides.sliding | chatter, 0.5, sides.share)
    return track.setup._replace(share=share), chatter.any(axis=0)


def is_slow(system: System, window: Window) -> np.ndarray:
    """Whether every state changes little in a step. With a delay, the window must span it."""
    track = window.track
    slow = np.abs(window.velocity) * track.lane.h <= limits.SLOW * _scale(system, window)
    if system.delayed:
        slow &= window.duration >= system.stepper.delays(track.setup).max(axis=0)
    return slow.all(axis=0)


def passing(index: np.ndarray, guess: Guess, velocity: np.ndarray) -> Approach:
    """The approach of a trajectory of which only one point is known."""
    never = np.zeros(guess.u.shape, bool)
    return Approach(index, guess, velocity, guess.u, guess.u, never, never, never[0])


def judge_approach(system: System, approach: Approach, ledger: Ledger) -> None:
    """Settle the trajectories that are contracting onto a root, or resting on one."""
    u, missing = roots.newton(system, approach.guess, approach.dwindling)
    offset = np.maximum(approach.high - u, u - approach.low)
    distance = np.where(missing, 0, offset / roots.scale_of(system, approach.guess)).max(axis=0)
    near = (distance <= limits.NEAR_ROOT) & np.isfinite(u).all(axis=0)
    if not near.any():
        return
    approach, u, missing, distance = take((approach, u, missing, distance), near)
    guess = approach.guess
    root = roots.examine(system, guess, u, missing)

    same_roots, same_growth = _is_linear(system, approach, root, distance)
    falling = (root.growth < 0) & same_growth
    marginal = (root.growth == 0) & approach.dwindling
    repelled = (~root.lost | falling | marginal).all(axis=0)
    resting = np.where(root.missing, guess.u <= limits.AT_REST * guess.peak, approach.still)
    resting = (resting | (guess.peak == 0)).all(axis=0) & (distance <= limits.AT_REST)
    neutral = resting & (root.leading.real == 0)
    contracting = (root.leading.real < 0) & same_roots
    reason = np.where(neutral, Reason.NEUTRAL, Reason.STABLE_ROOT)
    reason = np.where(marginal.any(axis=0), Reason.MARGINAL, reason)
    settle(ledger, *take((approach.index, root, reason), repelled & (neutral | contracting)))

    underflowed = np.where(root.lost & (guess.growth == 0), root.growth, 0).max(axis=0)
    overdue = np.maximum(root.leading.real, underflowed) * approach.rested > limits.OVERDUE
    overdue &= resting
    ledger.give_up(approach.index[overdue], Reason.UNSTABLE_ROOT)


def settle(ledger: Ledger, index: np.ndarray, root: Root, reason: Any) -> None:
    """Record these roots as the cells' attractors."""
    state, exponent = np.where(root.missing, 0, root.u), root.abscissa
    ledger.settle(
        index,
        attractor=Label.EQUILIBRIUM,
        reason=reason,
        survives=~root.missing,
        state_min=state,
        state_max=state,
        state_mean=state,
        lyapunov=np.where(np.isfinite(exponent), exponent, np.nan),
        growth_rate=np.where(root.growth > -limits.HUGE, root.growth, np.nan),
    )


def _scale(system: System, window: Window) -> np.ndarray:
    return np.where(system.populations, window.track.size, window.track.peak) + limits.TRACE


def _is_linear(
    system: System, approach: Approach, root: Root, distance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the root's rates also hold at the trajectory, and a quarter turn further on.

    Returns that of the leading eigenvalue, and per state that of a lost population's growth.
    """
    guess, scale = approach.guess, roots.scale_of(system, approach.guess)
    velocity = np.where(root.missing, 0, approach.velocity)
    speed = np.abs(velocity / scale).max(axis=0)
    here = np.where(root.missing, np.maximum(guess.u, root.u), guess.u)
    ahead = np.where(
        root.missing, here, root.u + velocity * np.where(speed > 0, distance / speed, 0)
    )
    alone = root.missing.all(axis=0)
    same_roots, same_growth = np.ones_like(alone), np.ones_like(root.lost)
    for sample in (here, ahead):
        linear = system.linearise(sample, guess.setup.params, guess.setup.share)
        shift = (roots.rightmost(system, guess.setup, linear, ~root.missing) - root.leading).real
        same_roots &= alone | (np.abs(shift) <= -limits.SAME_RATE * root.leading.real)
        change = np.abs(linear.rate / sample - root.own_rate)
        negligible = (guess.u <= limits.NEGLIGIBLE * guess.peak) & ~guess.setup.log
        same_growth &= negligible | (change <= -limits.SAME_RATE * root.growth)
    return same_roots, same_growth
