"""Conserved totals: weighted sums of states that stay constant, and so make the Jacobian singular.

They are found here, and give the matrix `System.hold`, which holds them at their initial values.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sweeps.dynamics import conservation
from sweeps.errors import InputError
from sweeps.grid import Axis
from sweeps.grid.ranges import value_at_fraction
from sweeps.numerics.spectrum import spectral_radius
from sweeps.steady.equations import disturbances
from sweeps.steady.system.definition import System

_ROW_SPACE_ATOL = 1e-9  # weights this near a combination of other totals' weights are one
_GENERIC_FRACTION = 0.5118  # of an axis: off round numbers, at which terms may cancel by chance
_MAP_RESTORING_RATE = 0.5  # per step of a map, so that the totals' multipliers are stable
_WEIGHT_STEP = 6e-6  # of central differences of a total's weights: the cube root of rounding


def with_conserved_totals(system: System, axes: Sequence[Axis] = ()) -> System:
    """The system that sweeps these axes, and holds the totals that are conserved all along them."""
    system, ends = system.sweeping(axes), axis_ends(axes)
    box = np.asarray(system.all_params(ends))
    weights = conservation.laws(system.model, box)
    if axes:
        _check_same_weights(system, axes, weights)
    if not len(weights):
        return system
    for what, change in disturbances(system.declared or system.model, system.tally_names):
        for law in weights[~in_row_space(weights, conservation.laws(change, box))]:
            raise InputError(
                f"{system.model.name}: {what} changes the total of "
                f"{', '.join(system.names(law != 0))}, which is otherwise conserved. The "
                "equilibria then depend on the run, and their analysis is not supported. Use "
                "`sweeps run`, or leave that out and start from the final total."
            )
    # Any restoring rate would do. One like the model's keeps the Jacobian well scaled.
    jacobian = system.linearise(system.scale, ends.mean(axis=1, keepdims=True)).jacobian
    rate = spectral_radius(np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)))[0] or 1.0
    hold = (_MAP_RESTORING_RATE if system.discrete else rate) * _projector(weights, system.scale)
    angles = tuple(system.names(system.angles[:, 0] & weights.any(axis=0)))
    return replace(system, hold=hold, num_totals=len(weights), angles_in_totals=angles)


def with_hold_derivatives(system: System) -> System:
    """The system with the derivatives of `hold` by the parameters that weigh the totals."""
    if system.hold is None:
        return system
    params, by_params = system.params, np.zeros((*system.hold.shape, len(system.params)))
    for row in conservation.params_affecting_laws(system.model, params):
        step = _WEIGHT_STEP * (abs(params[row]) or 1.0)
        shift = step * (np.arange(len(params)) == row)
        sides = [conservation.laws(system.model, (params + s)[:, None]) for s in (shift, -shift)]
        if all(len(weights) == system.num_totals for weights in sides):
            above, below = (_projector(weights, system.scale) for weights in sides)
            by_params[..., row] = (above - below) / (2 * step)
    return replace(system, hold_by_params=by_params * np.trace(system.hold) / system.num_totals)


def axis_ends(axes: Sequence[Axis]) -> np.ndarray:
    return np.array([value_at_fraction(axis, [0, 1]) for axis in axes]).reshape(-1, 2)


def in_row_space(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Which rows are linear combinations of the rows of `basis`."""
    residual = rows - rows @ np.linalg.pinv(basis) @ basis
    return np.asarray(np.abs(residual).max(axis=1, initial=0) < _ROW_SPACE_ATOL)


def _check_same_weights(system: System, axes: Sequence[Axis], weights: np.ndarray) -> None:
    """Refuse a total that every cell conserves, but with weights that differ between cells."""
    inside = np.array([value_at_fraction(axis, [_GENERIC_FRACTION]) for axis in axes])
    local = conservation.laws(system.model, np.asarray(system.all_params(inside)))
    for law in local[~in_row_space(local, weights)]:
        raise InputError(
            f"{system.model.name} conserves a total of {', '.join(system.names(law != 0))} whose "
            f"weights change along {' and '.join(axis.name for axis in axes)}, and the analysis "
            "over such an axis is not supported. Fix it with --set, or use `sweeps run`."
        )


def _projector(weights: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The projector onto the changes of state that move these totals, orthogonal once scaled."""
    basis = np.linalg.qr(weights.T * scale)[0]
    return scale * (basis @ basis.T) / scale.T
