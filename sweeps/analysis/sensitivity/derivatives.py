"""Sensitivities of equilibria and of their bifurcations, by the implicit function theorem."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sweeps.analysis.continuation.equilibria.defining_systems import defining_system
from sweeps.analysis.continuation.equilibria.detection import Bifurcation
from sweeps.backend.namespaces import Array, SameArray, namespace
from sweeps.dynamics.linearisation import Linearisation
from sweeps.numerics.spectrum import characteristic_roots
from sweeps.steady import stability
from sweeps.steady.chunks import map_in_chunks
from sweeps.steady.system import States, SweptValues, System


class MaskReason(IntEnum):
    """Why a cell has no derivative. The numbers are stored in files: never renumber them."""

    NONE = 0
    NOT_FOUND = 1
    SINGULAR = 2
    TIED = 3
    NO_ROOTS = 4


EXPLANATIONS = {
    MaskReason.NOT_FOUND: "Newton's method found no such equilibrium",
    MaskReason.SINGULAR: (
        "the Jacobian is singular: the equilibrium is not isolated, sits on a bifurcation, "
        "or lies where the model is not smooth"
    ),
    MaskReason.TIED: "two roots are equally far right, so the margin has a corner",
    MaskReason.NO_ROOTS: "the characteristic roots could not be resolved",
}


class Sensitivities(NamedTuple):
    """Some quantities at each equilibrium, and their derivatives: NaN where there is a `reason`."""

    value: Float[np.ndarray, "quantities lanes"]
    derivative: Float[np.ndarray, "by quantities lanes"]
    elasticity: Float[np.ndarray, "by quantities lanes"]
    margin: Float[np.ndarray, " lanes"]  # minus the real part of the rightmost root
    reason: Int[np.ndarray, " lanes"]


def sensitivities(
    system: System, states: States, values: SweptValues, by: list[int], of: str
) -> Sensitivities:
    """Differentiate the "equilibrium" or its "margin" by these parameters. A state may be NaN."""
    function = of_margin if of == "margin" else of_states
    return map_in_chunks(function, system, (states, values), np.array(by))


def elasticity(
    value: Float[SameArray, "quantities *lanes"],
    derivative: Float[SameArray, "by quantities *lanes"],
    params: Float[SameArray, "by *lanes"],
) -> Float[SameArray, "by quantities *lanes"]:
    """`(p / y) dy/dp`, or NaN where y is zero."""
    xp = namespace(derivative)
    ratio = params[:, None] / xp.where(value == 0, np.nan, value)
    return _without_negative_zeros(xp.multiply(derivative, ratio))


def of_bifurcation(bifurcation: Bifurcation) -> Float[np.ndarray, "params quantities"] | None:
    """The derivatives of a bifurcation's place on its axis, and then of a Hopf point's omega.

    None if its defining equations are singular, as they are at a branch point or a cusp.
    """
    if bifurcation.kind == "branch":
        return None
    defining, point = defining_system(bifurcation, bifurcation.face.axes)
    _, jacobian, by_params = defining.linearised(point)
    inverse = stability.inverse_if_regular(jacobian[..., None], jacobian[..., None])[..., 0]
    derivative = np.asarray(0.0 - inverse @ by_params)[bifurcation.face.size :]
    return derivative.T if np.isfinite(derivative).all() else None


def of_states(system: System, lanes: tuple[States, SweptValues], by: Array) -> Sensitivities:
    """The sensitivities of the equilibria's states, in one pool of lanes."""
    xp, (states, values) = namespace(lanes), lanes
    _, du_dp, roots, reason = _implicit_derivative(system, states, values, by, num_roots=1)
    states, du_dp = (xp.where(system.tallies[:, None], np.nan, a) for a in (states, du_dp))
    return _masked(states, du_dp, system.all_params(values)[by], roots[0], reason)


def of_margin(system: System, lanes: tuple[States, SweptValues], by: Array) -> Sensitivities:
    """The sensitivities of the stability margin, from `det Delta(z) = 0` at the rightmost root."""
    xp, (states, values) = namespace(lanes), lanes
    linear, du_dp, roots, reason = _implicit_derivative(system, states, values, by, num_roots=3)
    tolerance = stability.TIED_ROOTS_RTOL * xp.abs(roots[0])
    z = xp.expm1(roots[0]) if system.discrete else roots[0]
    runner_up = xp.where(xp.abs(z.imag) > tolerance, roots[2], roots[1])  # not its conjugate
    det = stability.determinant(system, linear, states, values, z, np.ones((len(states), 1), bool))
    by_root = det.by_root * (1 + z) if system.discrete else det.by_root
    derivative = ((det.by_params[by] + (det.by_state * du_dp).sum(axis=1)) / by_root).real
    for code, applies in (
        (MaskReason.NO_ROOTS, xp.isnan(roots[0])),
        (MaskReason.SINGULAR, xp.isinf(roots[0])),
        (MaskReason.TIED, roots[0].real - runner_up.real <= tolerance),
        (MaskReason.SINGULAR, ~xp.isfinite(derivative).all(axis=0)),
    ):
        reason = xp.where((reason == MaskReason.NONE.value) & applies, code.value, reason)
    margin = _without_negative_zeros(-roots[:1].real)
    return _masked(margin, derivative[:, None], system.all_params(values)[by], roots[0], reason)


def _implicit_derivative(
    system: System, states: States, values: SweptValues, by: Array, num_roots: int
) -> tuple[Linearisation, Float[Array, "by n lanes"], Array, Array]:
    """The linearisation, `du/dp = -J^-1 df/dp`, the leading exponents and the `MaskReason`s."""
    xp, (linear, df_dp) = namespace(states), system.differentiate(states, values)
    inverse = stability.regular_inverse(system, linear, states, values)
    du_dp = -sum(df_dp[j][by][:, None] * inverse[:, j] for j in range(len(states)))
    exists, regular = xp.isfinite(states).all(axis=0), xp.isfinite(inverse[0, 0]) & linear.smooth
    reason = xp.where(regular, MaskReason.NONE.value, MaskReason.SINGULAR.value)
    reason = xp.where(exists, reason, MaskReason.NOT_FOUND.value)
    now = xp.where(exists & linear.smooth, linear.now, np.nan)
    # A map needs all its roots, since the largest multiplier need not be the rightmost.
    num_roots = max(system.num_totals + num_roots, len(states) * system.discrete)
    roots = characteristic_roots(now, linear.lagged, linear.delays, num_roots)
    exponents = system.exponents(stability.without_totals(system, roots))
    return linear, xp.asarray(du_dp), exponents, reason


def _masked(
    value: Array, derivative: Array, params: Array, rightmost: Array, reason: Array
) -> Sensitivities:
    xp, is_valid = namespace(derivative), reason == MaskReason.NONE.value
    derivative = xp.where(is_valid, _without_negative_zeros(derivative), np.nan)
    return Sensitivities(
        value=xp.asarray(value),
        derivative=xp.asarray(derivative),
        elasticity=xp.asarray(elasticity(value, derivative, params)),
        margin=xp.asarray(_without_negative_zeros(-rightmost.real)),
        reason=xp.asarray(reason.astype(np.int8)),
    )


def _without_negative_zeros(array: SameArray) -> SameArray:
    return namespace(array).where(array == 0, 0.0, array)  # XLA would drop an addition of zero
