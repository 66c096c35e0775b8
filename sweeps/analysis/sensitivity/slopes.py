"""Derivatives by every parameter, from the implicit function theorem."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sweeps.analysis.continuation.detection import Crossing
from sweeps.analysis.continuation.locus import locus_of
from sweeps.backend.platforms import Array, Same, namespace
from sweeps.numerics.spectrum import characteristic_roots
from sweeps.steady.pools import in_pools
from sweeps.steady.stability import (
    TIED,
    determinant,
    inverse_if_regular,
    regular_inverse,
    without_totals,
)
from sweeps.steady.system import Linear, States, System, Values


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

    value: Float[np.ndarray, "quantities lanes"]
    derivative: Float[np.ndarray, "by quantities lanes"]
    elasticity: Float[np.ndarray, "by quantities lanes"]
    margin: Float[np.ndarray, " lanes"]  # minus the real part of the rightmost root
    gap: Int[np.ndarray, " lanes"]


def slopes(system: System, states: States, values: Values, by: list[int], of: str) -> Slopes:
    """The slopes `of` the "equilibrium" or its "margin" by these parameters. A state may be NaN."""
    function = of_margin if of == "margin" else of_states
    return in_pools(function, system, (states, values), np.array(by))


def elasticity(
    value: Float[Same, "quantities *lanes"],
    derivative: Float[Same, "by quantities *lanes"],
    params: Float[Same, "by *lanes"],
) -> Float[Same, "by quantities *lanes"]:
    """`(p / y) dy/dp`, or NaN where y is zero."""
    xp = namespace(derivative)
    return _unsigned(xp.multiply(derivative, params[:, None] / xp.where(value == 0, np.nan, value)))


def location_slopes(crossing: Crossing) -> Float[np.ndarray, "params quantities"] | None:
    """How a bifurcation's value, then a Hopf point's omega, move.

    None if its equations are singular, as they are at a branch point or a cusp.
    """
    if crossing.kind == "branch":
        return None
    locus, point = locus_of(crossing, crossing.face.axes)
    _, jacobian, by_params = locus.linearised(point)
    inverse = inverse_if_regular(jacobian[..., None], jacobian[..., None])[..., 0]
    moves = np.asarray(0.0 - inverse @ by_params)[crossing.face.size :]
    return moves.T if np.isfinite(moves).all() else None


def of_states(system: System, lanes: tuple[States, Values], by: Array) -> Slopes:
    """`slopes` of the equilibrium in one pool."""
    _, moves, roots, gap = _moves(system, *lanes, by, 1)
    xp, counted = namespace(lanes), system.tallies[:, None]
    states, moves = (xp.where(counted, np.nan, array) for array in (lanes[0], moves))
    return _slopes(system.all_params(lanes[1]), by, states, moves, roots, gap)


def of_margin(system: System, lanes: tuple[States, Values], by: Array) -> Slopes:
    """`slopes` of the margin in one pool: a simple root's total derivative."""
    xp, (linear, moves, roots, gap) = namespace(lanes), _moves(system, *lanes, by, 3)
    reach = TIED * xp.abs(roots[0])
    z = xp.expm1(roots[0]) if system.discrete else roots[0]
    rival = xp.where(xp.abs(z.imag) > reach, roots[2], roots[1])  # not its conjugate
    det = determinant(system, linear, *lanes, z, np.ones((len(lanes[0]), 1), bool))
    by_root = det.by_root * (1 + z) if system.discrete else det.by_root
    slope = ((det.by_params[by] + (det.by_state * moves).sum(axis=1)) / by_root).real
    for reason, where in (
        (Gap.NO_ROOTS, xp.isnan(roots[0])),
        (Gap.SINGULAR, xp.isinf(roots[0])),
        (Gap.TIED, roots[0].real - rival.real <= reach),
        (Gap.SINGULAR, ~xp.isfinite(slope).all(axis=0)),
    ):
        gap = xp.where((gap == Gap.NONE.value) & where, reason.value, gap)
    margin = _unsigned(-roots[:1].real)
    return _slopes(system.all_params(lanes[1]), by, margin, slope[:, None], roots, gap)


def _moves(
    system: System, states: States, values: Values, by: Array, count: int
) -> tuple[Linear, Float[Array, "by n lanes"], Array, Array]:
    """The linearisation, how the equilibrium moves, its leading exponents, and any `Gap`."""
    xp, (linear, push) = namespace(states), system.differentiate(states, values)
    inverse = regular_inverse(system, linear, states, values)
    moves = -sum(push[j][by][:, None] * inverse[:, j] for j in range(len(states)))
    found = xp.isfinite(states).all(axis=0)
    regular = xp.isfinite(inverse[0, 0]) & linear.smooth
    gap = xp.where(
        found, xp.where(regular, Gap.NONE.value, Gap.SINGULAR.value), Gap.NOT_FOUND.value
    )
    now = xp.where(found & linear.smooth, linear.now, np.nan)
    count = max(system.totals + count, len(states) * system.discrete)
    roots = without_totals(system, characteristic_roots(now, linear.lagged, linear.delays, count))
    return linear, xp.asarray(moves), system.exponents(roots), gap


def _slopes(
    params: Array, by: Array, value: Array, slope: Array, roots: Array, gap: Array
) -> Slopes:
    xp = namespace(slope)
    derivative = xp.where(gap == Gap.NONE.value, _unsigned(slope), np.nan)
    relative, margin = elasticity(value, derivative, params[by]), _unsigned(-roots[0].real)
    return Slopes(*map(xp.asarray, (value, derivative, relative, margin, gap.astype(np.int8))))


def _unsigned(array: Same) -> Same:
    """Without negative zeros. XLA would drop an addition of zero."""
    return namespace(array).where(array == 0, 0.0, array)
