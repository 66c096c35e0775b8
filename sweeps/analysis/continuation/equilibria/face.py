"""The equilibrium equations on one face of state space, where the absent populations are zero."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sweeps.analysis.continuation.arclength import End
from sweeps.analysis.continuation.equilibria import algebraic
from sweeps.analysis.continuation.equilibria.algebraic import STATE_STEP, Vector, Vectors
from sweeps.analysis.findings import format_values
from sweeps.dynamics.linearisation import Linearisation
from sweeps.grid import Axis
from sweeps.steady.equations import TURN
from sweeps.steady.system import StateMask, System

STEPS_PER_AXIS = 64  # the largest step crosses an axis in this many
_STATE_FLOOR = 0.05  # of its typical size, below which a state's steps stop shrinking
_ANGLE_CUT = np.pi + 0.0123  # curves are cut at this angle; not at pi, where equilibria often lie
_HALF_TURN = np.pi - 1e-4  # where a map's pair of multipliers counts as having met at -1


class _Unknown(NamedTuple):
    """The entries of one unknown in the arrays of an `AlgebraicProblem`."""

    relative: float = 0.0
    absolute: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    positive: bool = False


@dataclass(frozen=True, eq=False)
class Face:
    """The equilibrium equations of the `present` states, with the parameters of `axes` free.

    A point lists the present states, then the parameters, and on a Hopf curve the frequency.
    """

    system: System  # which sweeps these axes
    present: StateMask
    axes: tuple[Axis, ...]
    typical: np.ndarray  # size of each state

    @cached_property
    def size(self) -> int:
        """The number of present states."""
        return int(self.present.sum())

    def join(self, state: np.ndarray, values: np.ndarray) -> Vector:
        """The point of a full state and these parameter values, with its angles wrapped."""
        state = state.ravel()
        turns = np.where(self.system.turning[:, 0], np.ceil((state - _ANGLE_CUT) / TURN), 0)
        return np.append((state - TURN * turns)[self.present], values)

    def split(self, points: Vectors) -> tuple[np.ndarray, np.ndarray]:
        """The full states and the parameter values of one or more points, a column for each."""
        points = np.atleast_2d(points).T
        states = np.zeros((len(self.present), points.shape[1]))
        states[self.present] = points[: self.size]
        return states, points[self.size : self.size + len(self.axes)]

    def format(self, point: Vector) -> str:
        states, values = self.split(point)
        state = self.system.place(states[:, 0], self.present)
        return ", ".join(filter(None, [state, format_values(self.axes, values[:, 0])]))

    def wrapped_ends(self, curve: algebraic.SolutionCurve) -> list[Vector]:
        """The points at which a curve goes on, where an angle reached the end of its range."""
        wrapped, turning = [], np.flatnonzero(self.system.turning[self.present, 0])
        for end in (end for end in (0, -1) if curve.ends[end] == End.BOUND):
            point = curve.points[end].copy()
            half_turns = (point[turning] - _ANGLE_CUT) / np.pi + 1
            if (at_cut := np.isclose(np.abs(half_turns), 1, rtol=1e-9)).any():
                point[turning] -= TURN * np.sign(half_turns) * at_cut
                wrapped.append(point)
        return wrapped

    def linearise(self, points: Vectors) -> Linearisation:
        """The linearisation, with conserved totals held fixed."""
        states, values = self.split(points)
        linear = self.system.linearise(states, values)
        return self.system.held(linear, states, self.present[:, None])

    def differentiate(self, point: Vector) -> tuple[Linearisation, np.ndarray]:
        """The linearisation at one point, and the rates' derivatives by all parameters."""
        states, values = self.split(point)
        linear, by_params = self.system.differentiate(states, values)
        return self.system.held(linear, states, self.present[:, None]), np.asarray(by_params)

    def has_inflow(self, linear: Linearisation) -> np.ndarray:
        """Which absent states have an inflow, so that the face is not invariant."""
        return np.asarray(linear.fed(self.present[:, None])[:, 0])

    def residual(
        self, linear: Linearisation, by_params: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The present states' rates, NaN unless the face is invariant, and their Jacobian."""
        jacobian = np.hstack([linear.jacobian[:, self.present], by_params[:, self.system.swept]])
        rates = np.where(self.has_inflow(linear).any(), np.nan, linear.rate[self.present, 0])
        return rates, jacobian[self.present, :, 0]

    def equations(self, point: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self.residual(*self.differentiate(point))

    def problem(
        self, equations: algebraic.ResidualAndJacobian | None = None, frequency: float = 0.0
    ) -> algebraic.AlgebraicProblem:
        """The problem of these equations. A typical `frequency` adds it as the last unknown."""
        unknowns = [self._state_unknown(int(row)) for row in np.flatnonzero(self.present)]
        unknowns += map(_parameter_unknown, self.axes)
        if frequency:
            upper = _HALF_TURN if self.system.discrete else np.inf
            unknowns.append(_relative_unknown(frequency)._replace(upper=upper, positive=True))
        columns = dict(zip(_Unknown._fields, np.array(unknowns).T, strict=True))
        columns["positive"] = columns["positive"] > 0
        return algebraic.AlgebraicProblem(equations=equations or self.equations, **columns)

    def _state_unknown(self, row: int) -> _Unknown:
        if not self.system.angles[row, 0]:
            return _relative_unknown(self.typical[row], self.system.populations[row, 0])
        if self.system.turning[row, 0]:
            return _Unknown(absolute=STATE_STEP, lower=_ANGLE_CUT - TURN, upper=_ANGLE_CUT)
        return _Unknown(absolute=STATE_STEP)


def _relative_unknown(typical: float, positive: bool = False) -> _Unknown:
    floor = STATE_STEP * _STATE_FLOOR * typical
    return _Unknown(relative=STATE_STEP, absolute=floor, positive=positive)


def _parameter_unknown(axis: Axis) -> _Unknown:
    lower, upper = axis.values.min(), axis.values.max()
    if axis.log:
        relative = min(abs(np.log(upper / lower)) / STEPS_PER_AXIS, STATE_STEP)
        return _Unknown(relative=relative, lower=lower, upper=upper)
    return _Unknown(absolute=(upper - lower) / STEPS_PER_AXIS, lower=lower, upper=upper)
