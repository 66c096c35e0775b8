"""Pseudo-transient continuation: implicit Euler steps from the initial values, ever longer.

Random starts seldom lead Newton's method to the equilibrium of a large stiff network. These steps
follow the flow while it bends, and become Newton's own. They damp oscillations too, so they often
end at the unstable equilibrium within a cycle.
"""

import numpy as np

from sweeps.backend.lanes import take
from sweeps.numerics.newton import Equations, implicit_step
from sweeps.steady.system import Linear, System

_STEPS = 300
_BEND = 0.2  # of a state: the most that a second iteration of a step may move it
_LONGER = 4.0  # the most by which a step's time differs from the last
_FAINT = 1e-3  # of its peak: the bend of a smaller state is measured by this
_SETTLED = 1e-7  # of each state: so short a step is left to Newton's method
_NEWTON = 1e-16  # of the fastest rate: a shift so small is none
GONE = (1e-12, 1e-30)  # of its peak: a population below the first may be lost, and the second is


@np.errstate(all="ignore")
def relax(
    system: System, values: np.ndarray, present: np.ndarray, initial: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each lane's steps end, and each state's peak on the way. Absent states stay zero."""
    state, populations = initial * present, system.populations
    peak = np.where(populations, state, np.maximum(np.abs(state), system.scale_of(initial)))

    def linearised(at: np.ndarray, lanes: np.ndarray) -> Linear:
        # Totals are held gently in a rare population, which their rounding would swamp.
        weight = np.where(populations, np.nan_to_num(at / (at + peak[:, lanes])), 1.0)
        return system.held(system.linearise(at, values[:, lanes]), at, weight)

    going = np.arange(state.shape[1])
    first = linearised(state, going)
    rate, jacobian = np.array(first.rate), np.array(first.jacobian)
    fastest = np.where(first.fastest > 0, first.fastest, 1.0)
    shift, scale = fastest.copy(), system.scale_of(initial)
    for _ in range(_STEPS):
        old, slope, own, top, inside = take((state, jacobian, shift, peak, present), going)
        unit = np.where(top > 0, np.maximum(np.abs(old), _FAINT * top), scale[:, going])
        step = unit * implicit_step(Equations(rate[:, going], slope, unit, ~inside, own))
        new = np.where(populations, np.maximum(old + step, GONE[0] * old), old + step)
        linear = linearised(new, going)
        again = implicit_step(Equations(linear.rate - own * step, slope, unit, ~inside, own))
        size = np.maximum(unit, np.abs(new))
        bend = (np.maximum(np.abs(again) * unit, np.abs(old + step - new) / _FAINT) / size).max(
            axis=0
        )
        bend = np.nan_to_num(bend, nan=np.inf) / _BEND
        good, lanes = bend < 1, going[bend < 1]
        state[:, lanes], rate[:, lanes], jacobian[..., lanes] = take(
            (new, linear.rate, linear.jacobian), good
        )
        peak[:] = np.maximum(peak, np.abs(state))
        shift[going] *= np.clip(np.sqrt(2 * bend), 1 / _LONGER, _LONGER)
        shift = np.maximum(shift, _NEWTON * fastest)
        still = np.abs(step) <= _SETTLED * np.where(populations, new, size)
        rests = (still | populations & (new < GONE[1] * top)).all(axis=0)
        if not (going := going[~(good & rests & (own < _SETTLED * fastest[going]))]).size:
            break
    return state, peak
