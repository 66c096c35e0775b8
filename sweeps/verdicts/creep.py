"""A slow creep to an equilibrium, as near a transcritical point, followed in a few long strides.

Once every mode but one has died away, the trajectory moves along a curve, and ends at the first
root on it. Implicit Euler steps follow that curve, each well short of where Newton would put a
root. It is a trial on the side, which ends if any other mode comes alive.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sweeps.integrate import chart
from sweeps.integrate.system import System
from sweeps.numerics.lanes import take
from sweeps.verdicts import equilibrium, roots
from sweeps.verdicts import thresholds as limits
from sweeps.verdicts.ledger import Ledger
from sweeps.verdicts.roots import Guess
from sweeps.verdicts.window import Window


class Trial(NamedTuple):
    """A cell on its way along the curve."""

    index: Any
    guess: Guess
    heading: Any  # its last stride


def judge(system: System, window: Window, ledger: Ledger) -> None:
    """Try the cells that have long been almost still."""
    track = window.track
    due = ledger.is_open(track.index) & (ledger.spent(track.index) >= limits.FIRST_CREEP)
    if system.stepper.forced or system.stepper.n < 2 or system.stepper.surfaces or not due.any():
        return
    guess = Guess(track.setup, track.lane.y, window.u, track.lane.f, track.peak)
    trial = Trial(track.index, guess, window.velocity)
    trial = take(trial, due & equilibrium.is_slow(system, window))
    for count in range(1, limits.MOST_STRIDES + 1):
        if len(trial.index):
            trial = _stride(system, trial)
        if not len(trial.index):
            return
        if count % limits.STRIDES_PER_LOOK == 0:
            approach = equilibrium.passing(trial.index, trial.guess, trial.heading)
            equilibrium.judge_approach(system, approach, ledger)
            trial = take(trial, ledger.is_open(trial.index))


def _stride(system: System, trial: Trial) -> Trial:
    """Move on the trials that still have a single slow mode, and lie on its curve."""
    guess, unit = trial.guess, roots.scale_of(system, trial.guess)
    at = np.where(system.populations, np.maximum(guess.u, limits.TRACE), guess.u)
    linear = system.linearise(at, guess.setup.params)
    fading = (guess.u <= limits.NEGLIGIBLE * guess.peak) & (linear.rate <= 0)
    gone = system.populations & (fading | (guess.peak == 0))
    values = roots.spectrum(system, guess.setup, linear, ~gone, 2)
    slow, fast = -np.sort(-values.real, axis=0)[:2]

    step = partial(roots.implicit_step, linear, unit, gone)
    going = (fast < 0) & ((~gone).sum(axis=0) > 1) & (np.abs(slow) <= -limits.SLOW_MODE * fast)
    going &= np.abs(step(-fast)).max(axis=0) <= limits.NEAR_ROOT
    move = step(np.abs(slow) / limits.STRIDE - limits.ZERO_RATE * fast)
    move *= np.fmin(1, limits.STRIDE / np.abs(move).max(axis=0)) * unit
    u = guess.u + move
    y = np.where(gone, guess.y, chart.to_chart(u, guess.setup.log))
    guess = guess._replace(y=y, u=u, growth=linear.rate / at)
    return take(Trial(trial.index, guess, move), going & np.isfinite(u).all(axis=0))
