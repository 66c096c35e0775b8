"""Slow spirals near a Hopf point, for cells that are not shot: delayed and stiff ones.

The radius about a focus grows at the rate `a + b r^2`, where `a` comes from the focus's leading
root. Measuring the rate gives `b`. The whole history is then scaled about the focus, towards where
the rate vanishes. Like shooting, this is a trial on the side.
"""

from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate import chart, ring
from sweeps.integrate.system import System
from sweeps.numerics.lanes import take
from sweeps.verdicts import returns, roots, spiral
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.roots import Root
from sweeps.verdicts.window import Track, Window, observe


class Trial(NamedTuple):
    """A cell whose spiral is being measured. What is not yet known is NaN."""

    track: Track
    root: Root
    weight: Any  # per state, in the radius
    period: Any
    radius: Any  # in the last stretch, unless it has jumped since
    rate: Any  # of the radius, from the stretch before
    outer_radius: Any  # these two before its last jump
    outer_rate: Any


def judge(system: System, window: Window, ledger: Ledger) -> None:
    """Try the cells that have long been circling a focus which hardly attracts or repels."""
    track, extent = window.track, window.report.extent
    if system.shoots or system.stepper.forced:
        return
    due = ledger.is_open(track.index) & (ledger.spent(track.index) >= track.memory.next_spiral)
    due &= extent.peaks.max(axis=0) >= limits.LEAST_RETURNS
    if not due.any():
        return
    trial = _begin(system, take(window, due))
    for _ in range(limits.MOST_STRETCHES):
        if trial is None or not len(trial.period):
            break
        trial = _stretch(system, trial, ledger)
    track.memory.next_spiral[due] = 2 * ledger.spent(track.index[due])


def _begin(system: System, window: Window) -> Trial | None:
    track, extent = window.track, window.report.extent
    mean = extent.integral / window.duration
    guess = roots.Guess(track.setup, track.lane.y, mean, track.slope, track.peak)
    u, missing = roots.newton(system, guess)
    found = np.isfinite(u).all(axis=0)
    if not found.any():
        return None
    track, guess, u, missing = take((track, guess, u, missing), found)
    root = roots.examine(system, guess, u, missing)
    period, unknown = 2 * np.pi / root.leading.imag, np.full(len(track.index), np.nan)
    memory = track.memory._replace(closeness=np.full_like(period, limits.SPIRAL_CLOSENESS))
    weight = np.where(missing, 0, track.weight)
    trial = Trial(track._replace(memory=memory), root, weight, period, *[unknown] * 4)
    slow = np.abs(root.leading.real) * period <= limits.SLOW_SPIRAL
    return take(trial, slow & (root.leading.imag > 0))


def _stretch(system: System, trial: Trial, ledger: Ledger) -> Trial:
    """Run some laps, settle what they decide, and return the trials that go on."""
    before, root, own = trial.track, trial.root, trial.root.leading.real
    delay = system.stepper.delays(before.setup).max(axis=0, initial=0)
    laps = limits.SPIRAL_LAPS + np.floor(delay / trial.period)
    until = before.lane.t + (laps + limits.SPIRAL_OVERRUN) * trial.period
    left = before.limit - ledger.spent(before.index)
    seen = observe(system, before, np.minimum(laps * limits.LAP_STEPS, left), until=until)
    ledger.spend(before.index, seen.report.steps)

    extent, back = seen.report.extent, seen.report.returns
    radius = np.sqrt(((trial.weight * (extent.high - extent.low)) ** 2).sum(axis=0)) / 2
    rate = np.log(radius / trial.radius) / seen.duration
    # A section near a turning point can miss its returns. The next stretch starts elsewhere.
    regular = returns.is_regular(seen)
    period = np.where(regular, (back.t - before.anchor[0]) / back.count, trial.period)
    detuned = np.abs(root.leading.imag * period / (2 * np.pi) - 1)
    going = (seen.track.lane.t >= until) & (np.abs(extent.peaks.max(axis=0) - laps) <= 1)
    going &= detuned <= np.where(own > 0, limits.CYCLE_PERIOD, limits.SPIRAL_PERIOD)
    steady = going & regular & (np.abs(rate - trial.rate) <= limits.SAME_RATE * np.abs(rate))

    needed = _tolerance(radius, np.fmax(np.abs(own), np.abs(rate)) * period)
    arrived = np.maximum(np.abs(rate), np.abs(trial.rate)) <= 2 * limits.CLOSED * own
    arrived &= going & (before.setup.rtol <= 2 * needed)
    returns.close(system, seen, ledger, arrived, converged=True)
    _try_focus(trial, seen, radius, rate, steady, ledger)
    # About a stable focus it jumps once: a second jump could pass a cycle that spoiled the fit.
    going &= ~(steady & (own <= 0) & ((rate >= 0) | np.isfinite(trial.outer_radius)))

    jumps = steady & ~arrived
    factor = np.where(own > 0, np.sqrt(own / np.maximum(own - rate, 0)), 0)
    factor = np.where(jumps, np.clip(factor, 1 / limits.MOST_SCALING, limits.MOST_SCALING), 1)
    track = _scaled(seen, root, factor)
    setup = track.setup._replace(rtol=np.fmin(before.setup.rtol, needed))
    trial = trial._replace(
        track=track._replace(setup=setup),
        period=period,
        radius=np.where(jumps, np.nan, radius),
        rate=np.where(jumps, np.nan, rate),
        outer_radius=np.where(jumps, radius, trial.outer_radius),
        outer_rate=np.where(jumps, rate, trial.outer_rate),
    )
    return take(trial, going & ledger.is_open(track.index))


def _tolerance(radius: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The rtol at which the solver's own damping is lost in this change per lap."""
    return np.maximum(limits.CLOSED * np.minimum(radius, 1) * change, limits.TIGHTEST_RTOL)


def _try_focus(
    trial: Trial, seen: Window, radius: Any, rate: Any, steady: Any, ledger: Ledger
) -> None:
    """Settle the spirals whose rates at two radii lead to the focus's own."""
    track, own = seen.track, trial.root.leading.real
    share = (radius / trial.outer_radius) ** 2
    at_focus = (rate - share * trial.outer_rate) / (1 - share)
    fits = np.abs(at_focus - own) <= -limits.SPIRAL_FIT / 2 * np.minimum(trial.outer_rate, own)
    found = spiral.Spiral(track.index, trial.root, radius, seen.high - seen.low, rate, track.slope)
    spiral.settle(ledger, take(found, steady & fits & ledger.is_open(track.index)))


def _scaled(seen: Window, root: Root, factor: np.ndarray) -> Track:
    """The orbit scaled about the root. Its centre moves with the square of its radius."""
    track, extent, log = seen.track, seen.report.extent, seen.track.setup.log
    lane, factor = track.lane, np.where(root.missing, 1, factor)
    focus = chart.to_chart(root.u, log)
    centre = chart.to_chart(extent.integral / seen.duration, log)
    centre -= np.where(log, (extent.high - extent.low) ** 2 / 16, 0)
    shift = np.where(factor == 1, 0, (1 - factor) * (focus - factor * (centre - focus)))
    past = lane.ring
    if past is not None:
        pieces = ring.coefficients(past) * factor
        pieces[:, 0] += shift
        past = ring.with_coefficients(past, pieces)
    lane = lane._replace(y=factor * lane.y + shift, f=factor * lane.f, ring=past)
    return track._replace(lane=lane, anchor=(lane.t, lane.y))
