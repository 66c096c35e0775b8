"""Defining systems: the equilibrium equations, augmented by the condition for a bifurcation.

A characteristic determinant vanishes: at zero on the face (fold, branch point), at zero among
absent states (transcritical), at an imaginary root (Hopf), or at a multiplier on the unit circle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweeps.analysis.continuation.equilibria.algebraic import AlgebraicProblem, Vector, Vectors
from sweeps.analysis.continuation.equilibria.detection import OSCILLATING, Bifurcation
from sweeps.analysis.continuation.equilibria.face import Face
from sweeps.grid import Axis
from sweeps.steady.newton_runs import SAME_ROOT_RTOL
from sweeps.steady.stability import determinant
from sweeps.steady.system import StateMask


class Regularisation(NamedTuple):
    """A term that pulls towards the invariant subspace in which a curve of branch points lies.

    A branch point persists because of a symmetry or a trivial branch. Its left null vector is then
    normal to that subspace, and the term makes the equations regular without moving their roots.
    """

    state: np.ndarray  # in the subspace
    normal: np.ndarray  # measures the distance from the subspace, in units
    pull: np.ndarray  # what that distance adds to the rates


@dataclass(frozen=True, eq=False)
class DefiningSystem:
    """The equations of one kind of bifurcation on one face."""

    kind: str
    face: Face
    block: StateMask  # the states whose characteristic determinant vanishes
    frequency: float = 0.0  # a typical one, if the frequency is an unknown
    regularisation: Regularisation | None = None

    @property
    def key(self) -> tuple[str, bytes, bytes]:
        return self.kind, self.face.present.tobytes(), self.block.tobytes()

    def problem(self) -> AlgebraicProblem:
        return self.face.problem(lambda point: self.linearised(point)[:2], self.frequency)

    def omega(self, points: Vectors) -> np.ndarray:
        """The critical root's frequency at each point; in a map, the multiplier's angle."""
        if self.kind in OSCILLATING:
            return points[:, -1]
        return np.full(len(points), np.pi * (self.kind == "period_doubling"))

    def linearised(self, point: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual, and its Jacobians by the unknowns and by all parameters."""
        face, system, oscillating = self.face, self.face.system, self.kind in OSCILLATING
        linear, by_params = face.differentiate(point)
        rates, jacobian = face.residual(linear, by_params)
        if (term := self.regularisation) is not None:
            distance = term.normal @ (point[: face.size] - term.state)
            rates = rates + term.pull * (distance if abs(distance) < SAME_ROOT_RTOL else np.nan)
            jacobian[:, : face.size] += np.outer(term.pull, term.normal)
        root = system.neutral_root(self.omega(point[None]))
        root = root if oscillating else root.real + 0j
        det = determinant(system, linear, *face.split(point), root, self.block[:, None])
        det_by_params = det.by_params[:, 0]
        if (hold := system.hold_by_params) is not None:
            det_by_params -= np.tensordot(det.by_now[face.present, :, 0], hold[face.present])
        gradient = np.append(det.by_state[face.present], det_by_params[list(system.swept)])
        if oscillating:
            gradient = np.append(gradient, 1j * (1 + system.discrete * root) * det.by_root)
            jacobian = np.hstack([jacobian, np.zeros((len(jacobian), 1))])
        parts: tuple[Callable, ...] = (np.real, np.imag) if oscillating else (np.real,)
        return (
            np.append(rates, [part(det.value) for part in parts]),
            np.vstack([jacobian, *(part(gradient) for part in parts)]),
            np.vstack([by_params[face.present, :, 0], *(part(det_by_params) for part in parts)]),
        )


def defining_system(
    bifurcation: Bifurcation, axes: tuple[Axis, ...]
) -> tuple[DefiningSystem, Vector]:
    """A bifurcation's defining system with these axes free, and the bifurcation as its solution."""
    states, values = bifurcation.face.split(bifurcation.point)
    system = bifurcation.face.system.at(values[:, 0]).sweeping(axes)
    face = replace(bifurcation.face, system=system, axes=axes)
    point = face.join(states[:, 0], system.params[list(system.swept)])
    defining = DefiningSystem(bifurcation.kind, face, bifurcation.block)
    if bifurcation.kind in OSCILLATING:
        return replace(defining, frequency=bifurcation.omega), np.append(point, bifurcation.omega)
    if bifurcation.kind == "branch":
        (left,), (right,), _ = null_vectors(face, point[None])
        rate = face.linearise(point).fastest[0] if face.size > 1 else 1.0
        term = Regularisation(state=point[: face.size], normal=left, pull=rate * right)
        return replace(defining, regularisation=term), point
    return defining, point


def null_vectors(face: Face, points: Vectors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The left and right null vectors of singular Jacobians, one unit long, and the states' units.

    Their product is a positive multiple of the adjugate, and so is continuous along a curve.
    """
    unit = face.problem().unit(points[:, : face.size + len(face.axes)])[:, : face.size]
    jacobian = face.linearise(points).jacobian[face.present][:, face.present].transpose(2, 0, 1)
    scaled = np.nan_to_num(jacobian * unit[:, None] / unit[..., None], posinf=0, neginf=0)
    left, _, right = np.linalg.svd(scaled)
    sign = np.linalg.det(left @ right)[:, None]
    return sign * left[..., -1] / unit, right[:, -1] * unit, unit
