"""The equilibrium equations on one face, with some parameters set free."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sweeps.analysis.continuation.arclength import (
    STATE_STEP,
    End,
    Equations,
    Path,
    Point,
    Points,
    Problem,
)
from sweeps.grid import Axis
from sweeps.steady.equations import TURN
from sweeps.steady.system import Linear, Mask, System

STEPS_PER_AXIS = 64  # the largest step crosses an axis in this many
_STATE_FLOOR = 0.05  # of its typical size, below which a state's steps stop shrinking
_CUT = np.pi + 0.0123  # paths are cut where an angle is this; not at pi, where equilibria often lie
_HALF_TURN = np.pi - 1e-4  # where a map's pair of multipliers counts as having met at -1


@dataclass(frozen=True, eq=False)
class Face:
    """A point lists the present states, then the axes' values, then perhaps a frequency."""

    system: System  # which sweeps these axes
    present: Mask
    axes: tuple[Axis, ...]
    typical: np.ndarray  # size of each state

    @cached_property
    def size(self) -> int:
        """The number of present states."""
        return int(self.present.sum())

    def join(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        turns = np.where(self.system.turning[:, 0], np.ceil((state.ravel() - _CUT) / TURN), 0)
        return np.append((state.ravel() - TURN * turns)[self.present], values)

    def a_turn_away(self, path: Path) -> list[Point]:
        """Where a path goes on, if it was cut because an angle reached the end of its range."""
        found, turning = [], np.flatnonzero(self.system.turning[self.present, 0])
        for end in (end for end in (0, -1) if path.ends[end] == End.EDGE):
            point = path.points[end].copy()
            half_turns = (point[turning] - _CUT) / np.pi + 1
            cut = np.isclose(np.abs(half_turns), 1, rtol=1e-9)
            point[turning] -= TURN * np.sign(half_turns) * cut
            found += [point] * bool(cut.any())
        return found

    def split(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The states and values of one point, or of rows of points, as lanes."""
        points = np.atleast_2d(points).T
        states = np.zeros((len(self.present), points.shape[1]))
        states[self.present] = points[: self.size]
        return states, points[self.size : self.size + len(self.axes)]

    def linearise(self, points: Points) -> Linear:
        """The linearisation, with conserved totals held."""
        states, values = self.split(points)
        return self.system.held(
            self.system.linearise(states, values), states, self.present[:, None]
        )

    def differentiate(self, point: Point) -> tuple[Linear, np.ndarray]:
        """The same at one point, and the slopes by all parameters."""
        states, values = self.split(point)
        linear, by_params = self.system.differentiate(states, values)
        return self.system.held(linear, states, self.present[:, None]), np.asarray(by_params)

    def fed(self, linear: Linear) -> np.ndarray:
        """The absent states that have an inflow."""
        return np.asarray(linear.fed(self.present[:, None])[:, 0])

    def residual(self, linear: Linear, by_params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The present states' rates, NaN if an absent one is fed, and their slopes by a point."""
        slopes = np.hstack([linear.jacobian[:, self.present], by_params[:, self.system.swept]])
        rates = np.where(self.fed(linear).any(), np.nan, linear.rate[self.present, 0])
        return rates, slopes[self.present, :, 0]

    def equations(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return self.residual(*self.differentiate(point))

    def problem(self, equations: Equations | None = None, frequency: float = 0.0) -> Problem:
        """The continuation problem; with a typical `frequency`, that is one more unknown."""

        def free(size: float, positive: bool, most: float = np.inf) -> tuple[float, ...]:
            floor = STATE_STEP * _STATE_FLOOR * size
            return STATE_STEP, floor, -np.inf, most, positive

        populations = self.system.populations[self.present, 0]
        unknowns = list(map(free, self.typical[self.present], populations))
        for row in np.flatnonzero(self.system.angles[self.present, 0]):
            cut = self.system.turning[self.present, 0][row]
            ends = (_CUT - TURN, _CUT) if cut else (-np.inf, np.inf)
            unknowns[row] = 0.0, STATE_STEP, *ends, False
        unknowns += map(_bounded, self.axes)
        if frequency:
            unknowns.append(free(frequency, True, _HALF_TURN if self.system.discrete else np.inf))
        relative, absolute, lower, upper, positive = np.array(unknowns).T
        return Problem(equations or self.equations, relative, absolute, lower, upper, positive > 0)


def _bounded(axis: Axis) -> tuple[float, ...]:
    low, high = axis.values.min(), axis.values.max()
    if axis.log:
        share = min(abs(np.log(high / low)) / STEPS_PER_AXIS, STATE_STEP)
        return share, 0.0, low, high, False
    return 0.0, (high - low) / STEPS_PER_AXIS, low, high, False
