"""Runs of a damped Newton's method towards an equilibrium, each within one face.

On the flat side of a sigmoid, Newton's method jumps over the root for ever. So each state has a
trust radius, which halves when its step reverses, as in bisection, and recovers when it does not.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from sweeps.backend.lanes import take
from sweeps.backend.namespaces import Array, namespace
from sweeps.dynamics.linearisation import MAX_SCALE_RATIO, on_face
from sweeps.numerics.newton import NewtonEquations, least_squares_step, newton
from sweeps.steady.chunks import map_in_chunks
from sweeps.steady.stability import DOUBLE_ROOT_RTOL, ROUNDOFF_RTOL, ZERO_SUM_RTOL, at_precision
from sweeps.steady.system import Faces, States, SweptValues, System

MAX_RUN_STEPS = 80  # enough to halve the distance to a multiple root down to rounding
STEP_RTOL = 1e-9  # a relative step this small, and far smaller than the last, ends a run
SAME_ROOT_RTOL = 1e-6  # the relative distance within which two equilibria are one
_QUADRATIC_RATIO = 1e-3  # a step this much shorter than the last shows quadratic convergence
_MAX_RESIDUAL = 1e-5  # scaled: above this, a vanishing step is only a least-squares fit
# A run is given up when it aims a population this many times its size below zero,
_HOPELESS_STEP = 1e6
_COLLAPSED = 1e-4  # and only this fraction of that population's start is left.
_MAX_LOG_STEP = math.log(10)  # a decade, but a population grows freely until it overshoots
_MIN_OVERSHOOT = 0.02  # a shorter step does not count as an overshoot
_RADIUS_GROWTH = 1.3


class Runs(NamedTuple):
    """The start and the options of one run in each lane."""

    start: States
    values: SweptValues
    present: Faces  # the other states stay zero
    scale: States  # the size of a state that may pass through zero
    positive: Faces  # the states that may not
    per_capita: Faces  # for these, if positive, solve f_i / u_i = 0, which has no root at u_i = 0
    keep_direction: Bool[Array, " lanes"]  # shorten a step as a whole, and not state by state
    cautious: Bool[Array, " lanes"]  # shrink the radius; a distant root is found sooner without


class _Iterate(NamedTuple):
    runs: Runs
    state: States
    step_size: Array  # of the last step, before damping
    radius: States  # each state's trust radius, as a logarithm
    log_step: States  # the last step after damping, as a logarithm


def converge(system: System, runs: Runs, max_steps: int = MAX_RUN_STEPS) -> tuple[States, Array]:
    """Where each run ended, and whether that is an equilibrium."""
    xp, start = namespace(runs), runs.start * runs.present
    runs = runs._replace(positive=runs.positive & runs.present)
    # A cautious run may not leap to where a sigmoid is flat to the last digit.
    radius = xp.where(runs.cautious, _MAX_LOG_STEP, xp.full_like(start, math.inf))
    no_step = xp.full_like(start[0], np.inf)
    first = _Iterate(runs, start, step_size=no_step, radius=radius, log_step=xp.zeros_like(start))
    equations, take_step = partial(_equations, system), partial(_take_step, system)
    last, converged = newton(equations, take_step, first, max_steps, step=least_squares_step)
    return last.state, converged & _is_equilibrium(system, runs, last.state)


def converge_all(system: System, runs: Runs, max_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """`converge` for any number of runs, with a second try where a population has a tiny inflow.

    A step lowers a population by at most a decade, which may not reach so low an equilibrium. The
    second try starts each collapsed population where its inflow balances its loss.
    """
    ends, converged = map(np.asarray, map_in_chunks(converge, system, runs, max_steps))
    failed = np.flatnonzero(~converged)
    # An array may have a single lane, which stands for all.
    runs = Runs(*(a[..., failed if a.shape[-1] == len(converged) else 0 * failed] for a in runs))
    last = ends[:, failed]
    collapsed = runs.positive & runs.present & (last < _COLLAPSED * runs.start)
    starts, retry = np.where(collapsed, 0.0, last), collapsed.any(axis=0)
    pending = np.flatnonzero(retry)
    while pending.size:  # a population that is restored may feed another
        lanes = take((starts, runs.values, ~collapsed), pending)
        sizes = map_in_chunks(_balanced_sizes, replace(system, compiled=False), lanes)
        fed = sizes > 0
        starts[:, pending] += sizes
        collapsed[:, pending] &= ~fed
        pending = pending[fed.any(axis=0) & collapsed[:, pending].any(axis=0)]
    if (retry := retry & ~collapsed.any(axis=0)).any():
        scale = np.where(runs.positive & (starts < last), starts, runs.scale)
        retries = take(runs._replace(start=starts, scale=scale), np.flatnonzero(retry))
        retried = failed[retry]
        ends[:, retried], converged[retried] = map_in_chunks(converge, system, retries, max_steps)
    return ends, converged


def _balanced_sizes(system: System, lanes: tuple[States, SweptValues, Faces]) -> np.ndarray:
    """The size at which each absent population's loss would equal its inflow, or zero."""
    states, values, present = lanes
    xp, linear = namespace(lanes), system.linearise(states, values)
    size = linear.rate / xp.abs(xp.diagonal(linear.jacobian).T)
    return xp.where(linear.fed(present) & (size > 0) & xp.isfinite(size), size, 0.0)


def _equations(system: System, iterate: _Iterate) -> NewtonEquations:
    """The Newton equations on each run's face. A residual that is all rounding is set to zero."""
    runs, state, xp = iterate.runs, iterate.state, namespace(iterate)
    linear = system.held(system.linearise(state, runs.values), state, runs.present)
    present = runs.present & (system.face_of(state) | (linear.rate != 0))
    rate, jacobian = xp.where(present, linear.rate, 0.0), on_face(linear.jacobian, present)
    terms = xp.abs(jacobian * state).sum(axis=1)
    exact = (xp.abs(rate) <= at_precision(ZERO_SUM_RTOL, state) * terms) & xp.isfinite(terms)
    # Row i of the Jacobian of f_i / u_i, times u_i, is that of f_i less f_i / u_i on the diagonal.
    per_capita = xp.where(runs.per_capita & runs.positive, rate / state, 0.0)
    return NewtonEquations(
        value=xp.where(exact.all(axis=0), 0.0, rate),
        jacobian=jacobian - np.eye(len(state))[..., None] * per_capita,
        unit=xp.where(runs.positive, state, xp.maximum(xp.abs(state), runs.scale)),
    )


def _take_step(
    system: System, last: _Iterate, equations: NewtonEquations, step: States
) -> tuple[_Iterate, Array, Array]:
    """The next iterate, the lanes that have converged, and those that have failed."""
    runs, xp, unit = last.runs, namespace(last), equations.unit
    rounding, far = at_precision(ZERO_SUM_RTOL, step), at_precision(MAX_SCALE_RATIO, step)
    rtol, double_root_rtol = at_precision(STEP_RTOL, step), at_precision(DOUBLE_ROOT_RTOL, step)
    damped, radius = _damp(step, last)
    state, size = last.state + unit * damped, xp.abs(step).max(axis=0)
    state = xp.where(xp.abs(state) < rounding * unit, 0.0, state)
    state = system.wrapped(state, system.turning)
    settled = (size <= rtol) & (size <= _QUADRATIC_RATIO * last.step_size) | (size < rounding)
    settled |= (size <= double_root_rtol) & (size >= 0.9 * last.step_size)  # at a multiple root
    terms = xp.abs(equations.jacobian * unit).sum(axis=1)
    converged = settled & (xp.abs(equations.value) <= _MAX_RESIDUAL * terms).all(axis=0)
    sinking = (step < -_HOPELESS_STEP) & (state < _COLLAPSED * runs.start)
    sinking |= state * far < runs.scale
    diverged = (runs.positive & sinking | ~(xp.abs(state) < far * runs.scale)).any(axis=0)
    new = _Iterate(runs, state, size, radius=radius, log_step=_log_of(damped, runs.positive))
    return new, converged, (settled | diverged) & ~converged


def _damp(step: States, last: _Iterate) -> tuple[States, States]:
    """Shorten a relative step, so that positive states stay so. Return it and the new radius."""
    runs, xp = last.runs, namespace(step)
    last_size = xp.abs(last.log_step)
    reverses = _log_of(step, runs.positive) * last.log_step < -(last_size**2) / 2
    overshot = (last_size > _MIN_OVERSHOOT) & reverses
    radius = xp.where(overshot & runs.cautious, last_size / 2, _RADIUS_GROWTH * last.radius)
    bounded = xp.minimum(radius, _MAX_LOG_STEP)
    max_step = xp.expm1(xp.where(runs.positive, xp.where(step < 0, -bounded, radius), bounded))
    fraction = xp.minimum(xp.abs(max_step) / xp.abs(step), 1.0)
    return step * xp.where(runs.keep_direction, fraction.min(axis=0), fraction), radius


def _log_of(step: States, positive: Faces) -> States:
    xp = namespace(step)
    change = xp.where(positive, xp.maximum(step, math.expm1(-_MAX_LOG_STEP)), xp.abs(step))
    return xp.copysign(xp.log1p(change), step)


def _is_equilibrium(system: System, runs: Runs, states: States) -> Array:
    """Whether roots on faces are equilibria: no absent state has an inflow, and the totals hold."""
    xp, hold, linear = namespace(states), system.hold, system.linearise(states, runs.values)
    valid = ~linear.fed(runs.present)
    if hold is not None:  # the rounding of that term can balance the rate of a very rare population
        terms = xp.abs(linear.jacobian * states).sum(axis=1)
        rounding = ROUNDOFF_RTOL * xp.trace(hold) * xp.abs(states) + 1 / MAX_SCALE_RATIO
        valid &= (xp.abs(linear.rate) <= SAME_ROOT_RTOL * terms + rounding) | (states <= 0)
        drift = xp.abs(hold @ system.displacement(linear, states))
        scale = system.scale if linear.initial is None else system.scale_of(linear.initial)
        valid &= drift <= SAME_ROOT_RTOL * (xp.abs(hold) @ scale)
    return xp.all(valid, axis=0)
