"""Pseudo-transient continuation (Kelley and Keyes, 1998): ever longer implicit Euler steps.

Random starts seldom lead Newton's method to the equilibrium of a large stiff network. These steps
follow the flow from the initial values while it is nonlinear, and in the end become Newton steps.
They damp oscillations too, so they often end at the unstable equilibrium within a cycle.
"""

import numpy as np

from sweeps.backend.lanes import take
from sweeps.dynamics.linearisation import Linearisation
from sweeps.numerics.newton import NewtonEquations, implicit_step
from sweeps.steady.system import System

_MAX_EULER_STEPS = 300
_MAX_CORRECTION = 0.2  # the relative change that a second Newton iteration of a step may make
_MAX_DT_FACTOR = 4.0  # by which a step's length may differ from the last
_PEAK_FLOOR = 1e-3  # of its peak: the error of a smaller state is relative to this
_HANDOVER_RTOL = 1e-7  # a relative step this short is left to Newton's method
_MIN_SHIFT = 1e-16  # of the fastest rate: with so small a shift, the step is Newton's
MAYBE_LOST, SURELY_LOST = 1e-12, 1e-30  # a population's size, as a fraction of its peak


@np.errstate(all="ignore")
def relax(
    system: System, values: np.ndarray, present: np.ndarray, initial: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each lane's steps end, and each state's peak on the way. Absent states stay zero."""
    state, populations, scale = initial * present, system.populations, system.scale_of(initial)
    peaks = np.where(populations, state, np.maximum(np.abs(state), scale))

    def linearise(at: np.ndarray, lanes: np.ndarray) -> Linearisation:
        # Totals are held gently in a rare population, which their rounding would swamp.
        weight = np.where(populations, np.nan_to_num(at / (at + peaks[:, lanes])), 1.0)
        return system.held(system.linearise(at, values[:, lanes]), at, weight)

    active = np.arange(state.shape[1])
    linear = linearise(state, active)
    rates, jacobians = np.array(linear.rate), np.array(linear.jacobian)
    fastest = np.where(linear.fastest > 0, linear.fastest, 1.0)
    shifts = fastest.copy()  # 1 / dt
    for _ in range(_MAX_EULER_STEPS):
        old, jacobian, shift, peak = take((state, jacobians, shifts, peaks), active)
        unit = np.where(peak > 0, np.maximum(np.abs(old), _PEAK_FLOOR * peak), scale[:, active])
        absent = ~take(present, active)
        equations = NewtonEquations(rates[:, active], jacobian, unit, fixed=absent, shift=shift)
        step = unit * implicit_step(equations)
        new = np.where(populations, np.maximum(old + step, MAYBE_LOST * old), old + step)
        # The error is the next Newton correction, or the clipping that kept a population positive.
        linear = linearise(new, active)
        correction = unit * implicit_step(equations._replace(value=linear.rate - shift * step))
        size = np.maximum(unit, np.abs(new))
        errors = np.maximum(np.abs(correction), np.abs(old + step - new) / _PEAK_FLOOR) / size
        error = np.nan_to_num(errors.max(axis=0), nan=np.inf) / _MAX_CORRECTION
        accepted, lanes = error < 1, active[error < 1]
        reached = take((new, linear.rate, linear.jacobian), accepted)
        state[:, lanes], rates[:, lanes], jacobians[..., lanes] = reached
        peaks[:] = np.maximum(peaks, np.abs(state))
        shifts[active] *= np.clip(np.sqrt(2 * error), 1 / _MAX_DT_FACTOR, _MAX_DT_FACTOR)
        shifts = np.maximum(shifts, _MIN_SHIFT * fastest)
        still = np.abs(step) <= _HANDOVER_RTOL * np.where(populations, new, size)
        at_rest = (still | populations & (new < SURELY_LOST * peak)).all(axis=0)
        active = active[~(accepted & at_rest & (shift < _HANDOVER_RTOL * fastest[active]))]
        if not active.size:
            break
    return state, peaks
