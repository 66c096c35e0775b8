"""The equilibrium nearest to a state, who is missing from it, and how stable it is."""

from typing import Any, NamedTuple

import numpy as np

from sweeps.dynamics.field import Linear
from sweeps.dynamics.structure import is_invariant
from sweeps.integrate.stepper import Setup
from sweeps.integrate.system import System
from sweeps.numerics.lanes import take
from sweeps.spectrum import characteristic_roots
from sweeps.verdicts import matrices
from sweeps.verdicts import thresholds as limits

OUTNUMBERED = 1e-30  # the trace of a population that falls behind another lost one
MASKED = 4.0  # a state that is left out decays this many times faster than the fastest rate


class Guess(NamedTuple):
    """A state of a cell, from which to look for a root."""

    setup: Setup
    y: Any  # its coordinates
    u: Any
    growth: Any  # per capita, of the populations
    peak: Any


class Root(NamedTuple):
    """An equilibrium. A missing population stands at a trace, where its rates are defined.

    A rate that cannot be told from zero is exactly zero.
    """

    u: Any
    missing: Any  # per state: it is zero there
    lost: Any  # and the cell has it
    leading: Any  # the rightmost eigenvalue or characteristic root of the others
    growth: Any  # of each lost population
    own_rate: Any  # its derivative over its size

    @property
    def abscissa(self) -> np.ndarray:
        """The largest growth rate of any perturbation that the cell can make."""
        return np.maximum(self.leading.real, np.where(self.lost, self.growth, -np.inf).max(axis=0))


def scale_of(system: System, guess: Guess) -> np.ndarray:
    """What distances from a root are relative to."""
    scale = np.where(system.populations, guess.u, guess.peak)
    return np.where(scale > limits.TRACE, scale, 1)


def implicit_step(
    linear: Linear, unit: np.ndarray, gone: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """An implicit Euler step of the time 1 / `rate`, in `unit`s. The `gone` states stay still."""
    identity = np.eye(len(unit))[..., None]
    jacobian = (linear.now + linear.lagged.sum(axis=0)) * unit / unit[:, None]
    matrix = np.where(gone | gone[:, None], identity, rate * identity - jacobian)
    return matrices.solve(matrix, np.where(gone, 0, linear.rate / unit))


def newton(system: System, guess: Guess, doomed: Any = False) -> tuple[np.ndarray, np.ndarray]:
    """The root, or NaN, and which populations it lacks. The `doomed` are tried at zero.

    Each step is an implicit Euler step of a very long time. That is Newton's step, except that it
    stays on the level of any conserved quantity, whose Jacobian is singular.
    """
    start, scale = guess.u, scale_of(system, guess)
    missing = system.populations & ((start <= limits.TRACE) | doomed)
    u, found = _with_traces(guess, start.copy(), missing), np.zeros(start.shape[-1], bool)
    rows = np.arange(len(found))
    for _ in range(limits.NEWTON_STEPS):
        at, gone, unit, setup = take((u, missing, scale, guess.setup), rows)
        linear = system.linearise(at, setup.params, setup.share)
        step = implicit_step(linear, unit, gone, _zero_rate(linear, ~gone))
        moved = at + step * unit
        collapsed = system.populations & ~gone & (moved < limits.COLLAPSE * unit)
        u[:, rows], missing[:, rows] = moved, gone | collapsed
        changed = collapsed.any(axis=0)
        if changed.any():
            own = rows[changed]
            u[:, own] = _with_traces(take(guess, own), u[:, own], missing[:, own])
        length = np.abs(np.where(collapsed, 0, step)).max(axis=0)
        fed = (gone & ~(np.abs(linear.rate) <= limits.VANISHING_RATE)).any(axis=0)
        done = (length <= limits.NEWTON_CONVERGED) & ~changed
        found[rows] = done & ~fed
        rows = rows[~done & (length <= limits.NEWTON_ASTRAY)]
        if not rows.size:
            break
    return np.where(found, u, np.nan), missing


def examine(system: System, guess: Guess, u: np.ndarray, missing: np.ndarray) -> Root:
    """The stability of a root. Populations that the cell never had cannot invade it."""
    linear = system.linearise(u, guess.setup.params, guess.setup.share)
    lost = missing & (guess.peak > 0)
    own_rate = linear.rate / u
    growth = np.where(lost, own_rate, np.nan)
    zero = _zero_rate(linear, ~missing)
    coupled = lost & (~guess.setup.log | system.delayed)
    if coupled.any():
        feeds = _feeders(linear, lost, guess.setup.log)
        for i in np.flatnonzero(coupled.any(axis=1)):
            setup, own, block = take((guess.setup, linear, feeds[i]), coupled[i])
            rate = rightmost(system, setup, own, block).real
            growth[i, coupled[i]] = np.where(np.abs(rate) <= _zero_rate(own, block), 0, rate)
    leading = rightmost(system, guess.setup, linear, ~missing)
    leading.real[np.abs(leading.real) <= zero] = 0
    return Root(u, missing, lost, leading, np.where(np.abs(growth) <= zero, 0, growth), own_rate)


def rightmost(system: System, setup: Setup, linear: Linear, kept: np.ndarray) -> np.ndarray:
    """The rightmost root of the equations of the kept states; minus infinity if there are none."""
    values = spectrum(system, setup, linear, kept, 1)
    return np.where(kept.any(axis=0), matrices.best(values, values.real), -np.inf)


def spectrum(
    system: System, setup: Setup, linear: Linear, kept: np.ndarray, count: int
) -> np.ndarray:
    """At least the `count` rightmost roots, in no order. The other states' lie far to the left."""
    now, lagged = linear.now, linear.lagged
    if not kept.all():
        both = kept & kept[:, None]
        now, lagged = np.where(both, now, 0), np.where(both, lagged, 0)
        fast = len(now) * _fastest(Linear(None, now, lagged), kept) + limits.SLOWEST_RATE
        now = now - MASKED * fast * (np.eye(len(now))[..., None] * ~kept)
    if system.delayed:
        delays = system.stepper.delays(setup)
        now, lagged, delays = (np.moveaxis(part, -1, 0) for part in (now, lagged, delays))
        return characteristic_roots(now, lagged, delays, count).T
    return matrices.eigenvalues(now)


def can_vanish(system: System, setup: Setup, u: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Whether nothing can feed the lost populations once they are gone, or nothing has for long."""
    fine = ~(lost & ~setup.log & (u > 2 * limits.FAINT)).any(axis=0)
    if not fine.all():
        zero = lost | system.populations & (u == 0)
        fine[~fine] = is_invariant(system.stepper.model, *take((setup.params, zero), ~fine))
    return fine


def _fastest(linear: Linear, kept: np.ndarray) -> np.ndarray:
    """The fastest loop of one or two states, which does not depend on their units."""
    size = np.abs(linear.now) + np.abs(linear.lagged).sum(axis=0)
    loops = np.where(kept & kept[:, None], size * size.swapaxes(0, 1), 0)
    return np.sqrt(loops.max(axis=(0, 1)))


def _zero_rate(linear: Linear, kept: np.ndarray) -> np.ndarray:
    return limits.ZERO_RATE * _fastest(linear, kept) + limits.SLOWEST_RATE


def _with_traces(guess: Guess, u: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Put the missing populations at a trace, in the ratios that they are heading for."""
    if not missing.any():
        return u
    lost, log = missing & (guess.peak > 0), guess.setup.log
    slowest = np.where(lost & log, guess.growth, -np.inf).max(axis=0)
    keeps_up = lost & (~log | (guess.growth >= slowest - limits.SAME_RATE * np.abs(slowest)))
    level = np.where(log, guess.y, np.log(np.maximum(guess.u, limits.POPULATION_FLOOR)))
    level = np.where(keeps_up, level, -np.inf)
    share = np.fmax(np.exp(level - level.max(axis=0)), OUTNUMBERED)
    return np.where(missing, limits.TRACE * share, u)


def _feeders(linear: Linear, lost: np.ndarray, log: np.ndarray) -> np.ndarray:
    """For each lost population, itself and the lost ones that feed it, however indirectly."""
    size = np.abs(linear.now) + np.abs(linear.lagged).sum(axis=0)
    feeds = (size > limits.VANISHING_RATE) & lost & ~log[:, None]
    feeds |= np.eye(len(lost), dtype=bool)[..., None]
    for k in range(len(lost)):
        feeds |= feeds[:, k, None] & feeds[k]
    return feeds
