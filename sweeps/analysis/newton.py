"""Newton's method for many equilibria at once, each on its own face."""

from typing import NamedTuple

import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.damping import Damping, damp, undamped
from sweeps.analysis.field import Linear
from sweeps.analysis.system import System, is_fed
from sweeps.spectrum import solve_each

_WILD_STEP = 1e10  # relative; a longer one comes from a singular matrix
_QUADRATIC = 1e-3  # a step this much shorter than the last shows fast convergence
_CONSISTENT = 1e-5  # scaled residual above which a vanishing step is only a least-squares fit


class Runs(NamedTuple):
    """One Newton run per row."""

    state: np.ndarray  # (runs, n): where it starts
    params: np.ndarray  # (runs, parameters)
    present: np.ndarray  # (runs, n): the other states stay zero
    scale: np.ndarray  # (runs, n): the size of a signed state that is near zero
    per_capita: np.ndarray  # (runs, n): solve f_i / u_i = 0, which has no root at u_i = 0
    straight: np.ndarray  # (runs,): shorten a step as a whole, not state by state
    wary: np.ndarray  # (runs,): shorten steps further after an overshoot

    def take(self, rows: np.ndarray) -> "Runs":
        return Runs(*(part.take(rows, axis=0) for part in self))


def newton(system: System, runs: Runs, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each run ended, and whether that is an equilibrium. Populations stay positive."""
    populations = system.field.populations
    runs = runs._replace(state=runs.state * runs.present, per_capita=runs.per_capita & populations)
    ends, given, converged = runs.state.copy(), runs, np.zeros(len(runs.state), bool)
    rows, last, damping = np.arange(len(ends)), np.full(len(ends), np.inf), undamped(ends)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            if not rows.size:
                break
            step, size, done, lost = _direction(system, runs, last)
            taken, damping = damp(step, damping, populations, runs.straight, runs.wary)
            state, length = runs.state + runs.present * size * taken, _longest(step)
            state[~populations & (np.abs(state) < limits.ROUNDING * size)] = 0.0
            lost |= _astray(runs, given.state[rows], state, step, populations)
            ends[rows], converged[rows] = state, done
            going = ~(done | lost)
            runs, last = runs._replace(state=state), length
            if not going.all():
                kept = np.flatnonzero(going)
                runs, rows, last = runs.take(kept), rows[kept], last[kept]
                damping = Damping(*(part[kept] for part in damping))
    roots = np.flatnonzero(converged)
    converged[roots] = _at_rest(system, given._replace(state=ends).take(roots))
    return ends, converged


def on_face(matrices: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The matrices with the rows and columns of absent states taken from the identity."""
    if present.all():
        return matrices
    inside = present[..., :, None] & present[..., None, :]
    return np.where(inside, matrices, np.eye(present.shape[-1]))


def nudges(count: int) -> np.ndarray:
    """Numbers of order one, of mixed sign and in no simple ratio, so that they never cancel."""
    index = np.arange(1, count + 1)
    return (0.5 + index * 0.7548776662 % 1) * np.where(index % 3, 1, -1)


def nudged(system: System, states: np.ndarray, params: np.ndarray, scale: np.ndarray) -> Linear:
    """The linearisation at states and parameters that are moved by about their own error."""
    size = np.where(system.field.populations, states, np.maximum(np.abs(states), scale))
    return system.field.linear(
        states + limits.STATE_NUDGE * nudges(states.shape[1]) * size,
        params * (1 + limits.PARAMETER_NUDGE * nudges(params.shape[1])),
    )


def inverse_if_regular(matrices: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """Each inverse, or NaN where the determinant is lost in rounding or differs much `nearby`.

    Neither test changes when rows or columns are rescaled.
    """
    identity = np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape)
    with np.errstate(all="ignore"):
        inverse = solve_each(matrices, identity)
        change = np.einsum("rij,rji->r", inverse, nearby - matrices)
        condition = np.einsum("rij,rji->r", np.abs(inverse), np.abs(matrices))
    regular = (np.abs(change) < limits.SINGULAR_CHANGE) & (condition < limits.SINGULAR_CONDITION)
    return np.where(regular[:, None, None], inverse, np.nan)


def _longest(step: np.ndarray) -> np.ndarray:
    """The largest size in each row. NumPy reduces a short last axis far more slowly."""
    return np.abs(step.T, order="C").max(axis=0)


def _direction(system: System, runs: Runs, last: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each run's full step, the sizes it is relative to, and whether the run is done or stuck."""
    populations, state, present = system.field.populations, runs.state, runs.present
    linear = system.held(system.field.linear(state, runs.params), state, present)
    value, jacobian = np.where(present, linear.value, 0.0), on_face(linear.jacobian, present)
    size = np.where(populations & present, state, np.maximum(np.abs(state), runs.scale))
    matrix = jacobian * size[:, None, :]
    terms = np.einsum("rij,rj->ri", np.abs(jacobian), np.abs(state))
    exact = (np.abs(value) <= limits.ROUNDING * terms).all(axis=1) & np.isfinite(terms).all(axis=1)
    np.einsum("rii->ri", matrix)[...] -= runs.per_capita * value
    norm = np.einsum("rij->ri", np.abs(matrix)) + np.abs(value)
    norm[norm == 0] = 1.0
    step = _solve(matrix / norm[..., None], -value / norm)
    step[exact] = 0.0
    length = _longest(step)
    settled = (length <= limits.CONVERGED) & (length <= _QUADRATIC * last)
    settled |= (length <= limits.STALLED) & (length >= 0.9 * last) | (length < limits.ROUNDING)
    done = settled & (np.abs(value) <= _CONSISTENT * norm).all(axis=1)
    return step, size, done, settled


def _astray(
    runs: Runs, first: np.ndarray, state: np.ndarray, step: np.ndarray, populations: np.ndarray
) -> np.ndarray:
    """Whether a run is heading for a negative population, or for infinity."""
    sinking = (step < -limits.HOPELESS) & (state < limits.FALLEN * first)
    lost = populations & runs.present & (sinking | (state * limits.FAR < runs.scale))
    return (lost | ~(np.abs(state) < limits.FAR * runs.scale)).any(axis=1)


def _at_rest(system: System, runs: Runs) -> np.ndarray:
    """Whether roots on their faces are equilibria: nothing absent is fed, and totals are right."""
    hold, states = system.hold, runs.state
    if hold is None and runs.present.all():
        return np.ones(len(states), bool)
    linear = system.field.linear(states, runs.params)
    found = ~is_fed(linear, runs.present)
    if hold is not None:  # its own rounding can balance the rate of a very rare population
        drift = np.abs((states - system.initial) @ hold.T)
        terms = np.einsum("rij,rj->ri", np.abs(linear.jacobian), np.abs(states))
        rounding = limits.PARAMETER_NUDGE * np.trace(hold) * np.abs(states) + limits.VANISHES
        found &= (np.abs(linear.value) <= limits.SAME * terms + rounding) | (states <= 0)
        found &= drift <= limits.SAME * (np.abs(hold) @ system.scale)
    return np.asarray(found.all(axis=1))


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve each system; by least squares if it is singular, as on a line of equilibria."""
    step = solve_each(matrix, right[..., None])[..., 0]
    wild = np.flatnonzero(~(np.abs(step) < _WILD_STEP).all(axis=1))
    wild = wild[np.isfinite(matrix[wild]).all(axis=(1, 2))]
    if wild.size:
        # A row whose value dwarfs its slopes is far from its root, not singular.
        norm = np.abs(matrix[wild]).sum(axis=2, keepdims=True)
        norm[norm < 10 * limits.ROUNDING] = 1.0
        inverse = np.linalg.pinv(matrix[wild] / norm, rtol=1 / limits.SINGULAR_CONDITION)
        step[wild] = (inverse @ (right[wild, :, None] / norm))[..., 0]
    return step
