"""The equations of a bifurcation of equilibria.

A characteristic determinant vanishes: at zero on the face (fold, branch), at zero among absent
states (transcritical), at an imaginary root (Hopf), or at a map's multiplier on the unit circle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweeps.analysis.continuation.arclength import Point, Points, Problem
from sweeps.analysis.continuation.detection import OSCILLATING, Crossing
from sweeps.analysis.continuation.face import Face
from sweeps.grid import Axis
from sweeps.steady.runs import SAME
from sweeps.steady.stability import determinant
from sweeps.steady.system import Mask


class Anchor(NamedTuple):
    """A pull towards the invariant subspace in which a curve of branch points lies.

    A branch point persists because of a symmetry or a trivial branch. Its left null vector is then
    normal to that subspace, and the pull makes the equations regular without moving their roots.
    """

    state: np.ndarray
    normal: np.ndarray  # measures the distance from the subspace, in steps
    pull: np.ndarray


@dataclass(frozen=True, eq=False)
class Locus:
    """The equations of one kind of bifurcation on one face."""

    kind: str
    face: Face
    block: Mask
    frequency: float = 0.0  # a typical one, if it is an unknown
    anchor: Anchor | None = None

    @property
    def key(self) -> tuple[str, bytes, bytes]:
        return self.kind, self.face.present.tobytes(), self.block.tobytes()

    def problem(self) -> Problem:
        return self.face.problem(self.equations, self.frequency)

    def omega(self, points: Points) -> np.ndarray:
        """The critical root's frequency at rows of points; in a map, its angle."""
        if self.kind in OSCILLATING:
            return points[:, -1]
        return np.full(len(points), np.pi * (self.kind == "period_doubling"))

    def equations(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return self.linearised(point)[:2]

    def linearised(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual, and its Jacobians by the unknowns and by all parameters."""
        face, system, oscillating = self.face, self.face.system, self.kind in OSCILLATING
        linear, by_params = face.differentiate(point)
        rates, slopes = face.residual(linear, by_params)
        if (anchor := self.anchor) is not None:
            away = anchor.normal @ (point[: face.size] - anchor.state)
            rates = rates + anchor.pull * (away if abs(away) < SAME else np.nan)
            slopes[:, : face.size] += np.outer(anchor.pull, anchor.normal)
        z = system.neutral_root(self.omega(point[None]))
        z = z if oscillating else z.real + 0j
        det = determinant(system, linear, *face.split(point), z, self.block[:, None])
        of_det = det.by_params[:, 0]
        if (hold := system.hold_slopes) is not None:
            of_det -= np.tensordot(det.by_now[face.present, :, 0], hold[face.present])
        gradient = np.append(det.by_state[face.present], of_det[list(system.swept)])
        if oscillating:
            gradient = np.append(gradient, 1j * (1 + system.discrete * z) * det.by_root)
            slopes = np.hstack([slopes, np.zeros((len(slopes), 1))])
        parts: tuple[Callable, ...] = (np.real, np.imag) if oscillating else (np.real,)
        return (
            np.append(rates, [part(det.value) for part in parts]),
            np.vstack([slopes, *(part(gradient) for part in parts)]),
            np.vstack([by_params[face.present, :, 0], *(part(of_det) for part in parts)]),
        )


def locus_of(crossing: Crossing, axes: tuple[Axis, ...]) -> tuple[Locus, np.ndarray]:
    """A bifurcation's equations with these axes set free, and its point there."""
    states, values = crossing.face.split(crossing.point)
    system = crossing.face.system.at(values[:, 0]).sweeping(axes)
    face = replace(crossing.face, system=system, axes=axes)
    point = face.join(states[:, 0], system.params[list(system.swept)])
    locus = Locus(crossing.kind, face, crossing.block)
    if crossing.kind in OSCILLATING:
        return replace(locus, frequency=crossing.omega), np.append(point, crossing.omega)
    if crossing.kind == "branch":
        (left,), (right,), _ = null_vectors(face, point[None])
        rate = face.linearise(point).fastest[0] if face.size > 1 else 1.0
        return replace(locus, anchor=Anchor(point[: face.size], left, rate * right)), point
    return locus, point


def null_vectors(face: Face, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The left and right null vectors of singular Jacobians, one step long, and that step.

    Their product is a positive multiple of the adjugate, and so is continuous along a curve.
    """
    unit = face.problem().unit(points[:, : face.size + len(face.axes)])[:, : face.size]
    jacobian = face.linearise(points).jacobian[face.present][:, face.present].transpose(2, 0, 1)
    scaled = np.nan_to_num(jacobian * unit[:, None] / unit[..., None], posinf=0, neginf=0)
    left, _, right = np.linalg.svd(scaled)
    sign = np.linalg.det(left @ right)[:, None]
    return sign * left[..., -1] / unit, right[:, -1] * unit, unit
