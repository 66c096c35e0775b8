"""Pseudo-arclength continuation (Keller, 1977): the predictor-corrector loop and its step control.

A problem defines its own points and measures arclength in its own norm. The problems here scale
each unknown by a local *unit*, the most that one step may change it, so that `ds_max` is 1.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np

PointT = TypeVar("PointT")
EndT = TypeVar("EndT", bound=Enum, covariant=True)


class End(Enum):
    """The reasons why any branch may end. A problem may have further ones."""

    BOUND = auto()  # an unknown reaches the end of its range
    VANISHED = auto()  # an unknown that must be positive tends to zero
    UNBOUNDED = auto()
    LOOP = auto()
    STALLED = auto()  # `ds` fell below `ds_min`
    MAX_STEPS = auto()


@dataclass(frozen=True, kw_only=True)
class StepControl:
    """The size of steps, named as in AUTO, and the criteria by which a step is accepted."""

    ds: float  # of the first step
    ds_min: float
    ds_max: float = 1.0
    max_steps: int
    max_error: float  # see `Correction.error`
    target_error: float
    min_cosine: float  # of the angle between successive tangents
    proportional: bool = True  # if not, `ds` doubles while the error is below the target

    def next_ds(self, ds: float, error: float) -> float:
        """The step to try after one of size `ds` was accepted with this error."""
        if self.proportional:
            factor = np.clip(self.target_error / (error + 1e-9), 0.5, 2.0)
        else:
            factor = 2.0 if error < self.target_error else 1.0
        return float(min(self.ds_max, ds * factor))


class ArclengthLimits(NamedTuple):
    """What limits the next step from a point."""

    to_bounds: np.ndarray  # the arclength at which each bounded unknown reaches its bound
    ds_max: float = np.inf  # keeps the step short of a singular point
    scale: float = 1.0  # multiplies `ds_min` where the solution itself is small
    near_bound: bool = False  # the branch ends at a bound, even if no step can land on it


class Prediction(NamedTuple, Generic[PointT]):
    """A step of length `ds` along the origin's unit tangent, in the direction of travel."""

    origin: PointT
    ds: float
    bound: int | None  # the index in `to_bounds` of an unknown that must land on its bound


class Correction(NamedTuple, Generic[PointT]):
    """The solution to which the corrector converged."""

    point: PointT
    error: float  # its distance from the prediction, divided by `ds`
    cosine: float  # of the angle between its tangent and that of the origin


class ContinuationProblem(Protocol[PointT, EndT]):
    """A branch that is being continued in one direction. It keeps the points that it accepts."""

    def adapt(self, point: PointT) -> PointT | EndT:
        """Prepare a point for a step, as by adapting its mesh, or say why the branch ends."""

    def limits(self, point: PointT, ds: float) -> ArclengthLimits | EndT:
        """How far the next step may go, or why the branch ends at this point."""

    def correct(self, prediction: Prediction[PointT]) -> Correction[PointT] | None:
        """Solve on the hyperplane normal to the tangent, or on the bound. None rejects the step."""

    def accept(self, origin: PointT, point: PointT) -> EndT | None:
        """Record a step, and say why the branch ends with it, if it does."""


def continue_branch(
    problem: ContinuationProblem[PointT, EndT], point: PointT, control: StepControl
) -> EndT | End:
    """Follow a branch from a solution along its tangent, and return why it ends."""
    ds = control.ds
    for _ in range(control.max_steps):
        if isinstance(origin := problem.adapt(point), Enum):
            return cast(EndT, origin)
        if not isinstance(limits := problem.limits(origin, ds), ArclengthLimits):
            return limits
        to_bound = limits.to_bounds.min(initial=np.inf)
        while ds >= control.ds_min * limits.scale:  # halve `ds` until a step is accepted
            ds = min(ds, limits.ds_max, to_bound)
            bound = int(limits.to_bounds.argmin()) if ds == to_bound else None
            new = problem.correct(Prediction(origin, ds, bound))
            if new and (new.error > control.max_error or new.cosine < control.min_cosine):
                new = None
            if limits.near_bound and (new is None or bound is None):
                return End.BOUND
            if new is not None:
                break
            ds /= 2
        else:
            return End.STALLED
        point, ds = new.point, control.next_ds(ds, new.error)
        if end := problem.accept(origin, point):
            return end
    return End.MAX_STEPS
