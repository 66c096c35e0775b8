"""The equilibrium equations on one face, with some parameters set free."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.arclength import Equations, Problem
from sweeps.analysis.field import Linear
from sweeps.analysis.system import System, is_fed
from sweeps.grid import Axis


@dataclass(frozen=True, eq=False)
class Section:
    """A point lists the present states, then the axes' values, then perhaps a frequency."""

    system: System
    present: np.ndarray
    axes: tuple[Axis, ...]
    typical: np.ndarray  # size of each state

    @cached_property
    def size(self) -> int:
        """The number of present states."""
        return int(self.present.sum())

    @cached_property
    def rows(self) -> list[int]:
        return self.system.rows(self.axes)

    def join(self, state: np.ndarray, params: np.ndarray) -> np.ndarray:
        return np.concatenate([state[self.present], params[self.rows]])

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All states and all parameters of one point, or of rows of points."""
        states = np.zeros((*points.shape[:-1], len(self.present)))
        params = np.empty((*points.shape[:-1], len(self.system.params)))
        states[..., self.present] = points[..., : self.size]
        params[...] = self.system.params
        params[..., self.rows] = points[..., self.size : self.size + len(self.axes)]
        return states, params

    def linear(self, points: np.ndarray) -> Linear:
        """The linearisation at rows of points, with conserved totals held."""
        states, params = self.split(points)
        return self.system.held(self.system.field.linear(states, params), states, self.present)

    def linearised(self, point: np.ndarray) -> tuple[Linear, np.ndarray]:
        """The linearisation at one point, and the residual's Jacobian by states and axes."""
        state, params = self.split(point)
        linear, by_params = self.system.field.at(state, params)
        linear = self.system.held(linear, state, self.present)
        slopes = np.hstack([linear.jacobian[:, self.present], by_params[:, self.rows]])
        return linear, slopes[self.present]

    def equations(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear, slopes = self.linearised(point)
        return self.residual(linear), slopes

    def residual(self, linear: Linear) -> np.ndarray:
        """The rates of the present states, or NaN where an absent one has an inflow."""
        return np.where(is_fed(linear, self.present).any(), np.nan, linear.value[self.present])

    def problem(self, equations: Equations | None = None, frequency: float = 0.0) -> Problem:
        """The continuation problem; with a typical `frequency`, that is one more unknown."""

        def free(size: float, positive: bool) -> tuple[float, ...]:
            floor = limits.STATE_STEP * limits.STATE_FLOOR * size
            return limits.STATE_STEP, floor, -np.inf, np.inf, positive

        populations = self.system.field.populations[self.present]
        unknowns = list(map(free, self.typical[self.present], populations))
        unknowns += map(_bounded, self.axes)
        if frequency:
            unknowns.append(free(frequency, True))
        relative, absolute, lower, upper, positive = np.array(unknowns).T
        return Problem(equations or self.equations, relative, absolute, lower, upper, positive > 0)


def _bounded(axis: Axis) -> tuple[float, ...]:
    low, high = axis.values.min(), axis.values.max()
    if axis.log:
        share = min(abs(np.log(high / low)) / limits.STEPS_PER_AXIS, limits.STATE_STEP)
        return share, 0.0, low, high, False
    return 0.0, (high - low) / limits.STEPS_PER_AXIS, low, high, False
