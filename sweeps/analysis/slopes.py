"""Derivatives by every parameter, from the implicit function theorem. Rows come first."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sweeps.analysis import limits
from sweeps.analysis.chunks import in_chunks
from sweeps.analysis.critical import determinant
from sweeps.analysis.crossings import Crossing
from sweeps.analysis.curves import locus_of
from sweeps.analysis.field import LARGE_BATCH, Linear
from sweeps.analysis.newton import inverse_if_regular
from sweeps.analysis.steady import regular_inverse, without_totals
from sweeps.analysis.system import System
from sweeps.spectrum import characteristic_roots
from sweeps.verdicts import matrices


class Gap(IntEnum):
    """Why a cell has no derivative. The numbers are stored in files: never renumber them."""

    NONE = 0
    NOT_FOUND = 1
    SINGULAR = 2
    TIED = 3
    NO_ROOTS = 4


WHY = {
    Gap.NOT_FOUND: "Newton's method found no such equilibrium",
    Gap.SINGULAR: (
        "the Jacobian is singular: the equilibrium is not isolated, sits on a bifurcation, "
        "or lies where the model is not smooth"
    ),
    Gap.TIED: "two roots are equally far right, so the margin has a corner",
    Gap.NO_ROOTS: "the characteristic roots could not be resolved",
}


class Slopes(NamedTuple):
    """Some quantities at each equilibrium, and their derivatives. NaN where there is a `gap`."""

    value: np.ndarray  # (rows, quantities)
    derivative: np.ndarray  # (rows, quantities, parameters)
    margin: np.ndarray  # (rows,): minus the real part of the rightmost root
    gap: np.ndarray  # (rows,)


def slopes(
    system: System, states: np.ndarray, params: np.ndarray, by: list[int], of_margin: bool
) -> Slopes:
    """The slopes of the states, or of the margin, by these parameters. A state may be NaN."""
    rows, width = len(states), 1 if of_margin else states.shape[1]
    value, margin = np.full((rows, width), np.nan), np.full(rows, np.nan)
    derivative = np.empty((rows, width, len(by)))
    gap = np.full(rows, Gap.NOT_FOUND, np.int8)

    def work(part: np.ndarray) -> Slopes:
        with np.errstate(all="ignore"):
            own = _slopes(system, states[part], params[part], of_margin)
        return own._replace(derivative=own.derivative.take(by, axis=-1))

    for part, own in in_chunks(work, np.flatnonzero(np.isfinite(states).all(axis=1))):
        value[part], derivative[part], margin[part], gap[part] = own
    derivative[gap != Gap.NONE] = np.nan
    return Slopes(value, derivative, margin, gap)


def elasticity(value: np.ndarray, derivative: np.ndarray, params: np.ndarray) -> np.ndarray:
    """`(p / y) dy/dp`, or NaN where y is zero. Shapes are as in `Slopes`."""
    relative = derivative * params[..., None, :]
    relative /= np.where(value == 0, np.nan, value)[..., None]
    relative += 0.0  # no negative zeros
    return relative


def location_slopes(crossing: Crossing) -> np.ndarray | None:
    """How a bifurcation's value, then a Hopf point's omega, move: (1 or 2, parameters).

    None if its equations are singular, as they are at a branch point or a cusp.
    """
    if crossing.kind == "branch":
        return None
    section, system = crossing.section, crossing.section.system
    locus, point = locus_of(crossing, section)
    _, jacobian, det = locus.linearised(point)
    state, params = section.split(point[None])
    of_field = (system.field.by_params(state, params) + system.pull_by_params(state))[0]
    of_det = det.by_params[0]
    if system.hold_slopes is not None:
        of_det = of_det - np.einsum(
            "i,ij,ijp->p", section.present, det.by_now[0], system.hold_slopes
        )
    rows = [of_field[section.present], of_det.real, of_det.imag][: 2 + (crossing.kind == "hopf")]
    inverse = inverse_if_regular(jacobian[None], jacobian[None])[0]
    moves = -(inverse @ np.vstack(rows))[section.size :]
    return moves + 0.0 if np.isfinite(moves).all() else None


def _slopes(system: System, states: np.ndarray, params: np.ndarray, of_margin: bool) -> Slopes:
    linear = system.field.linear(states, params)
    push = system.field.by_params(states, params) + system.pull_by_params(states)
    moves = 0.0 - regular_inverse(system, linear, states, params) @ push
    regular = np.isfinite(moves).all(axis=(1, 2)) & linear.smooth
    gap = np.where(regular, Gap.NONE, Gap.SINGULAR)
    count = system.totals + (3 if of_margin else 1)
    if count == 1 and len(states) >= LARGE_BATCH and not linear.delays.any():
        values = matrices.eigenvalues(np.moveaxis(linear.jacobian, 0, -1).copy())
        roots = matrices.best(values, values.real)[:, None]
    else:
        roots = characteristic_roots(linear.now, linear.lagged, linear.delays, count)
    roots = np.where(linear.smooth[:, None], without_totals(system, roots), np.nan)
    margin = 0.0 - roots[:, 0].real
    if not of_margin:
        return Slopes(states, moves, margin, gap)
    gap[regular & _tied(roots)] = Gap.TIED
    gap[regular & np.isnan(margin)] = Gap.NO_ROOTS
    derivative, good = np.full((len(states), 1, params.shape[1]), np.nan), gap == Gap.NONE
    if good.any():
        at = linear.take(good), states[good], params[good], roots[good, 0], moves[good]
        derivative[good, 0] = 0.0 - _root_slopes(system, *at).real
        gap[good & ~np.isfinite(derivative).all(axis=(1, 2))] = Gap.SINGULAR
    return Slopes(margin[:, None], derivative, margin, gap)


def _tied(roots: np.ndarray) -> np.ndarray:
    """Whether the rightmost root has a rival other than its conjugate."""
    reach = limits.TIED * np.abs(roots[:, 0])
    rival = np.where(np.abs(roots[:, 0].imag) > reach, roots[:, 2], roots[:, 1])
    return np.asarray(roots[:, 0].real - rival.real <= reach)


def _root_slopes(
    system: System,
    linear: Linear,
    states: np.ndarray,
    params: np.ndarray,
    roots: np.ndarray,
    moves: np.ndarray,
) -> np.ndarray:
    """A simple root's total derivative, as the equilibrium `moves` too."""
    det = determinant(system.field, linear, states, params, roots, np.ones(states.shape[1], bool))
    return -(det.by_params + np.einsum("ri,rip->rp", det.by_state, moves)) / det.by_root[:, None]
