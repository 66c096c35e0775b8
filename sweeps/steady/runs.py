"""Runs of Newton's method towards an equilibrium, each on its own face."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from sweeps.backend.lanes import take
from sweeps.backend.platforms import Array, namespace
from sweeps.numerics.newton import Equations, least_squares_step, newton
from sweeps.steady.damping import Damping, damp, first_damping
from sweeps.steady.pools import in_pools
from sweeps.steady.stability import DOUBLE_ROOT, NOISE, ROUNDING, at_precision, on_face
from sweeps.steady.system import FAR, Faces, States, System, Values

STEPS = 80  # enough to halve the way to a multiple root down to rounding
CONVERGED = 1e-9  # a relative step this small, and far smaller than the last, ends a run
SAME = 1e-6  # relative distance within which two equilibria are one
_QUADRATIC = 1e-3  # a step this much shorter than the last shows fast convergence
_CONSISTENT = 1e-5  # scaled residual above which a vanishing step is only a least-squares fit
_HOPELESS = 1e6  # a run stops when it aims this many times a population below zero,
_FALLEN = 1e-4  # of which only this share is left


class Runs(NamedTuple):
    """One run per lane."""

    state: States  # where it starts
    values: Values
    present: Faces  # the other states stay zero
    scale: States  # the size of a state that may pass through zero
    positive: Faces  # these may not
    per_capita: Faces  # for these, if positive, solve f_i / u_i = 0, which has no root at u_i = 0
    straight: Bool[Array, " lanes"]  # see `damp`
    wary: Bool[Array, " lanes"]


class _Progress(NamedTuple):
    runs: Runs
    state: States
    length: Array  # of the last full step
    damping: Damping


def converge(system: System, runs: Runs, steps: int = STEPS) -> tuple[States, Array]:
    """Where each run ended, and whether that is an equilibrium."""
    xp, start = namespace(runs), runs.state * runs.present
    runs = runs._replace(positive=runs.positive & runs.present)
    first = _Progress(runs, start, xp.full_like(start[0], np.inf), first_damping(start, runs.wary))
    equations, move = partial(_equations, system), partial(_move, system)
    last, found = newton(equations, move, first, steps, step=least_squares_step)
    return last.state, found & _at_rest(system, runs, last.state)


def converge_all(system: System, runs: Runs, steps: int = STEPS) -> tuple[np.ndarray, np.ndarray]:
    """The same for any number of runs, with a second try where an inflow is faint but not nil.

    A step lowers a population by a decade at most. The second starts where inflow balances loss.
    """
    ends, found = map(np.asarray, in_pools(converge, system, runs, steps))
    failed = np.flatnonzero(~found)
    runs = Runs(*(a[..., failed if a.shape[-1] == len(found) else 0 * failed] for a in runs))
    last = ends[:, failed]
    fallen = runs.positive & runs.present & (last < _FALLEN * runs.state)
    states, retry = np.where(fallen, 0.0, last), fallen.any(axis=0)
    waiting = np.flatnonzero(retry)
    while waiting.size:
        balance = in_pools(
            _balance, replace(system, compiled=False), take((states, runs.values, ~fallen), waiting)
        )
        fed = balance > 0
        states[:, waiting] += balance
        fallen[:, waiting] &= ~fed
        waiting = waiting[fed.any(axis=0) & fallen[:, waiting].any(axis=0)]
    if (retry := retry & ~fallen.any(axis=0)).any():
        scale = np.where(runs.positive & (states < last), states, runs.scale)
        again = take(runs._replace(state=states, scale=scale), np.flatnonzero(retry))
        ends[:, failed[retry]], found[failed[retry]] = in_pools(converge, system, again, steps)
    return ends, found


def _balance(system: System, lanes: tuple[States, Values, Faces]) -> np.ndarray:
    """The size at which each absent population would lose what it is fed, or zero."""
    xp, linear = namespace(lanes), system.linearise(*lanes[:2])
    size = linear.rate / xp.abs(xp.diagonal(linear.jacobian).T)
    return xp.where(linear.fed(lanes[2]) & (size > 0) & xp.isfinite(size), size, 0.0)


def _equations(system: System, progress: _Progress) -> Equations:
    runs, state, xp = progress.runs, progress.state, namespace(progress)
    linear = system.held(system.linearise(state, runs.values), state, runs.present)
    present = runs.present & (system.face_of(state) | (linear.rate != 0))
    rate, jacobian = xp.where(present, linear.rate, 0.0), on_face(linear.jacobian, present)
    terms = xp.abs(jacobian * state).sum(axis=1)
    exact = (xp.abs(rate) <= at_precision(ROUNDING, state) * terms) & xp.isfinite(terms)
    own = xp.where(runs.per_capita & runs.positive, rate / state, 0.0)
    return Equations(
        xp.where(exact.all(axis=0), 0.0, rate),
        jacobian - np.eye(len(state))[..., None] * own,
        xp.where(runs.positive, state, xp.maximum(xp.abs(state), runs.scale)),
    )


def _move(
    system: System, last: _Progress, equations: Equations, step: States
) -> tuple[_Progress, Array, Array]:
    runs, xp, (rate, jacobian, unit, *_) = last.runs, namespace(last), equations
    rounding, small, stalled, far = (
        at_precision(threshold, step) for threshold in (ROUNDING, CONVERGED, DOUBLE_ROOT, FAR)
    )
    taken, damping = damp(step, last.damping, runs.positive, runs.straight, runs.wary)
    state, length = last.state + unit * taken, xp.abs(step).max(axis=0)
    state = xp.where(xp.abs(state) < rounding * unit, 0.0, state)
    state = system.wrapped(state, system.turning)
    settled = (length <= small) & (length <= _QUADRATIC * last.length) | (length < rounding)
    settled |= (length <= stalled) & (length >= 0.9 * last.length)  # at a multiple root
    solved = (xp.abs(rate) <= _CONSISTENT * xp.abs(jacobian * unit).sum(axis=1)).all(axis=0)
    sinking = (step < -_HOPELESS) & (state < _FALLEN * runs.state) | (state * far < runs.scale)
    astray = (runs.positive & sinking | ~(xp.abs(state) < far * runs.scale)).any(axis=0)
    done = settled & solved
    return _Progress(runs, state, length, damping), done, (settled | astray) & ~done


def _at_rest(system: System, runs: Runs, states: States) -> Array:
    """Whether roots on their faces are equilibria: nothing absent is fed, and totals are right."""
    xp, hold, linear = namespace(states), system.hold, system.linearise(states, runs.values)
    found = ~linear.fed(runs.present)
    if hold is not None:  # its own rounding can balance the rate of a very rare population
        terms = xp.abs(linear.jacobian * states).sum(axis=1)
        rounding = NOISE * xp.trace(hold) * xp.abs(states) + 1 / FAR
        found &= (xp.abs(linear.rate) <= SAME * terms + rounding) | (states <= 0)
        drift = xp.abs(hold @ system.departure(linear, states))
        scale = system.scale if linear.start is None else system.scale_of(linear.start)
        found &= drift <= SAME * (xp.abs(hold) @ scale)
    return xp.all(found, axis=0)
